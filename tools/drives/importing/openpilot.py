"""One segment of an openpilot route."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.model_labels import lane_change_labels, perception_labels
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.trajectory import Trajectory, even_times
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.log_tracks import LogTracks
from selfdrive_e2e.recordings.route import Route
from selfdrive_e2e.recordings.segment_log import read_best_log
from selfdrive_e2e.recordings.segments import Segment
from selfdrive_e2e.recordings.video import Warn

_SPAN_S = 75.0  # a segment, and the 10 s that its last plan reaches


def read_segment(segments: Sequence[Segment], hints: Hints, warn: Warn) -> Recording:
    """Of the first of `segments`. The second, if there is one, gives the future of its last frames."""
    segment = segments[0]
    if not segment.files.keys() & {"rlog", "qlog"}:
        raise InputError("it has no rlog or qlog, so nothing says how the car moved")
    route = Route([segment], hints, warn)
    if any(route.assumptions[name].source == "default" for name in ("pitch_deg", "yaw_deg")):
        raise InputError("the camera's aim is neither logged nor seen in the footage: give --pitch-deg and --yaw-deg")
    tracks = route.log(segment).tracks
    for following in segments[1:]:
        try:
            tracks = tracks.then(read_best_log(following, lambda _: None).tracks)
        except (InputError, OSError):
            continue  # it is reported in its own turn

    steps = route.steps()
    first = next(steps, None)
    if first is None:
        raise InputError("no picture in it can be decoded")
    # One calibration serves the whole segment, so that its poses and pictures agree. It drifts far more slowly.
    calibration, default = first.vehicle.calibration or Calibration(), Calibration()
    start_s = first.frames.narrow.time_ns / 1e9
    trajectory = logged_trajectory(tracks, even_times(start_s - 1, start_s + _SPAN_S), calibration)
    if tracks.yaw_rate_source == "steering angle":
        warn("it has no localiser or yaw rate, so turning comes from the steering angle, whose offset is not known")

    def arrays(times_s: Array, frame_ids: Array, known: Mapping[str, Array]) -> Mapping[str, Array]:
        reported = tracks.speed_mps.at(times_s)[:, 0]
        return {
            "speed_mps": np.where(np.isfinite(reported), np.maximum(reported, 0), known["speed_mps"]),
            **(perception_labels(tracks.models, frame_ids) if tracks.models else {}),
            **lane_change_labels(tracks, times_s, known),
        }

    logged = route.logged_state
    wide_rad = (logged.calibration or default).wide_from_device_rad if first.frames.wide else (0.0, 0.0, 0.0)
    return Recording(
        route,
        ((step.frames.narrow.time_ns / 1e9, step.frames) for step in chain([first], steps)),
        trajectory,
        calibration.rpy_rad,
        "localiser" if len(tracks.localiser) else f"speed and {tracks.yaw_rate_source}",
        arrays,
        hints.height_m or (None if calibration.height_m == default.height_m else calibration.height_m),
        wide_rad if any(wide_rad) or not first.frames.wide else None,
        logged.left_hand_traffic,
        provenance={"lanes_and_leads": "model-labelled"} if tracks.models else {},
        start_s=start_s,
        has_log=True,
    )


def logged_trajectory(tracks: LogTracks, times_s: Array, calibration: Calibration) -> Trajectory:
    if len(tracks.localiser):
        rates = tracks.localiser.at(times_s)
        return Trajectory.from_rates(times_s, rates[:, :3], rates[:, 3:]).turned(calibration.device_from_calib)
    if not len(tracks.speed_mps) or not len(tracks.yaw_rate_rps):
        raise InputError("its log has no localiser, nor a speed with a yaw rate or with a steering angle and ratio")
    speed = tracks.speed_mps  # most cars report it as positive in reverse too
    signed_mps = np.where(tracks.reverse_gear.at(speed.times_s) > 0.5, -np.abs(speed.values), speed.values)
    return Trajectory.planar(times_s, replace(speed, values=signed_mps), tracks.yaw_rate_rps)
