"""Fill in what footage does not say about itself, and put each choice into words."""

import math
from collections.abc import Callable, Iterable

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings.extrinsics.estimate import Extrinsics, estimate_extrinsics
from selfdrive_e2e.recordings.footage import Assumption, Hints
from selfdrive_e2e.recordings.video import Warn

MAX_DISAGREEMENT_DEG = 1.0
MODEL_HEIGHT = Assumption(None, "model", "the policy's own estimate is used, as for its lane lines (--height-m)")
MODEL_SPEED = Assumption(None, "model", "not known; the policy is fed its own estimate")


def given(value: float | None, otherwise: Assumption) -> Assumption:
    return otherwise if value is None else Assumption(value, "given", "as given")


def angles_from_footage(
    runs: Callable[[], Iterable[Iterable[Frame]]], hints: Hints, warn: Warn
) -> dict[str, Assumption]:
    """`pitch_deg` and `yaw_deg`: as given, else estimated from `runs` of frames, else zero."""
    estimates = _estimates(runs) if hints.pitch_deg is None or hints.yaw_deg is None else []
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


def _estimates(runs: Callable[[], Iterable[Iterable[Frame]]]) -> list[Extrinsics]:
    """The localiser costs more, so it is asked only when the plain search for the motion fails."""
    estimates = estimate_extrinsics(runs())
    if any(estimate.method == "focus_of_expansion" for estimate in estimates):
        return estimates
    from selfdrive_e2e.recordings.localiser.aim_finder import find_aim  # SciPy is slow to import

    return [*filter(None, [find_aim(runs())]), *estimates]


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
