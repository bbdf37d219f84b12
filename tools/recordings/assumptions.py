"""Fill in what footage does not say about itself, and put each choice into words."""

import math
from collections.abc import Iterable

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings.extrinsics.estimate import Extrinsics, estimate_extrinsics
from selfdrive_e2e.recordings.footage import Assumption, Hints
from selfdrive_e2e.recordings.video import Warn

DEFAULT_FIELD_OF_VIEW_DEG = 60.0
MAX_DISAGREEMENT_DEG = 1.0
MODEL_HEIGHT = Assumption(None, "model", "the policy's own estimate is used, as for its lane lines (--height-m)")
MODEL_SPEED = Assumption(None, "model", "not known; the policy is fed its own estimate")


def given(value: float | None, otherwise: Assumption) -> Assumption:
    return otherwise if value is None else Assumption(value, "given", "as given")


def default_focal(size: tuple[int, int]) -> Assumption:
    focal_px = max(size) / 2 / math.tan(math.radians(DEFAULT_FIELD_OF_VIEW_DEG / 2))
    note = f"not known; a {DEFAULT_FIELD_OF_VIEW_DEG:g} deg view along the long side is assumed (--focal-px)"
    return Assumption(round(focal_px, 1), "default", note)


def angles_from_footage(runs: Iterable[Iterable[Frame]], hints: Hints, warn: Warn) -> dict[str, Assumption]:
    """`pitch_deg` and `yaw_deg`: as given, else estimated from `runs` of frames, else zero."""
    estimates = estimate_extrinsics(runs) if hints.pitch_deg is None or hints.yaw_deg is None else []
    angles = {
        "pitch_deg": given(
            hints.pitch_deg, _angle(estimates, [estimate.pitch_rad for estimate in estimates], "--pitch-deg")
        ),
        "yaw_deg": given(hints.yaw_deg, _angle(estimates, [estimate.yaw_rad for estimate in estimates], "--yaw-deg")),
    }
    if len(estimates) == 2:
        apart_deg = math.degrees(
            math.hypot(estimates[0].pitch_rad - estimates[1].pitch_rad, estimates[0].yaw_rad - estimates[1].yaw_rad)
        )
        if apart_deg > MAX_DISAGREEMENT_DEG:
            warn(
                f"the motion and the road lines put straight ahead {apart_deg:.1f} deg apart, as on a bend or a hill; "
                "the motion is used"
            )
    if any(angle.source == "default" for angle in angles.values()):
        warn("the camera's aim could not be found: unless it points straight ahead, the steering shown is biased")
    return angles


def calibration_with(assumptions: dict[str, Assumption], calibration: Calibration) -> Calibration:
    """`calibration`, with whichever of pitch, yaw and height are fixed by `assumptions`."""
    pitch_deg, yaw_deg, height_m = (assumptions[name].value for name in ("pitch_deg", "yaw_deg", "height_m"))
    roll, pitch, yaw = calibration.rpy_rad
    pitch = pitch if pitch_deg is None else math.radians(pitch_deg)
    yaw = yaw if yaw_deg is None else math.radians(yaw_deg)
    return Calibration((roll, pitch, yaw), calibration.wide_from_device_rad, height_m or calibration.height_m)


def _angle(estimates: list[Extrinsics], angles_rad: list[float], flag: str) -> Assumption:
    if not estimates:
        return Assumption(0.0, "default", f"found neither from motion nor from road lines; zero is assumed ({flag})")
    best = estimates[0]
    if best.method == "focus_of_expansion":
        note = f"from the focus of expansion in {best.samples} stretches"
    else:
        note = f"from the vanishing point of road lines in {best.samples} picture{'s' * (best.samples > 1)}"
    if best.standard_error_rad is not None:
        note += f", standard error {math.degrees(best.standard_error_rad):.2f}"
    if len(estimates) > 1:
        note += f"; road lines say {math.degrees(angles_rad[1]):.2f}"
    return Assumption(round(math.degrees(angles_rad[0]), 3), best.method, note)
