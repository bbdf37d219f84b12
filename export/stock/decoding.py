"""From the flat vectors of openpilot's model to a bundle's named outputs, inside the graph."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from selfdrive_e2e.action import MIN_LIMIT_SPEED_MPS, MOVE_OFF_ACCEL, STANDSTILL_MPS
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.stock.builder import Builder
from selfdrive_e2e.export.stock.rules import Rules
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.manifest import TensorSpec

LANE_CHANGE_DESIRES = (3, 4)  # left and right, of the eight
DESIRES = 8

Places = NDArray[np.int64]
Heads = Mapping[str, tuple[str, range]]  # by openpilot's name: the flat vector that holds it, and where

_MAX_LOG_STD = 11.0
_STOPPED_MPS = 0.05
_PLAN_PARTS = {
    "position": "m",
    "velocity": "m/s",
    "acceleration": "m/s^2",
    "orientation": "rad",
    "orientation_rate": "rad/s",
}


class Decoder:
    """After `decode`, `specs` describes each output and `sources` names the tensor behind it."""

    def __init__(self, graph: Builder, heads: Heads) -> None:
        self.specs: dict[str, TensorSpec] = {}
        self.sources: dict[str, str] = {}
        self._graph, self._heads = graph, heads

    def decode(self, rules: Rules, feature_width: int) -> None:
        self._pick("features", *self._head("hidden_state", (feature_width,)), "")
        self._scene()
        self._motion()
        self._driver()
        vector, (plan, log_std) = self._mixture("plan", (33, 15), hypotheses=5)
        for index, (part, unit) in enumerate(_PLAN_PARTS.items()):
            self._pick(f"plan_{part}", vector, plan[:, 3 * index : 3 * index + 3], unit)
        self._deviation("plan_position", vector, log_std[:, :3])
        if "action" in self._heads:
            self._own_action()
        else:
            self._action_from_plan(vector, plan, rules)

    def _scene(self) -> None:
        self._with_std("lane_lines", *self._mixture("lane_lines", (4, 33, 2)), "m")
        self._with_std("road_edges", *self._mixture("road_edges", (2, 33, 2)), "m")
        self._with_std("leads", *self._mixture("lead", (3, 6, 4), hypotheses=2, choices=3), "m, m, m/s, m/s^2")
        vector, places = self._head("lane_lines_prob", (4, 2))
        self._pick("lane_line_probs", vector, places[:, 1], "probability", "Sigmoid")
        self._pick("lead_probs", *self._head("lead_prob", (3,)), "probability", "Sigmoid")

    def _motion(self) -> None:
        vector, pose = self._mixture("pose", (6,))
        self._with_std("translation_mps", vector, pose[:, :3], "m/s")
        self._with_std("rotation_rps", vector, pose[:, 3:], "rad/s")
        self._with_std("wide_from_device_rad", *self._mixture("wide_from_device_euler", (3,)), "rad")
        vector, road = self._mixture("road_transform", (6,))
        self._with_std("road_translation_m", vector, road[:, :3], "m")
        self._with_std("camera_height_m", vector, road[:, 2:3], "m")

    def _driver(self) -> None:
        """What it expects the person at the wheel to do."""
        op = self._graph.op
        vector, meta = self._head("meta", (55,))
        self._pick("engaged_prob", vector, meta[:1], "probability", "Sigmoid")
        self._pick("disengage_probs", vector, meta[1:31].reshape(5, 6), "probability", "Sigmoid")
        self._pick("gas_press_probs", vector, meta[31::4], "probability", "Sigmoid")
        now = self._pick("desire_state", *self._head("desire_state", (DESIRES,)), "probability", "Softmax")
        ahead = self._pick("desire_prediction", *self._head("desire_pred", (4, DESIRES)), "probability", "Softmax")
        desires = op("Concat", op("Reshape", now, (1, 1, DESIRES)), self._graph.pick(ahead, (1, 2, 3)), axis=1)
        sides = np.eye(DESIRES)[:, LANE_CHANGE_DESIRES]
        merged = op("MatMul", desires, np.c_[1 - sides.sum(axis=1), sides])
        self._give("lane_change_probs", merged, (4, 3), "probability")

    def _own_action(self) -> None:
        op, pick = self._graph.op, self._graph.pick
        vector, places = self._heads["action"]
        if len(places) not in (2, 4):  # with or without deviations, which modeld does not read
            raise InputError(f"the model's output 'action' has {len(places)} values, not 2 or 4")
        speed_mps, accel = op("Max", "speed_mps", MIN_LIMIT_SPEED_MPS), pick(vector, places[1:2])
        curvature = op("Div", pick(vector, places[:1]), op("Mul", speed_mps, speed_mps))
        self._give_action(curvature, accel, op("Less", "speed_mps", STANDSTILL_MPS), op("Less", accel, MOVE_OFF_ACCEL))

    def _action_from_plan(self, vector: str, plan: Places, rules: Rules) -> None:
        """The constant rate of change that meets the plan's heading, and its speed, at the action's time."""
        op, pick = self._graph.op, self._graph.pick
        speeds, accels, yaws, yaw_rates = plan[:, 3], plan[:, 6], plan[:, 11], plan[:, 14]

        def change(places: Places, time_s: str) -> str:
            """From the plan's start until `time_s`, interpolated."""
            passed = op("Clip", op("Div", op("Sub", time_s, PLAN_TIMES_S[:-1]), np.diff(PLAN_TIMES_S)), 0.0, 1.0)
            steps = op("Sub", pick(vector, places[1:]), pick(vector, places[:-1]))
            return op("ReduceSum", op("Mul", passed, steps), (1,))

        def final_rate(moved: str, time_s: str, first_rate: Places) -> str:
            return op("Sub", op("Div", op("Mul", moved, 2.0), time_s), pick(vector, first_rate))

        horizons_s = op("Max", "action_delay_s", max(rules.min_horizon_s, 1e-3))
        lateral_s, longitudinal_s = pick(horizons_s, (0,)), pick(horizons_s, (1,))
        yaw_rad = op("Add", pick(vector, yaws[:1]), change(yaws, lateral_s))
        curvature = op(
            "Div", final_rate(yaw_rad, lateral_s, yaw_rates[:1]), op("Max", "speed_mps", MIN_LIMIT_SPEED_MPS)
        )
        accel, now_mps = (
            final_rate(change(speeds, longitudinal_s), longitudinal_s, accels[:1]),
            pick(vector, speeds[:1]),
        )
        if rules.stops_by_plan_ahead:
            times_s = longitudinal_s, op("Add", longitudinal_s, 1.0)
            stops = [op("Less", op("Add", now_mps, change(speeds, time_s)), _STOPPED_MPS) for time_s in times_s]
        else:
            stops = [op("Less", now_mps, STANDSTILL_MPS), op("Less", accel, MOVE_OFF_ACCEL)]
        self._give_action(curvature, accel, *stops)

    def _give_action(self, curvature: str, accel: str, *signs_to_stop: str) -> None:
        op = self._graph.op
        self._give("curvature", curvature, (1,), "1/m")
        self._give("acceleration", accel, (1,), "m/s^2")
        self._give("should_stop", op("Cast", op("And", *signs_to_stop), to=TensorProto.FLOAT), (1,), "0 or 1")

    def _head(self, name: str, shape: tuple[int, ...]) -> tuple[str, Places]:
        if name not in self._heads:
            raise InputError(f"the model has no output {name!r}")
        vector, places = self._heads[name]
        if len(places) != math.prod(shape):
            raise InputError(f"the model's output {name!r} has {len(places)} values, not {math.prod(shape)}")
        return vector, np.array(places, np.int64).reshape(shape)

    def _mixture(self, name: str, shape: tuple[int, ...], hypotheses: int = 0, choices: int = 1) -> tuple[str, Places]:
        """The places of its means, and of the logarithms of its deviations: (2, *shape).

        Older models have `hypotheses`, each with a weight for each of `choices`, which takes the heaviest.
        """
        size = math.prod(shape) // choices
        if not hypotheses or name not in self._heads or len(self._heads[name][1]) != hypotheses * (2 * size + choices):
            return self._head(name, (2, *shape))
        op, pick = self._graph.op, self._graph.pick
        vector, places = self._head(name, (hypotheses, 2 * size + choices))
        heaviest = op("Reshape", op("ArgMax", pick(vector, places[:, 2 * size :]), axis=1), (choices,))
        chosen = op("Reshape", op("Gather", pick(vector, places[:, : 2 * size]), heaviest, axis=1), (1, -1))
        return chosen, np.arange(choices * 2 * size).reshape(choices, 2, size).swapaxes(0, 1).reshape(2, *shape)

    def _with_std(self, name: str, vector: str, places: Places, unit: str) -> None:
        self._pick(name, vector, places[0], unit)
        self._deviation(name, vector, places[1])

    def _deviation(self, name: str, vector: str, places: Places) -> None:
        std = self._graph.op("Exp", self._graph.op("Min", self._graph.pick(vector, places), _MAX_LOG_STD))
        self._give(f"{name}_std", std, places.shape, self.specs[name].unit)

    def _pick(self, name: str, vector: str, places: Places, unit: str, activation: str = "") -> str:
        picked = self._graph.pick(vector, places)
        return self._give(name, self._graph.op(activation, picked) if activation else picked, places.shape, unit)

    def _give(self, name: str, source: str, shape: tuple[int, ...], unit: str) -> str:
        self.specs[name], self.sources[name] = TensorSpec(shape=(1, *shape), unit=unit), source
        return source
