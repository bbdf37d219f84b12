"""The road as the car's own path shows it. A place is a station along the path and an offset to its right."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.geometry import rotation_from_euler

STEP_M = 0.5
REACH_M = 160.0
_KNOT_M = 1.5  # closer poses would turn a standing car's jitter into bends
_REVERSING_M = 0.1  # in one frame
_BEND_M = 25.0  # the last stretch, whose curvature is carried on
_BEND_FADES_M = 80.0


class DrivenPath:
    """Under the camera through some of a drive's frames, on through the last one's plan, and then by extrapolation."""

    def __init__(self, poses: Array, last_plan: Array | None, height_m: float) -> None:
        self.poses, self.height_m = poses, height_m
        every = np.concatenate([poses, poses[-1] @ _planned_poses(last_plan)])
        places_m = every[:, :3, 3] + height_m * every[:, :3, 2]
        travelled_m = np.maximum.accumulate(np.r_[0, np.cumsum(_steps_m(every))])
        knots = [0]
        for index, station_m in enumerate(travelled_m):
            if station_m > travelled_m[knots[-1]] + _KNOT_M:
                knots.append(index)
        self.frame_stations_m, self.known_m = travelled_m[: len(poses)], float(travelled_m[knots[-1]])
        stations_m = np.arange(0, self.known_m + STEP_M / 2, STEP_M)
        values = np.c_[places_m, every[:, :3, 0], every[:, :3, 1]][knots]
        if len(knots) > 1:
            values = make_interp_spline(travelled_m[knots], values, min(len(knots) - 1, 3))(stations_m)
        self.centres_m, self.forwards, self.rights = _extended(*np.split(values, 3, axis=1))

    def points_m(self, stations_m: Array, offsets_m: Array | float) -> Array:
        """In the world. The arguments broadcast."""
        place = np.clip(stations_m / STEP_M, 0, len(self.centres_m) - 1.001)
        index, share = place.astype(int), (place % 1)[..., None]
        centres_m = self.centres_m[index] * (1 - share) + self.centres_m[index + 1] * share
        return centres_m + np.asarray(offsets_m)[..., None] * self.rights[index]

    def in_camera(self, frame: int, world_m: Array) -> Array:
        return (world_m - self.poses[frame, :3, 3]) @ self.poses[frame, :3, :3]

    def ahead(self, frame: int) -> "RoadAhead":
        return RoadAhead(self, frame)


class RoadAhead:
    """The path in one frame's camera, as far as it goes on away from it."""

    def __init__(self, path: DrivenPath, frame: int) -> None:
        first = int(path.frame_stations_m[frame] / STEP_M)
        index = np.arange(first, min(first + int(REACH_M / STEP_M), len(path.centres_m)), 2)
        rotation = path.poses[frame, :3, :3]
        index = index[: max(np.append(path.forwards[index] @ rotation[:, 0] < 0, True).argmax(), 1)]
        self.stations_m, self.centres_m = index * STEP_M, path.in_camera(frame, path.centres_m[index])
        self.forwards, self.rights = path.forwards[index] @ rotation, path.rights[index] @ rotation

    def locate(self, xy_m: Array) -> tuple[Array, Array, Array, Array]:
        """For places (N, 2) in the camera's frame: station, offset, the road's z there, and its heading."""
        apart_m = xy_m[:, None] - self.centres_m[:, :2]
        nearest = np.einsum("nsi,nsi->ns", apart_m, apart_m).argmin(axis=1)
        apart_m, forwards, rights = xy_m - self.centres_m[nearest, :2], self.forwards[nearest], self.rights[nearest]
        along_m, offsets_m = (apart_m * forwards[:, :2]).sum(axis=1), (apart_m * rights[:, :2]).sum(axis=1)
        z_m = self.centres_m[nearest, 2] + along_m * forwards[:, 2] + offsets_m * rights[:, 2]
        return self.stations_m[nearest] + along_m, offsets_m, z_m, np.arctan2(forwards[:, 1], forwards[:, 0])


def driven_paths(arrays: Mapping[str, Array], height_m: float) -> Iterator[tuple[slice, DrivenPath]]:
    """Every frame of a drive is in one. A path ends with its clip, and at each frame in which the car backs."""
    poses = arrays["world_from_camera"]
    backing = _steps_m(poses) < -_REVERSING_M
    ends = np.flatnonzero((np.diff(arrays["clip"]) != 0) | backing) + 1
    for first, end in pairwise([0, *ends.tolist(), len(poses)]):
        plan = arrays["plan"][end - 1] if "plan" in arrays else None
        yield slice(first, end), DrivenPath(poses[first:end], plan, height_m)


def _steps_m(poses: Array) -> Array:
    """Negative when backing."""
    moves_m = np.diff(poses[:, :3, 3], axis=0)
    return np.linalg.norm(moves_m, axis=1) * np.sign((moves_m * poses[:-1, :3, 0]).sum(axis=1))


def _planned_poses(plan: Array | None) -> Array:
    if plan is None:
        return np.empty((0, 4, 4))
    usable = np.isfinite(plan[:, [0, 1, 2, 9, 10, 11]]).all(axis=1) & (plan[:, 3] > -1)
    plan = plan[: np.append(usable, False).argmin()]
    poses = np.tile(np.eye(4), (len(plan), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = rotation_from_euler(plan[:, 9:12]), plan[:, :3]
    return poses


def _extended(centres_m: Array, forwards: Array, rights: Array) -> tuple[Array, Array, Array]:
    """With `REACH_M` more. Once the car has moved, its travel says better than the camera which way is forward."""
    if len(centres_m) > 2 * _KNOT_M / STEP_M:
        forwards = np.gradient(centres_m, axis=0)
    forwards = forwards / np.linalg.norm(forwards, axis=1, keepdims=True)
    rights = rights - forwards * (rights * forwards).sum(axis=1, keepdims=True)
    rights /= np.linalg.norm(rights, axis=1, keepdims=True)
    behind_m = (centres_m[-int(_BEND_M / STEP_M) :] - centres_m[-1]) @ np.c_[forwards[-1], rights[-1]]
    half_curvature, heading, _ = (
        np.polyfit(behind_m[:, 0], behind_m[:, 1], 2) if behind_m[0, 0] < -_BEND_M / 5 else np.zeros(3)
    )
    turned = heading + np.cumsum(2 * half_curvature * STEP_M * np.exp(-np.arange(0, REACH_M, STEP_M) / _BEND_FADES_M))
    cos, sin = np.cos(turned)[:, None], np.sin(turned)[:, None]
    further, its_rights = cos * forwards[-1] + sin * rights[-1], cos * rights[-1] - sin * forwards[-1]
    more_m = centres_m[-1] + np.cumsum(further * STEP_M, axis=0)
    return np.r_[centres_m, more_m], np.r_[forwards, further], np.r_[rights, its_rights]
