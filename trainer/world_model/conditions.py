"""From shots to the network's inputs. A frame is told of its own pose, the last one and the anchor: of no other."""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import rates_along, relative
from selfdrive_e2e.trainer.world_model.footage import Shots

FRAME_CUES = 15
ANCHOR_CUES = 5
_MOVE_UNITS = np.array([4.0, 0.15, 0.08, 0.005, 0.005, 0.015])  # metres, then radians, in a step
_MAX_CUE = 4.0


def frame_inputs(shots: Shots, anchor: Shots, ahead_s: Array) -> dict[str, Array]:
    """For all but the first of `shots` (count, 1 + frames). `ahead_s` (count, frames) is how soon the anchor starts."""
    before, now, first = shots[:, :-1], shots[:, 1:], anchor[:, :1]
    from_before, from_anchor = warps_between(before, now), warps_between(first, now)
    turn, shift = from_before[..., 0, :, :3], from_before[..., 0, :, 3]
    move = np.concatenate([shift, turn[..., [2, 0, 1], [1, 2, 0]]], axis=-1) / _MOVE_UNITS
    x, y, course, speed = np.moveaxis(relative(first.planar, now.planar), -1, 0)
    chord_m = np.hypot(x, y) + 30  # bends are told by far anchors; a near one's offset is only the car's own
    toward = np.stack(
        [chord_m / 50 - 1, 800 * y / chord_m**2, 30 * y / chord_m, 500 * course / chord_m, speed / 15], -1
    )
    flags = np.stack([before.pictured, first.pictured & (x == x), move[..., 0] == move[..., 0], x == x], axis=-1)
    warps = np.stack([from_before, from_anchor], axis=2)
    warps[~np.stack([before.pictured, np.broadcast_to(first.pictured, x.shape)], axis=2)] = np.nan
    return _floats(
        previous=before.latents,
        cues=_bounded(np.concatenate([move, toward, flags], axis=-1)),
        time_s=-ahead_s,
        warps=np.nan_to_num(warps),
        levels=_levels(now, anchor, from_before[..., 4]),
        routes=_routes(now, anchor),
    )


def anchor_inputs(anchor: Shots) -> dict[str, Array]:
    """For `anchor` (count, 6). Its poses are told only by how they follow each other."""
    curvature, accel = (np.pad(rates, ((0, 0), (0, 1)), "edge") for rates in rates_along(anchor.planar))
    speed = anchor.planar[..., 3]
    cues = np.stack(
        [speed / 15, curvature * speed * GAP_S / _MOVE_UNITS[5], accel, speed == speed, anchor.pictured], -1
    )
    return _floats(anchor=anchor.latents, anchor_cues=_bounded(cues))


def warps_between(source: Shots, target: Shots) -> Array:
    """(..., camera, 3, 5): the rotation and shift that take the target's points to the source, and its road plane."""
    world_from_source, world_from_target = source.world_from_camera, target.world_from_camera
    source_from_world = world_from_source[..., :3, :3].swapaxes(-1, -2)
    turn = source_from_world @ world_from_target[..., :3, :3]
    apart = world_from_target[..., :3, 3:] - world_from_source[..., :3, 3:]
    # The body pitches and the road climbs, but both cameras were the same height above it.
    down = (world_from_target[..., :1, :3, :3] @ target.ground[..., None, :, None]) + 0 * apart
    down -= apart * (down * apart).sum(-2, keepdims=True) / (np.square(apart).sum(-2, keepdims=True) + 0.5)
    plane = world_from_target[..., :3, :3].swapaxes(-1, -2) @ down
    return np.concatenate([turn, source_from_world @ apart, plane], axis=-1)


def _levels(now: Shots, anchor: Shots, planes: Array) -> Array:
    """(count, frames, 2, camera, 3, 3): from each camera to axes on the road, for the frame and for the anchor.

    Their x is where the anchor was heading in its cameras, which stay as they are on the car.
    """
    first = anchor[:, :1]
    second_in_first = warps_between(first, anchor[:, 1:2])[..., 3]
    at_rest = warps_between(first, first)[..., 4]
    anchor_plane = np.where(np.isnan(second_in_first), at_rest, warps_between(anchor[:, 1:2], first)[..., 4])
    forward = np.nan_to_num(second_in_first) + np.array([0.1, 0, 0])
    down = np.stack(
        np.broadcast_arrays(np.where(np.isnan(planes), warps_between(now, now)[..., 4], planes), anchor_plane), 2
    )
    down = _unit(np.where(np.isnan(down), np.array([0, 0, 1.0]), down))
    right = _unit(np.cross(down, forward[:, :, None]))
    return np.stack([np.cross(right, down), right, down], axis=-2)


def _routes(now: Shots, anchor: Shots) -> Array:
    """(count, frames, 5): the camera's height, and the fields of a `Route`."""
    x, y, turn, _ = np.moveaxis(np.nan_to_num(relative(anchor.planar[:, :1], now.planar)), -1, 0)
    curvatures = rates_along(anchor.planar)[0]
    end_curvature = np.nansum(curvatures, 1, keepdims=True) / np.isfinite(curvatures).sum(1, keepdims=True).clip(1)
    height_m = 1 / np.linalg.norm(now.ground, axis=-1)
    return np.stack(np.broadcast_arrays(height_m, np.hypot(x, y), np.arctan2(y, np.abs(x)), turn, end_curvature), -1)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-6))


def _bounded(cues: Array) -> Array:
    return np.asarray(_MAX_CUE * np.tanh(np.nan_to_num(cues) / _MAX_CUE))


def _floats(**arrays: Array) -> dict[str, Array]:
    return {name: np.ascontiguousarray(values, np.float32) for name, values in arrays.items()}
