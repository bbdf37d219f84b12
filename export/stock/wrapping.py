"""One graph that has a bundle's inputs and outputs, and openpilot's networks inside."""

from collections.abc import Sequence

import numpy as np
from onnx import ModelProto, TensorProto, version_converter

from selfdrive_e2e.backends import one_line
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.stock.builder import MIN_OPSET, Builder
from selfdrive_e2e.export.stock.decoding import DESIRES, LANE_CHANGE_DESIRES, Decoder
from selfdrive_e2e.export.stock.network import Network, is_only_cast, widen
from selfdrive_e2e.export.stock.rules import Rules
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.manifest import TensorSpec

NARROW_CAMERA, WIDE_CAMERA = Camera(512, 256, 910.0, 256.0, 47.6), Camera(512, 256, 455.0, 256.0, 151.8)
MAX_ROWS = 50  # of a history, 0.2 s apart. Older models, with 100 rows, step theirs at 20 Hz

Specs = dict[str, TensorSpec]

_CAMERAS = {"img": "narrow", "big_img": "wide"}
_FIXED_SHAPES = {**dict.fromkeys(_CAMERAS, (1, 12, 128, 256)), "traffic_convention": (1, 2), "action_t": (1, 2)}
_NEEDED = (*_CAMERAS, "traffic_convention", "desire_pulse", "features_buffer")


def wrap(networks: Sequence[Network], rules: Rules, *, float32: bool) -> tuple[Specs, Specs, bytes]:
    """The inputs, the outputs and the graph. `networks` is a single model, or a split one's vision and policy."""
    shapes = _input_shapes(networks)
    _, rows, width = shapes["features_buffer"]
    split = len(networks) == 2  # then the buffer's last row is this step's
    frame = TensorSpec(shape=(1, 6, 128, 256), dtype="uint8", unit="packed video-range YUV 4:2:0")
    inputs = {camera + when: frame for camera in _CAMERAS.values() for when in ("", "_past")} | {
        "feature_history": TensorSpec(shape=(1, rows - split, width)),
        "lane_change_impulses": TensorSpec(shape=(*shapes["desire_pulse"][:2], 2), unit="0 or 1"),
        "speed_mps": TensorSpec(shape=(1, 1), unit="m/s"),
        "left_hand_traffic": TensorSpec(shape=(1, 1), unit="0 or 1"),
        "action_delay_s": TensorSpec(shape=(1, 2), unit="s"),
    }
    opset = max(MIN_OPSET, *(network.model.opset_import[0].version for network in networks))
    graph = Builder(opset)
    arguments = _arguments(graph)
    heads: dict[str, tuple[str, range]] = {}
    for index, network in enumerate(networks):
        model = _at_opset(network, opset)
        if float32:
            widen(model)
        # TensorRT takes uint8 only straight into a cast, so the frames are joined as floats.
        vector = graph.call(model, f"stock{index}.", arguments, is_only_cast(model.graph, set(_CAMERAS)))
        vector = graph.op("Reshape", vector, (1, network.output_size))
        if split and not index:
            if len(places := network.places.get("hidden_state", ())) != width:
                raise InputError(f"{network.path} has no hidden_state of {width} values, which its policy takes")
            arguments["features_buffer"] = graph.op("Concat", "feature_history", graph.pick(vector, [places]), axis=1)
        heads |= {name: (vector, places) for name, places in network.places.items()}
    decoder = Decoder(graph, heads)
    try:
        decoder.decode(rules, width)
    except InputError as error:
        raise InputError(f"{networks[-1].path}: {error}") from error
    return inputs, decoder.specs, graph.finish(inputs, decoder.specs, decoder.sources)


def _arguments(graph: Builder) -> dict[str, str]:
    """openpilot's inputs, made from ours."""
    op = graph.op
    frames = {
        theirs: op("Concat", *(op("Cast", ours + when, to=TensorProto.FLOAT) for when in ("_past", "")), axis=1)
        for theirs, ours in _CAMERAS.items()
    }
    return frames | {
        "desire_pulse": op("MatMul", "lane_change_impulses", np.eye(DESIRES)[list(LANE_CHANGE_DESIRES)]),
        "traffic_convention": op("Concat", op("Sub", 1.0, "left_hand_traffic"), "left_hand_traffic", axis=1),
        "features_buffer": "feature_history",
        "action_t": "action_delay_s",
    }


def _input_shapes(networks: Sequence[Network]) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for network in networks:
        for name, shape in network.input_shapes.items():
            if name in ("desire_pulse", "features_buffer"):
                fits = len(shape) == 3 and shape[0] == 1 and 2 <= shape[1] <= MAX_ROWS and shape[2] > 0
                fits = fits and (name != "desire_pulse" or shape[2] == DESIRES)
            else:
                fits = shape == _FIXED_SHAPES.get(name)
            if not fits:
                raise InputError(
                    f"{network.path} takes {name!r:.60} of shape {shape!s:.60}, which cannot be supplied. "
                    "The models of openpilot 0.10.1 to June 2026 can be converted"
                )
            shapes[name] = shape
    if missing := [name for name in _NEEDED if name not in shapes]:
        raise InputError(
            f"{networks[-1].path} has no input {missing[0]!r}. If it is half of a split model, "
            "name the halves driving_vision.onnx and driving_policy.onnx"
        )
    if len(networks) == 2 and "features_buffer" in networks[0].input_shapes:
        raise InputError(f"{networks[0].path} takes 'features_buffer', so it is not the vision half of a split model")
    return shapes


def _at_opset(network: Network, opset: int) -> ModelProto:
    """A copy."""
    if network.model.opset_import[0].version == opset:
        return ModelProto.FromString(network.model.SerializeToString())
    try:
        return version_converter.convert_version(network.model, opset)
    except Exception as error:  # its errors share no narrower base class
        raise InputError(f"{network.path} cannot be brought to opset {opset}: {one_line(error)}") from error
