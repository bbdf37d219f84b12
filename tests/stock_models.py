"""Small graphs with the contract of openpilot's driving model: its names, types, shapes and metadata.

The flat output is a plausible road, plus a fixed random mixture of every input.
"""

import base64
import pickle

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from tests.bundles import straight_road

FEATURES = 16
VISION = ("meta", "desire_pred", "pose", "wide_from_device_euler", "road_transform", "lane_lines", "lane_lines_prob")
VISION += ("road_edges", "lead", "lead_prob", "hidden_state")
FRAMES = {"img": (1, 12, 128, 256), "big_img": (1, 12, 128, 256)}
POOLED = 2 * 12 * 2 * 2


def heads(*, hypotheses=False, action=False, yaw_rate_rps=0.0):
    """openpilot's name -> its flat values before any input moves them."""
    road, rng = straight_road(), np.random.default_rng(0)

    def mixture(mean):
        return np.r_[np.ravel(mean), rng.uniform(-3, -1, np.size(mean))]

    def several(mean, weights):
        return np.ravel([np.r_[mixture(mean + k), weight] for k, weight in enumerate(weights)])

    parts = ("position", "velocity", "acceleration", "orientation", "orientation_rate")
    plan = np.hstack([road[f"plan_{part}"] for part in parts])
    plan[:, 11], plan[:, 14] = yaw_rate_rps * plan[:, 0] / 20, yaw_rate_rps
    return {
        "meta": rng.uniform(-6, -4, 55),
        "desire_pred": np.tile(6 * np.eye(8)[0], 4) + rng.uniform(-1, 1, 32),
        "pose": mixture([20.0, 0, 0, 0, 0, 0]),
        "wide_from_device_euler": mixture(np.zeros(3)),
        "road_transform": mixture([0, 0, 1.22, 0, 0, 0]),
        "lane_lines": mixture(road["lane_lines"]),
        "lane_lines_prob": np.array([-1.0, 1, -3, 3, -2, 2, 0.5, -0.5]),
        "road_edges": mixture(road["road_edges"]),
        "lead": several(road["leads"][0], [[2, -2, 2], [-2, 2, -2]]) if hypotheses else mixture(road["leads"]),
        "lead_prob": np.array([2.0, 1, 0.5]),
        "hidden_state": np.zeros(FEATURES),
        "plan": several(plan, [[-2], [-1], [3], [0], [-3]]) if hypotheses else mixture(plan),
        "desire_state": 6 * np.eye(8)[0] + rng.uniform(-1, 1, 8),
        **({"action": mixture([0.4, -0.3])} if action else {}),
    }


def network(inputs, values, *, gain=0.02, opset=17):
    """Float16 throughout, as openpilot's are. The last two values are padding, and so are named from the end."""
    rng, node, half = np.random.default_rng(len(inputs)), helper.make_node, TensorProto.FLOAT16
    nodes, flat, size = [], [], 0
    if "img" in inputs:
        nodes += [
            node("Concat", ["img", "big_img"], ["pixels"], axis=1),
            node("Cast", ["pixels"], ["levels"], to=half),
            node("Div", ["levels", "full"], ["shares"]),
            node("AveragePool", ["shares"], ["pooled"], kernel_shape=[8, 8], strides=[64, 128]),
            node("Contiguous", ["pooled"], ["laid_out"], domain="org.tinygrad"),
            node("Flatten", ["laid_out"], ["seen"]),
        ]
        flat, size = ["seen"], POOLED
    for name in sorted(inputs.keys() - FRAMES.keys()):
        nodes.append(node("Flatten", [name], [f"{name}_flat"]))
        flat, size = [*flat, f"{name}_flat"], size + np.prod(inputs[name])
    nodes += [node("Concat", flat, ["all"], axis=1), node("Gemm", ["all", "weight", "bias"], ["outputs"])]

    bias = np.r_[np.concatenate(list(values.values())), 0, 0]
    ends = np.cumsum([len(value) for value in values.values()]).tolist()
    slices = {name: slice(end - len(value), end) for (name, value), end in zip(values.items(), ends, strict=True)}
    weight = rng.normal(0, gain / 8, (size, len(bias)))
    if "hidden_state" in slices:  # of the pictures alone, and large enough to count when it is fed back
        weight[:, slices["hidden_state"]] = rng.normal(0, 0.2, (size, FEATURES)) * (np.arange(size) < POOLED)[:, None]
    weights = {"weight": weight, "bias": bias, "full": 255.0}
    graph = helper.make_graph(
        nodes,
        "driving",
        [helper.make_tensor_value_info(n, TensorProto.UINT8 if n in FRAMES else half, s) for n, s in inputs.items()],
        [helper.make_tensor_value_info("outputs", half, (1, len(bias)))],
        [numpy_helper.from_array(np.asarray(value, np.float16), name) for name, value in weights.items()],
    )
    opsets = [helper.make_opsetid("", opset), helper.make_opsetid("org.tinygrad", 1)]
    model = helper.make_model(graph, ir_version=9, opset_imports=opsets)
    pickled = base64.encodebytes(pickle.dumps(slices | {"pad": slice(-2, None)})).decode()
    helper.set_model_props(model, {"output_slices": pickled, "model_checkpoint": "test/1"})
    return model


def write_model(folder, *, split=True, rows=25, gain=0.02, values=None):
    """As `selfdrive/modeld/models` holds it. `rows` is the length of the histories."""
    folder.mkdir(parents=True, exist_ok=True)
    values = values or heads()
    context = {"desire_pulse": (1, rows, 8), "traffic_convention": (1, 2)}
    if split:
        policy = {name: value for name, value in values.items() if name not in VISION}
        context["features_buffer"] = (1, rows, FEATURES)
        onnx.save(network(FRAMES, {name: values[name] for name in VISION}, gain=gain), folder / "driving_vision.onnx")
        onnx.save(network(context, policy, gain=gain, opset=20), folder / "driving_policy.onnx")
    else:
        context |= {"action_t": (1, 2), "features_buffer": (1, rows - 1, FEATURES)}
        onnx.save(network(FRAMES | context, values, gain=gain), folder / "driving_supercombo.onnx")
    return folder
