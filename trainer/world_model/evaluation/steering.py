"""Dreams off the recorded path: whether the pictures follow the steering, and whether the anchor guides the plan."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import Clip, placed
from selfdrive_e2e.roadgen.again import Moments
from selfdrive_e2e.trainer.data.planes import i420_from_planes, planes_from_i420
from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.sim.stretches import ANCHOR_S
from selfdrive_e2e.trainer.world_model.conditions import warps_between
from selfdrive_e2e.trainer.world_model.evaluation.clips import FRAMES, STEPS, Studio
from selfdrive_e2e.trainer.world_model.evaluation.pose_net import PoseNet
from selfdrive_e2e.trainer.world_model.steering import dream_along, dream_by_plan, eased_aside
from selfdrive_e2e.trainer.world_model.warp import PlaneWarp

DEVIATION_M = 0.5
MIN_READABLE = 0.3  # a pose net that reads less of the deviation than this can judge nothing
DISPLACEMENT_M = 0.8
LINE_CROSSING_M = 1.5  # the jump in the offset as the next lane becomes our own
_LAST_STEPS = [CONTEXT_FRAMES + STEPS - 1, CONTEXT_FRAMES + STEPS - 2]  # the present, and the past


def deviation(studio: Studio, pose_net: PoseNet, anchor_steps: int | None = None) -> dict[str, Any]:
    """Half the distance between a dream steered 0.5 m to the right and one to the left, so that drift cancels.

    The anchor starts where the rollout ends, or else slides `anchor_steps` ahead.
    """
    tracks = np.stack([take.clip.track[CONTEXT_FRAMES - 1 : CONTEXT_FRAMES + STEPS] for take in studio.takes])
    offsets_m = []
    for side in (1, -1):
        poses, dream = eased_aside(tracks, side * DEVIATION_M)[:, 1:], studio.dream(CONTEXT_FRAMES)
        latents = [shot.latents for shot in dream_along(dream, studio.scenes, CONTEXT_FRAMES, poses, anchor_steps)]
        offsets_m.append(_offsets_m(studio, pose_net, [studio.latents[:, CONTEXT_FRAMES - 1], *latents]))
    achieved_m = (offsets_m[0] - offsets_m[1]) / 2
    followed = achieved_m[:, -1] / DEVIATION_M
    warped, rendered = readable_share(studio, pose_net), rendered_share(studio, pose_net)
    readable = warped if rendered is None else rendered
    return {
        "rollouts": len(tracks),
        "followed": float(followed.mean()),
        "followed_of_readable": float(followed.mean() / readable) if readable >= MIN_READABLE else None,
        "standard_error": float(followed.std() / np.sqrt(max(len(followed) - 1, 1))),
        "readable": warped,
        "readable_in_renders": rendered,
        "commanded_m": eased_aside(np.zeros((1, STEPS + 1, 4)), DEVIATION_M)[0, 1:, 1].tolist(),
        "achieved_m": achieved_m.mean(axis=0).tolist(),
    }


def readable_share(studio: Studio, pose_net: PoseNet) -> float:
    """The control: how much of the deviation the pose net reads in recorded frames that are warped aside by it."""
    warp = PlaneWarp(studio.model.cameras)

    def warped(step: int, side: int) -> Array:
        recorded = studio.scenes.recorded(step)
        aside = studio.scenes.moved(step, _aside(recorded.planar, side))
        warps = torch.from_numpy(warps_between(recorded, aside)).float()
        planes = planes_from_i420(torch.from_numpy(studio.pictures[:, step]).flatten(0, 1)).unflatten(0, (-1, 2))
        return np.asarray(i420_from_planes(warp(planes, warps).flatten(0, 1)).unflatten(0, (-1, 2)))

    return _share_read(pose_net, lambda side: [warped(step, side) for step in _LAST_STEPS])


def rendered_share(studio: Studio, pose_net: PoseNet) -> float | None:
    """The same in true renders from that far aside, if the generator can draw every take again."""
    scenes = []
    for take in studio.takes:
        fits = take.drive.cameras == pose_net.cameras
        if not fits or (moments := Moments.of(take.drive, take.clip.frames[_LAST_STEPS])) is None:
            return None
        scenes.append((take.clip, moments))

    def rendered(clip: Clip, moments: Moments, side: int) -> Array:
        poses = [clip.world_from_camera(step, _aside(clip.track[step], side)) for step in _LAST_STEPS]
        return moments.seen_from(np.array(poses))

    return _share_read(pose_net, lambda side: np.stack([rendered(*scene, side) for scene in scenes], axis=1))


def _share_read(pose_net: PoseNet, seen_from: Callable[[int], Iterable[Array]]) -> float:
    """`seen_from` gives the present pictures and the past ones, from one side."""
    right_m, left_m = (pose_net.read(*seen_from(side)).offset_m for side in (1, -1))
    return float((right_m - left_m).mean() / 2 / DEVIATION_M)


def _aside(poses: Array, side: int) -> Array:
    return placed(poses * [0, 0, 0, 1] + [0, side * DEVIATION_M, 0, 0], poses)


def anchor_pull(studio: Studio, pose_net: PoseNet) -> dict[str, Any]:
    """The Plan Head drives for 5 s from 0.8 m aside. What is left of that, by the poses and in the dream."""
    sides = np.where(np.arange(len(studio.takes)) % 2, -1.0, 1.0)
    recorded_m = pose_net.read(studio.pictures[:, STEPS], studio.pictures[:, STEPS - 1]).offset_m
    found: dict[str, Any] = {"rollouts": len(sides), "start_m": DISPLACEMENT_M}
    for name, anchored in (("anchored", True), ("unanchored", False)):
        driven_m, seen_m = _driven(studio, pose_net, sides * DISPLACEMENT_M, STEPS + 1, anchored)
        found[name] = {
            "median_distance_m": float(np.median(np.abs(driven_m))),
            "median_seen_distance_m": float(np.median(np.abs(seen_m[:, -1] - recorded_m))),
        }
    return found


def anchor_lane_change(studio: Studio, pose_net: PoseNet) -> dict[str, Any]:
    """Nothing but the anchor tells of the change. Counts cars that end in that lane, and dreams that show it."""
    sides = np.array([-1.0 if (take.label("lane_change")[:, 0] == 1).any() else 1.0 for take in studio.takes])
    found: dict[str, Any] = {"rollouts": len(sides)}
    for name, anchored in (("anchored", True), ("unanchored", False)):
        driven_m, seen_m = _driven(studio, pose_net, 0 * sides, FRAMES - 1, anchored)
        toward_m = sides[:, None] * seen_m
        crossed = (np.maximum.accumulate(toward_m, axis=1) - toward_m).max(axis=1) > LINE_CROSSING_M
        arrived = np.abs(driven_m) < DISPLACEMENT_M
        found[name] = {"arrived": int(arrived.sum()), "arrived_and_seen": int((crossed & arrived).sum())}
    return found


def _driven(studio: Studio, pose_net: PoseNet, starts_m: Array, steps: int, anchored: bool) -> tuple[Array, Array]:
    """Each car's last distance from the recorded path, and its offset in the dreamt lane at every step."""
    length = steps + round(ANCHOR_S / GAP_S) + 6
    tracks = np.stack([take.clip.track[:length] for take in studio.takes])
    fleet = SimulatedCars(tracks, starts_m, 0 * starts_m, np.random.default_rng(0))
    dream = studio.dream(1)
    shots = list(dream_by_plan(dream, studio.scenes, 0, fleet, steps, anchored=anchored))
    return fleet.error[:, 1], _offsets_m(studio, pose_net, [shot.latents for shot in shots])


def _offsets_m(studio: Studio, pose_net: PoseNet, latents: list[Array]) -> Array:
    pictures = [studio.decode(one) for one in latents]
    return np.stack([pose_net.read(now, past).offset_m for past, now in pairwise(pictures)], axis=1)
