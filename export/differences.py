"""How differently a graph drives from its policy over the same clips, and how much of that is allowed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import JsonValue

from selfdrive_e2e.agreement import TOLERANCE_MPS2, lateral_accel_per_curvature
from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.clips import Clip, Model, Tensors, play
from selfdrive_e2e.export.parity import magnitude
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.manifest import Manifest

LIMIT_SHARES = {"fp32": 0.01, "fp16": 0.1, "int8": 1.0}  # of the limits below
MAX_TYPICAL_DIFFERENCE = 0.05  # of any output's size, at the median step: a near tie may swap two plans
_NEAR = LINE_DISTANCES_M <= 30.0


@dataclass(frozen=True)
class Figure:
    """A quantity, read from the speed and outputs of many steps, and the most that INT8 may change it."""

    read: Callable[[Tensors], Array]
    rms: float
    max: float
    command: bool = False  # then the rule of `agreement` also binds it, in every precision


FIGURES = {
    "lateral_accel_mps2": Figure(
        lambda run: run["curvature"] * lateral_accel_per_curvature(run["speed_mps"]), 0.05, 0.5, command=True
    ),
    "acceleration_mps2": Figure(lambda run: run["acceleration"], 0.1, 1.0, command=True),
    "lane_y_m": Figure(lambda run: run["lane_lines"][:, 1:3, _NEAR, 0], 0.1, 1.5),
    "lane_prob": Figure(lambda run: run["lane_line_probs"], 0.05, 0.6),
    "lead_distance_m": Figure(lambda run: run["leads"][:, 0, 0, 0], 2.0, 20.0),
    "lead_prob": Figure(lambda run: run["lead_probs"][:, 0], 0.05, 0.6),
    "road_prob": Figure(lambda run: run["road_prob"], 0.05, 0.6),
    "speed_mps": Figure(lambda run: run["translation_mps"][:, 0], 1.0, 6.0),
    "sideways_speed_mps": Figure(lambda run: run["translation_mps"][:, 1:], 0.05, 0.5),
    "rotation_rps": Figure(lambda run: run["rotation_rps"], 0.002, 0.02),
}


def drive(model: Model, clips: Sequence[Clip], manifest: Manifest) -> Tensors:
    """The speed and every output, with one row for each step."""
    sizes = [manifest.outputs[name].shape[1] for name in ("features", *manifest.recurrent_state.values())]
    steps = [out | {"speed_mps": given["speed_mps"]} for clip in clips for given, out in play(clip, model, *sizes)]
    return {name: np.stack([step[name] for step in steps]) for name in steps[0]}


@dataclass(frozen=True)
class Differences:
    """`expected` is the policy's run. Of several runs of the graph, each figure is the worst one's."""

    manifest: Manifest
    expected: Tensors
    found: Sequence[Tensors]
    tolerance_mps2: float = TOLERANCE_MPS2

    def figures(self) -> dict[str, dict[str, float]]:
        figures = {}
        for name, figure in FIGURES.items():
            errors = [(figure.read(run) - figure.read(self.expected)).astype(np.float64) for run in self.found]
            figures[name] = {
                "rms": max(float(np.sqrt(np.mean(error**2))) for error in errors),
                "max": max(float(np.abs(error).max()) for error in errors),
            }
        return figures

    def by_step(self, output: str) -> Array:
        """The largest difference in any element of one output."""
        errors = np.abs([run[output] - self.expected[output] for run in self.found])
        return errors.reshape(*errors.shape[:2], -1).max((0, 2))

    def size(self, output: str) -> float:
        return magnitude(self.manifest.outputs[output], [self.expected[output]])

    def problems(self, headroom: float = 1.0) -> list[str]:
        """Where it takes more than this share of what its precision is allowed."""
        share, problems = LIMIT_SHARES[self.manifest.precision] * headroom, []
        for name, values in self.figures().items():
            figure = FIGURES[name]
            most = min(figure.max * share, self.tolerance_mps2 * headroom) if figure.command else figure.max * share
            for kind, limit in (("max", most), ("rms", figure.rms * share)):
                if values[kind] > limit:
                    problems.append(f"{name} by {values[kind]:.3g} {kind}, over the {limit:.3g} allowed")
        for name in self.manifest.outputs:
            typical, limit = float(np.median(self.by_step(name))) / self.size(name), MAX_TYPICAL_DIFFERENCE * share
            if typical > limit:
                problems.append(f"{name} by {typical:.2%} of its size at the median step, over the {limit:.2%} allowed")
        return problems

    def require_small(self) -> None:
        precision = self.manifest.precision
        if problems := self.problems():
            more = f" (and {len(problems) - 1} more)" if len(problems) > 1 else ""
            raise InputError(f"the {precision} graph and PyTorch disagree on {problems[0]}{more}; nothing was written")

    def report(self, about_frames: Mapping[str, JsonValue]) -> dict[str, JsonValue]:
        rounded: dict[str, JsonValue] = {
            name: {kind: float(f"{value:.3g}") for kind, value in values.items()}
            for name, values in self.figures().items()
        }
        steps = len(self.expected["speed_mps"])
        return {**about_frames, "steps": steps, "tolerance_mps2": self.tolerance_mps2, "differences": rounded}
