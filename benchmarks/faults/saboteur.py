"""A bundle that misbehaves on cue. The cue is the narrow picture's colour, so it arrives with its own frame."""

import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import Bundle, write_bundle

NEUTRAL = 128
NAN_V, NO_ROAD_V = 230, 30  # the narrow picture's V
HANG_U = 240  # its U: the work grows with the square of the excess over `_IDLE_U`
LEFT_U, RIGHT_U = 100, 156  # the wide picture's U: ask for far more curvature and acceleration than is allowed

_IDLE_U, _TRIAL_LEVELS = 130, 6
_TURNS_PER_UNIT = 500
_REPLACED = ("curvature", "acceleration", "road_prob")


@dataclass(frozen=True)
class Saboteur:
    path: Path
    unit_s: float  # the time that one level of excess takes here

    def slow_u(self, seconds: float) -> int:
        """The video-level U that makes a step take about this long. A core's speed varies by a factor of two."""
        full_range = _IDLE_U + math.sqrt(seconds / self.unit_s)
        return NEUTRAL + math.ceil((full_range - NEUTRAL) * 224 / 255)


def sabotage(bundle: Bundle, path: Path) -> Saboteur:
    """The whole of `bundle`'s graph still runs, so a step takes its usual time."""
    model = onnx.load_from_string(bundle.model)
    for node in model.graph.node:
        for names in (node.input, node.output):
            names[:] = [f"honest.{name}" if name in _REPLACED else name for name in names]
    nodes, constants = _cues(bundle)
    model.graph.node.extend(nodes)
    model.graph.initializer.extend(numpy_helper.from_array(value, name) for name, value in constants.items())

    backend = OnnxRuntimeBackend(write_bundle(path, bundle.manifest, model.SerializeToString()))
    times_s = []
    for levels in (0, _TRIAL_LEVELS, _TRIAL_LEVELS):
        backend.inputs["narrow"].fill(_IDLE_U + levels)
        start_s = time.process_time()
        backend.run()
        times_s.append(time.process_time() - start_s)
    return Saboteur(path, (min(times_s[1:]) - times_s[0]) / _TRIAL_LEVELS**2)


def _cues(bundle: Bundle) -> tuple[list[onnx.NodeProto], dict[str, np.ndarray]]:
    nodes: list[onnx.NodeProto] = []
    constants: dict[str, np.ndarray] = {}

    def op(kind: str, *inputs: str | float | np.ndarray, out: str = "", **attributes: object) -> str:
        names = []
        for value in inputs:
            names.append(value if isinstance(value, str) else f"cue.constant{len(constants)}")
            if not isinstance(value, str):
                constants[names[-1]] = value if isinstance(value, np.ndarray) else np.array(value, np.float32)
        nodes.append(helper.make_node(kind, names, [out or f"cue.{len(nodes)}"], **attributes))  # type: ignore[arg-type]
        return str(nodes[-1].output[0])

    def centre(image: str, plane: int) -> str:
        shape = bundle.manifest.inputs[image].shape
        index = np.ravel_multi_index((0, plane, shape[2] // 2, shape[3] // 2), shape)
        return op("Cast", op("Gather", op("Reshape", image, np.array([-1])), np.array([index])), to=TensorProto.FLOAT)

    def replace(name: str, value: str) -> None:
        op("Add", op("Mul", f"honest.{name}", 0.0), value, out=name)

    # Real work in native code, which no optimiser can shorten.
    excess = op("Relu", op("Sub", centre("narrow", 4), _IDLE_U))
    turns = op("Cast", op("Squeeze", op("Mul", op("Mul", excess, excess), _TURNS_PER_UNIT)), to=TensorProto.INT64)
    work = op("Mul", op("Loop", turns, np.array(True), 1.0, body=_one_turn()), 0.0)

    narrow_v = centre("narrow", 5)
    wish = op("Add", op("Sign", op("Sub", centre("wide", 4), NEUTRAL)), work)
    replace("curvature", op("Where", op("Greater", narrow_v, (NEUTRAL + NAN_V) / 2), math.nan, wish))
    replace("acceleration", op("Mul", wish, 10.0))
    replace("road_prob", op("Where", op("Less", narrow_v, (NEUTRAL + NO_ROAD_V) / 2), 0.0, 1.0))
    return nodes, constants


def _one_turn() -> onnx.GraphProto:
    def scalars(**kinds: int) -> list[onnx.ValueInfoProto]:
        return [helper.make_tensor_value_info(name, kind, []) for name, kind in kinds.items()]

    return helper.make_graph(
        [helper.make_node("Identity", ["go"], ["go_on"]), helper.make_node("Cos", ["before"], ["after"])],
        "turn",
        scalars(turn=TensorProto.INT64, go=TensorProto.BOOL, before=TensorProto.FLOAT),
        scalars(go_on=TensorProto.BOOL, after=TensorProto.FLOAT),
    )
