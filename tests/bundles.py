"""Small real ONNX bundles whose outputs a test controls."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from selfdrive_e2e.bundle import Manifest, TensorSpec, write_bundle
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.grids import LEAD_TIMES_S, PLAN_TIMES_S

NARROW = Camera(64, 32, 113.75, 31.5, 5.5)
WIDE = Camera(64, 32, 56.875, 31.5, 18.5)
IMAGES = ("narrow", "narrow_past", "wide", "wide_past")
FEATURES = len(IMAGES)
OPTIONAL = {"visibility": 2, "light_probs": 4, "stop_line_m": 1, "stop_line_m_std": 1}


def straight_road():
    """20 m/s along the middle of a 3.6 m lane, 40 m behind a car."""
    forward = np.array([20.0, 0.0, 0.0])

    def lines(offsets):
        return np.stack([np.tile([y, 1.22], (33, 1)) for y in offsets])

    outputs = {
        "plan_position": PLAN_TIMES_S[:, None] * forward,
        "plan_velocity": np.tile(forward, (33, 1)),
        "plan_acceleration": np.zeros((33, 3)),
        "plan_orientation": np.zeros((33, 3)),
        "plan_orientation_rate": np.zeros((33, 3)),
        "lane_lines": lines([-5.4, -1.8, 1.8, 5.4]),
        "lane_line_probs": [0.6, 0.95, 0.9, 0.55],
        "road_edges": lines([-6.0, 6.0]),
        "leads": np.tile([[40.0 + 20.0 * t, 0.0, 20.0, 0.0] for t in LEAD_TIMES_S], (3, 1, 1)),
        "lead_probs": [0.9, 0.8, 0.7],
        "translation_mps": forward,
        "rotation_rps": np.zeros(3),
        "wide_from_device_rad": np.zeros(3),
        "camera_height_m": [1.22],
        "lane_change_probs": np.tile([1.0, 0.0, 0.0], (4, 1)),
        "road_prob": [0.99],
        "curvature": [0.0],
        "acceleration": [0.0],
    }
    stds = {
        "plan_position": 0.2,
        "lane_lines": 0.1,
        "road_edges": 0.3,
        "leads": 1.0,
        "translation_mps": 0.05,
        "rotation_rps": 0.002,
        "wide_from_device_rad": 0.002,
        "camera_height_m": 0.02,
        "curvature": 1e-4,
        "acceleration": 0.1,
    }
    return outputs | {f"{name}_std": np.full(np.shape(outputs[name]), std) for name, std in stds.items()}


def build_graph(*, cameras=(NARROW, WIDE), echo=False, curvature_per_level=0.0, **overrides):
    """Return (manifest, ONNX model). Outputs are those of `straight_road`, except:

    - a keyword named for an output replaces it (broadcast to its shape; NaN is allowed), or adds an optional one;
    - `features` is the mean luma of narrow, narrow_past, wide and wide_past;
    - `curvature` gains `curvature_per_level` for each grey level of the narrow frame's mean luma above 128;
    - with `echo`, every input comes back as the float output `echo_<name>`.
    """
    packed = [(1, 6, camera.height // 2, camera.width // 2) for camera in cameras for _ in range(2)]
    inputs = {name: TensorSpec(shape=shape, dtype="uint8") for name, shape in zip(IMAGES, packed, strict=True)} | {
        "feature_history": TensorSpec(shape=(1, 9, FEATURES)),
        "lane_change_impulses": TensorSpec(shape=(1, 40, 2)),
        "speed_mps": TensorSpec(shape=(1, 1), unit="m/s"),
        "left_hand_traffic": TensorSpec(shape=(1, 1)),
        "action_delay_s": TensorSpec(shape=(1, 2), unit="s"),
    }
    values = straight_road() | {name: np.zeros(shape) for name, shape in OPTIONAL.items() if name in overrides}
    values |= {name: np.broadcast_to(value, np.shape(values[name])) for name, value in overrides.items()}
    constants = {f"{name}.value": np.asarray(value, np.float32)[None] for name, value in values.items()}
    outputs = {name: TensorSpec(shape=(1, *np.shape(value))) for name, value in values.items()}
    outputs["features"] = TensorSpec(shape=(1, FEATURES))

    node = helper.make_node
    nodes = [node("Identity", [f"{name}.value"], [name]) for name in values if name != "curvature"]
    constants |= {"zero": np.array([0]), "one": np.array([1]), "four": np.array([4])}
    constants |= {"grey": np.float32([128]), "gain": np.float32([curvature_per_level])}
    for name in IMAGES:
        nodes += [
            node("Slice", [name, "zero", "four", "one"], [f"{name}.luma"]),
            node("Cast", [f"{name}.luma"], [f"{name}.float"], to=TensorProto.FLOAT),
            node("ReduceMean", [f"{name}.float"], [f"{name}.pooled"]),
            node("Flatten", [f"{name}.pooled"], [f"{name}.mean"]),
        ]
    nodes += [
        node("Concat", [f"{name}.mean" for name in IMAGES], ["features"], axis=1),
        node("Sub", ["narrow.mean", "grey"], ["levels"]),
        node("Mul", ["levels", "gain"], ["turn"]),
        node("Add", ["curvature.value", "turn"], ["curvature"]),
    ]
    if echo:
        nodes += [node("Cast", [name], [f"echo_{name}"], to=TensorProto.FLOAT) for name in inputs]
        outputs |= {f"echo_{name}": TensorSpec(shape=spec.shape) for name, spec in inputs.items()}

    def describe(specs):
        types = {"uint8": TensorProto.UINT8, "float32": TensorProto.FLOAT}
        return [helper.make_tensor_value_info(name, types[spec.dtype], spec.shape) for name, spec in specs.items()]

    initializers = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    graph = helper.make_graph(nodes, "controlled", describe(inputs), describe(outputs), initializers)
    model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 18)])
    return Manifest(narrow_camera=cameras[0], wide_camera=cameras[1], inputs=inputs, outputs=outputs), model


def build_bundle(path, **options):
    manifest, model = build_graph(**options)
    write_bundle(path, manifest, model.SerializeToString())
    return path
