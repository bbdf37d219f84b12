"""Checks on real footage that need no labels. They catch a policy that only knows its own renderer."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.viewpoint import shifted, turned
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.prediction import Confidence, Prediction
from selfdrive_e2e.recordings.footage import mirrored
from selfdrive_e2e.vehicle import VehicleState

Steps = Iterable[tuple[FramePair, VehicleState]]

SETTLING_NS = 1_000_000_000
REQUIRED_SHARE = 0.95
LANE_WIDTH_RANGE_M = (3.0, 4.3)
MAX_CALM_MPS2, MAX_MIRROR_MPS2, MAX_NO_ROAD_PROB = 0.7, 0.3, 0.3
RECOVERY_TURN_RAD, RECOVERY_SHIFT_M = math.radians(2), 0.5


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    figures: dict[str, float]
    by_construction: bool = False  # the bundle could not have failed it, so it does not count

    @property
    def result(self) -> dict[str, float]:
        return {"passed": self.passed, **self.figures} | ({"by_construction": True} if self.by_construction else {})


@dataclass(frozen=True)
class _Run:
    predictions: list[Prediction]
    speed_mps: NDArray[np.float64]  # the car's, or the model's own estimate when the footage has none

    def output(self, name: str) -> NDArray[np.float32]:
        return np.stack([prediction.outputs[name] for prediction in self.predictions])

    @property
    def curvature(self) -> NDArray[np.float64]:
        return np.array([prediction.desired_curvature for prediction in self.predictions])


def _run(bundle: Bundle, steps: Steps) -> _Run:
    driver, predictions, speeds = Driver(bundle), [], []
    for frames, vehicle in steps:
        prediction = driver.step(frames, vehicle)
        if prediction.outputs and prediction.frame_gap_s:
            predictions.append(prediction)
            speeds.append(prediction.outputs["translation_mps"][0] if vehicle.speed_mps is None else vehicle.speed_mps)
    if not predictions:
        raise InputError("the footage is too short to check")
    return _Run(predictions, np.array(speeds, np.float64))


def _settled(run: _Run, steps: Steps) -> NDArray[np.bool_]:
    settled_ns = next(iter(steps))[0].narrow.time_ns + SETTLING_NS
    settled = np.array([prediction.time_ns >= settled_ns for prediction in run.predictions])
    if not settled.any():
        raise InputError("the footage is too short to check: it must last more than a second")
    return settled


def check_highway(bundle: Bundle, steps: Steps) -> list[Check]:
    """Lane, Calm and Mirror, on a clip of steady driving in a marked lane. `steps` is iterated again and again."""
    run, flipped = _run(bundle, steps), _run(bundle, (mirrored(*step) for step in steps))
    settled = _settled(run, steps)
    probs, lines_y = run.output("lane_line_probs")[settled, 1:3], run.output("lane_lines")[settled, 1:3, 0, 0]
    width_m = lines_y[:, 1] - lines_y[:, 0]
    share = float(
        ((probs > 0.5).all(axis=1) & (width_m >= LANE_WIDTH_RANGE_M[0]) & (width_m <= LANE_WIDTH_RANGE_M[1])).mean()
    )
    lateral_mps2 = float(np.abs(run.curvature * run.speed_mps**2).max())
    mismatch_mps2 = np.abs(run.curvature + flipped.curvature) * run.speed_mps**2
    lane = {"share": share, "median_width_m": float(np.median(width_m)), "least_prob": float(probs.min())}
    mirror = {"max_mps2": float(mismatch_mps2.max()), "mean_mps2": float(mismatch_mps2.mean())}
    return [
        Check("lane", share >= REQUIRED_SHARE, lane),
        Check(
            "calm",
            lateral_mps2 < MAX_CALM_MPS2,
            {"max_mps2": lateral_mps2, "mean_speed_mps": float(run.speed_mps.mean())},
        ),
        Check("mirror", mirror["max_mps2"] <= MAX_MIRROR_MPS2, mirror, is_symmetric(bundle.manifest)),
    ]


def check_recovery(bundle: Bundle, steps: Steps) -> list[Check]:
    """Seen from a car that has turned or moved to one side, the policy must steer more to the other than it did."""
    run, checks = _run(bundle, steps), []
    settled = _settled(run, steps)
    for name, move, amount in (("turned", turned, RECOVERY_TURN_RAD), ("shifted", shifted, RECOVERY_SHIFT_M)):
        for side_name, side in (("left", -1), ("right", 1)):
            moved = _run(bundle, (move(*step, side * amount) for step in steps))
            by_time = {prediction.time_ns: prediction.desired_curvature for prediction in moved.predictions}
            curvature = np.array([by_time.get(base.time_ns, base.desired_curvature) for base in run.predictions])
            toward_mps2 = (side * (run.curvature - curvature) * run.speed_mps**2)[settled]
            share = float((toward_mps2 > 0).mean())
            figures = {"share": share, "median_mps2": float(np.median(toward_mps2))}
            checks.append(Check(f"recovery, {name} {side_name}", share >= REQUIRED_SHARE, figures))
    return checks


def is_symmetric(manifest: Manifest) -> bool:
    """Whether it steers by the mean of each picture and its mirror image."""
    return manifest.provenance.get("symmetric") is True


def check_no_road_anywhere(bundle: Bundle, steps: Steps) -> list[Check]:
    """On footage that shows no road, and on blank frames."""
    blanks = [check_no_road(bundle, kind, blank_footage(kind)) for kind in ("black", "white", "noise")]
    return [check_no_road(bundle, "footage", steps), *blanks]


def check_no_road(bundle: Bundle, name: str, steps: Steps) -> Check:
    # A guessed lens is never green, which would pass this for any policy.
    run = _run(bundle, ((frames, replace(vehicle, lens_known=True)) for frames, vehicle in steps))
    highest = float(run.output("lane_line_probs").max())
    green = sum(prediction.confidence is Confidence.GREEN for prediction in run.predictions)
    return Check(
        f"no road, {name}", highest < MAX_NO_ROAD_PROB and not green, {"max_prob": highest, "green_steps": green}
    )


def blank_footage(kind: str) -> Iterator[tuple[FramePair, VehicleState]]:
    """Three seconds of "black", "white" or "noise" from a moving car."""
    camera, rng = Camera.centred(960, 540, 830.0), np.random.default_rng(0)
    for step in range(60):
        pixels = rng.integers(0, 256, (810, 960), np.uint8)
        if kind != "noise":
            pixels[:540], pixels[540:] = {"black": 0, "white": 255}[kind], 128
        yield FramePair(Frame.from_i420(pixels, camera, step, step * 50_000_000)), VehicleState(20.0, Calibration())
