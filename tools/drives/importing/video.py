"""A video or a sequence of images, whose poses the localiser finds, with or without a table of how the car moved."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, dropwhile, takewhile

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.importing.assembly import keyframe_groups
from selfdrive_e2e.drives.importing.curation import Curation
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.trajectory import Trajectory, even_times
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Calibration, rotation_from_euler
from selfdrive_e2e.recordings.assumptions import calibration_with
from selfdrive_e2e.recordings.clip import RECEDES, Clip
from selfdrive_e2e.recordings.localiser.localise import localise
from selfdrive_e2e.recordings.motion import Motion
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.recordings.timing import Shot
from selfdrive_e2e.recordings.video import Warn

_PLAN_S = 11.0  # A table that outlasts the footage still labels its last plans.
_MOSTLY_SURE = 0.95


def clip_recording(clip: Clip, warn: Warn, curation: Curation | None = None) -> Recording:
    curation = curation or Curation()
    first_s, last_s = curation.span_s
    if first_s >= (clip.duration_s or np.inf):
        raise InputError(f"--start-s {first_s:g} is past its end, at {clip.duration_s:.1f} s")

    def shots() -> Iterator[Shot]:
        begun = dropwhile(lambda shot: shot.time_ns < round(first_s * 1e9), clip.shots())
        return takewhile(lambda shot: shot.time_ns / 1e9 < last_s, begun)

    if clip.recedes:
        raise InputError(f"{RECEDES}, and only driving forward is imported")
    if any(clip.assumptions[name].source == "default" for name in ("pitch_deg", "yaw_deg")):
        raise InputError("the camera's aim cannot be seen in the footage: give --pitch-deg and --yaw-deg")
    rpy, telemetry = calibration_with(clip.assumptions, Calibration()).rpy_rad, _telemetry(clip)
    given_m = clip.assumptions["height_m"].value
    found = localise(map(clip.frame_of, shots()), rpy, given_m, telemetry)
    height_m, tabled = (
        given_m or found.measured_height_m,
        bool(len(telemetry.speed_mps) and len(telemetry.yaw_rate_rps)),
    )
    if not len(telemetry.speed_mps) and given_m is None:
        warn(f"the camera is taken to be {DEFAULT_HEIGHT_M} m high, and all distances scale with that: give --height-m")

    end_s = found.times_s[-1] + GAP_S / 2 if len(found.times_s) else first_s + GAP_S
    if tabled:
        end_s = max(min(telemetry.span_s[1], (clip.duration_s or np.inf) + _PLAN_S, last_s), first_s + GAP_S)
    times_s = even_times(first_s, end_s)
    measured = tabled or bool(found.sure.any())
    rates = found.rates_at(times_s, unsure_too=not measured)
    velocity_mps, rotation_rps = (rate @ rotation_from_euler(rpy) for rate in rates)
    if tabled:
        unsure = np.isnan(velocity_mps[:, 0])
        velocity_mps[unsure], rotation_rps[unsure] = _planar_rates(telemetry, times_s[unsure])
    elif not len(found.times_s):
        raise InputError("it is too short, or its pictures too far apart, to show any motion")
    elif not measured:
        warn("the car's motion cannot be followed in it, so it gets no labels: give speed and turning with --motion")
    elif found.sure_share < _MOSTLY_SURE:
        warn(f"the car's motion could be followed in {found.sure_share:.0%} of it, and the rest is left out")
    in_reverse = telemetry.reverses_at(times_s) & (velocity_mps[:, 0] > 0)  # the speed that it gave has no sign
    velocity_mps[in_reverse] *= -1

    def pictures() -> Iterator[tuple[float, FramePair]]:
        timed = ((shot.time_ns / 1e9, shot) for shot in shots())
        for time_s, shot in chain.from_iterable(keyframe_groups(timed, curation.rate_hz)):
            yield time_s, FramePair(clip.frame_of(shot))

    scale = "speed" if len(telemetry.speed_mps) else "given height" if given_m else "assumed height"
    return Recording(
        clip,
        pictures(),
        Trajectory.from_rates(times_s, velocity_mps, rotation_rps),
        rpy,
        "table" if tabled else "localiser" if measured else "guess",
        measured=measured,
        height_m=height_m or (None if len(telemetry.speed_mps) else DEFAULT_HEIGHT_M),
        provenance={
            "scale": scale,
            "lens": clip.assumptions["focal_px"].source,
            "localised": f"{found.sure_share:.0%}",
        },
    )


def _telemetry(clip: Clip) -> Motion:
    motion, speed_mps = clip.motion or Motion(Series(), Series(), ""), clip.assumptions["speed_mps"].value
    if speed_mps is None:
        return motion
    constant = Series.of([(0.0, speed_mps), (1e9, speed_mps)], max_gap_s=np.inf)
    return replace(motion, speed_mps=constant)


def _planar_rates(table: Motion, times_s: Array) -> tuple[Array, Array]:
    speed_mps = table.speed_mps.at(times_s)
    yaw_rate_rps = table.yaw_rate_rps.at(times_s)
    yaw_rate_rps[np.isnan(yaw_rate_rps) & (speed_mps <= 1.0)] = 0.0  # a standing car has no course, and does not turn
    return speed_mps * [1, 0, 0], yaw_rate_rps * [0, 0, 1]
