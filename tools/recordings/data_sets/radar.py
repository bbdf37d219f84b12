"""Pick the lead from a radar's targets: the nearest that lies on the path which the car went on to drive."""

import numpy as np

from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.recordings.poses import Poses
from selfdrive_e2e.recordings.series import Floats, LeadDistances

RADAR_AHEAD_OF_CAMERA_M = 1.52  # openpilot's figure for every car
_HALF_LANE_M = 1.5
_SWEEP_S = 0.1  # each target is reported at least this often
_SILENCE_S = 1.0  # an empty road still returns something within this long
_STANDING_MPS = 3.0
_BEYOND_M = 300.0


def radar_leads(targets: Floats, device: Poses, times_s: Floats) -> LeadDistances:
    """At `times_s`, from rows of a time, the distances ahead and to the left, and the speed relative to ours."""
    targets = targets[np.isfinite(targets).all(axis=1)]
    targets = targets[np.argsort(targets[:, 0])]
    # The radar looks along the car, which the device does not.
    car = device.turned(rotation_from_euler(device.extrinsics() or (0.0, 0.0, 0.0)))
    poses, speeds_mps = car.poses_at(times_s), car.speeds_at(times_s)
    path_m = np.vstack([poses[:, :3, 3], poses[-1, :3, 3] + _BEYOND_M * poses[-1, :3, 0]])
    distances_m = np.full(len(times_s), np.nan)
    for index, (time_s, pose) in enumerate(zip(times_s, poses, strict=True)):
        windows_s = time_s + np.array([-_SILENCE_S, -_SWEEP_S / 2, _SWEEP_S / 2, _SILENCE_S])
        earliest, first, end, latest = np.searchsorted(targets[:, 0], windows_s)
        if earliest == latest:
            continue
        _, ahead_m, left_m, relative_mps = targets[first:end].T
        ahead_m = ahead_m + RADAR_AHEAD_OF_CAMERA_M
        path_ahead_m, path_right_m, _ = ((path_m[index:] - pose[:3, 3]) @ pose[:3, :3]).T
        path_ahead_m = np.maximum.accumulate(path_ahead_m)
        in_lane = np.abs(np.interp(ahead_m, path_ahead_m, path_right_m, right=np.inf) + left_m) < _HALF_LANE_M
        # Signs, bridges and drain covers stand in the lane too. Only a vehicle makes us slow down before it.
        slow = np.flatnonzero(speeds_mps[index:] < _STANDING_MPS)
        stops_m = path_ahead_m[slow[0]] if len(slow) else np.inf
        vehicle = (speeds_mps[index] + relative_mps > _STANDING_MPS) | (stops_m < ahead_m)
        distances_m[index] = ahead_m[in_lane & vehicle].min(initial=np.inf)
    return LeadDistances.of(np.column_stack([times_s, distances_m]))
