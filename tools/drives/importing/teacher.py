"""Labels from a teacher: any bundle, run over the pictures as it would be in a car."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from selfdrive_e2e.bundle import Bundle, load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array, Light
from selfdrive_e2e.drives.frames import GAP_TOLERANCE_S
from selfdrive_e2e.drives.importing.model_labels import MAX_EDGE_DEVIATION_M, MIN_PROB
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.manifest import MAX_HISTORY_S
from selfdrive_e2e.prediction import Outputs
from selfdrive_e2e.vehicle import VehicleState

TAUGHT = ("lane_lines", "lane_line_probs", "road_edges", "leads", "lead_probs", "road_prob", "light", "stop_line_m")
MIN_LIGHT_PROB = 0.9  # the label is one class, so it cannot pass on a doubt
MIN_WATCHED_S = 0.95  # before that, a lead's speed is a guess
_HEIGHT_RATIOS = (0.5, 2.0)


class Moment(NamedTuple):
    time_s: float
    frames: FramePair
    vehicle: VehicleState


@dataclass(frozen=True)
class Teacher:
    """Small enough to send to a worker, which loads the bundle itself."""

    path: Path
    sha256: str

    @classmethod
    def open(cls, path: Path) -> Self:
        return cls(path.absolute(), load_bundle(path).manifest.sha256.lower())

    @property
    def provenance(self) -> dict[str, Any]:
        return {"teacher": self.sha256, "lanes_and_leads": "model-labelled"}

    def driver(self) -> Driver:
        return Driver(_bundle(self))


@cache
def _bundle(teacher: Teacher) -> Bundle:
    bundle = load_bundle(teacher.path)
    if bundle.manifest.sha256.lower() != teacher.sha256:
        raise InputError(f"the teacher {teacher.path} was replaced while it was in use")
    return bundle


def moments_of(recording: Recording) -> Iterator[Moment]:
    """The footage at its full size and rate, under the one calibration that its drives are warped with."""
    for step in recording.footage.steps():
        calibration = replace(step.vehicle.calibration or Calibration(), rpy_rad=recording.calibration_rpy)
        vehicle = replace(step.vehicle, calibration=calibration, left_hand_traffic=recording.left_hand_traffic)
        yield Moment(step.time_s, step.frames, vehicle)


class Viewing:
    """One pass of a teacher over some footage. Ask for its labels in order of time."""

    def __init__(self, driver: Driver, moments: Iterable[Moment]) -> None:
        driver.reset()
        self._driver, self._moments = driver, iter(moments)
        self._next = next(self._moments, None)
        self._began_s = -np.inf

    def labels(self, known: Mapping[str, Array]) -> dict[str, Array]:
        """For the frames of a drive, whose arrays are `known`. Every one of `TAUGHT` is there, if only as unknown."""
        times_s, heights_m = known["time_s"], known.get("camera_height_m")
        labels = {name: np.full((len(times_s), *LABEL_SHAPES[name]), np.nan, np.float32) for name in TAUGHT}
        for time_s, outputs in self._answers(times_s[0], times_s[-1] + GAP_TOLERANCE_S):
            row = int(np.abs(times_s - time_s).argmin())
            if abs(times_s[row] - time_s) <= GAP_TOLERANCE_S:
                height_m = np.nan if heights_m is None else float(heights_m[row])
                for name, values in labels_of(outputs, time_s - self._began_s, height_m).items():
                    labels[name][row] = values
        return labels

    def _answers(self, first_s: float, last_s: float) -> Iterator[tuple[float, Outputs]]:
        while (moment := self._next) and moment.time_s <= last_s:
            self._next = next(self._moments, None)
            if moment.time_s < first_s - MAX_HISTORY_S:  # no model remembers so far back
                continue
            prediction = self._driver.step(moment.frames, moment.vehicle)
            if not prediction.valid:
                self._began_s = moment.time_s
            elif not moment.vehicle.reversing:
                yield moment.time_s, prediction.outputs


def labels_of(outputs: Outputs, watched_s: float, height_m: float) -> dict[str, Array]:
    """What one step's outputs say with some confidence. `height_m` is the camera's, or NaN."""
    line_probs, lead_probs = outputs["lane_line_probs"], outputs["lead_probs"]
    ratio = np.clip(height_m / max(outputs["lane_lines"][1:3, 0, 1].mean(), 0.1), *_HEIGHT_RATIOS)
    lines, edges = (_scaled(outputs[name], ratio) for name in ("lane_lines", "road_edges"))
    lines[line_probs <= MIN_PROB] = np.nan
    edges[outputs["road_edges_std"][:, 0, 0] >= MAX_EDGE_DEVIATION_M] = np.nan
    leads = np.where(lead_probs[:, None, None] > MIN_PROB, outputs["leads"], np.nan)
    if watched_s < MIN_WATCHED_S:
        leads[1:] = leads[0, 1:] = leads[0, 0, 2:] = np.nan
    labels = {"lane_lines": lines, "lane_line_probs": line_probs, "road_edges": edges}
    labels |= {"leads": leads, "lead_probs": lead_probs}
    if "road_prob" in outputs:
        labels["road_prob"] = outputs["road_prob"][0]
    elif line_probs[1:3].max() > MIN_PROB:  # a road may have no lines, so their absence says nothing
        labels["road_prob"] = np.array(1.0)
    if "light_probs" in outputs and outputs["light_probs"].max() >= MIN_LIGHT_PROB:
        labels["light"] = light = np.array(outputs["light_probs"].argmax())
        if light != Light.NONE and "stop_line_m" in outputs:
            labels["stop_line_m"] = outputs["stop_line_m"][0]
    return labels


def _scaled(lines: Array, ratio: float) -> Array:
    """A picture shows only directions. Lines seen from too low or too high a camera are right once scaled about it."""
    if np.isnan(ratio):
        return lines.copy()
    seen_m = LINE_DISTANCES_M * ratio
    return ratio * np.apply_along_axis(lambda line: np.interp(LINE_DISTANCES_M, seen_m, line, right=np.nan), 1, lines)


def taught(arrays: Mapping[str, Array], labels: Mapping[str, Array]) -> dict[str, Array]:
    """A drive's arrays, with the teacher's labels in place of any others of their kinds."""
    kept = {name: values for name, values in arrays.items() if name not in TAUGHT}
    return kept | {name: values for name, values in labels.items() if np.isfinite(values).any()}
