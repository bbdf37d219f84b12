"""Give a drive the depth that reprojection needs."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S, GAP_TOLERANCE_S, Cameras
from selfdrive_e2e.drives.importing.depth_model import DepthModel
from selfdrive_e2e.drives.importing.road_prior import hilly_inverse_depth, lead_boards, rays, stored_depth
from selfdrive_e2e.drives.importing.stereo import MIN_BASELINE_M, sweep, texture_of
from selfdrive_e2e.drives.labelling.boards import boards_inverse_depth, turned
from selfdrive_e2e.drives.labelling.bonnet import fixed_pixels
from selfdrive_e2e.drives.labelling.path import driven_paths
from selfdrive_e2e.drives.labelling.view import rgb_from_i420
from selfdrive_e2e.geometry import Camera, rotation_from_euler

_BASELINES_M = (-2.0, -7.0, 2.0)  # earlier frames see all that this one does, and a later one sees it larger
_TEXTURES_KEPT = 16
_SWEEP_EVERY_S = GAP_S - 1.5 * GAP_TOLERANCE_S  # frames between keyframes carry the last one's depth on


def estimate_depth(
    arrays: Mapping[str, Array],
    cameras: Cameras,
    height_m: float,
    model: DepthModel | None = None,
    *,
    boards: Sequence[Array] | None = None,
    road_only: bool = False,
) -> dict[str, Array]:
    """`narrow_depth` and `wide_depth` for a drive's arrays: by multi-view stereo, by `model`, or from the road alone.

    Stereo is wrong about whatever moves, so each frame's `boards`, or else its labelled lead, are stood on the road.
    """
    poses, clips, times_s = arrays["world_from_camera"], arrays["clip"], arrays["time_s"]
    travelled_m = np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1))
    paths = driven_paths(arrays, height_m)
    centres_m = [path.ahead(frame).centres_m for _, path in paths for frame in range(len(path.poses))]
    if boards is None:
        leads_m = arrays["leads"][:, 0, 0, :2] if "leads" in arrays else np.full((len(poses), 2), np.nan)
        boards = [lead_boards(lead_m, ahead_m) for lead_m, ahead_m in zip(leads_m, centres_m, strict=True)]
    wide_rad = np.nan_to_num(arrays.get("wide_from_device_rad", np.zeros((len(poses), 3))))
    depths = {}
    for name, camera, angles_rad in zip(("narrow", "wide"), cameras, (0 * wide_rad, wide_rad), strict=True):
        own_from_narrow, own_poses = rotation_from_euler(angles_rad), poses.copy()
        own_poses[:, :3, :3] = poses[:, :3, :3] @ own_from_narrow.swapaxes(1, 2)
        lumas, own_boards = arrays[name][:, : camera.height], list(map(turned, boards, own_from_narrow))
        fixed = fixed_pixels(arrays, name, camera)
        depths[f"{name}_depth"] = depth = np.full(lumas.shape, np.nan, np.float16)
        if fixed.all():
            continue
        if not model:  # which sees whole pictures
            camera, window = _cropped(camera, ~fixed)
            lumas, fixed, depth = lumas[:, *window], fixed[window], depth[:, *window]
        texture = _textures(lumas, fixed, own_boards, camera)
        swept, matched = 0, np.empty(0)
        for frame in range(len(poses)):
            ahead_m = centres_m[frame] @ own_from_narrow[frame].T
            inverse = road = hilly_inverse_depth(camera, height_m, ahead_m)
            if model:
                inverse = model.inverse_depth(rgb_from_i420(arrays[name][frame]), camera, road)
            elif not road_only:
                if frame and clips[frame] == clips[swept] and times_s[frame] - times_s[swept] < _SWEEP_EVERY_S:
                    scenery = carried(matched, camera, np.linalg.inv(own_poses[swept]) @ own_poses[frame])
                else:
                    first, end = (np.searchsorted(clips, clips[frame], side) for side in ("left", "right"))
                    others = [first + other for other in _neighbours(travelled_m[first:end] - travelled_m[frame])]
                    views = [(texture(n), np.linalg.inv(own_poses[n]) @ own_poses[frame]) for n in others]
                    scenery = sweep(texture(frame), views, camera, road, ahead_m)
                    swept, matched = frame, np.where(fixed, road, scenery)
                vehicle = boards_inverse_depth(own_boards[frame], camera)
                inverse = np.where(vehicle > 0, np.maximum(vehicle, road), scenery)
            # Unknown depth stays in place. If the picture's own edge moved, a policy could read its offset from that.
            depth[frame] = np.where(fixed, np.nan, stored_depth(inverse))
    return depths


def carried(inverse: Array, camera: Camera, earlier_from_now: Array) -> Array:
    """A standing scene's inverse depth (H, W), as it is a moment later."""
    rotation, moved_m = earlier_from_now[:3, :3].astype(np.float32), earlier_from_now[:3, 3].astype(np.float32)
    turned_rays = np.stack(np.broadcast_arrays(np.float32(1), *rays(camera)), axis=-1) @ rotation.T
    now = earlier = np.maximum(inverse, 0).astype(np.float32)
    for _ in range(3):  # where a pixel was depends on its depth, which is read from there
        places = turned_rays + now[..., None] * moved_m
        places /= np.maximum(places[..., :1], 0.1)
        pixels = places[..., 1:] * np.float32(camera.focal_px) + np.array([camera.cx, camera.cy], np.float32)
        seen = cv2.remap(earlier, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        now = seen / np.maximum(places @ rotation[:, 0] - seen * (moved_m @ rotation[:, 0]), 0.2)
    return now


def _cropped(camera: Camera, wanted: Array) -> tuple[Camera, tuple[slice, slice]]:
    """To the part that is `wanted`, since a narrow lens fills little of the wide camera."""
    left, top, width, height = cv2.boundingRect(cv2.dilate(wanted.astype(np.uint8), np.ones((5, 5))))
    cropped = Camera(width, height, camera.focal_px, camera.cx - left, camera.cy - top)
    return cropped, (slice(top, top + height), slice(left, left + width))


def _textures(lumas: Array, fixed: Array, own_boards: Sequence[Array], camera: Camera) -> Callable[[int], Array]:
    @lru_cache(_TEXTURES_KEPT)
    def texture(frame: int) -> Array:
        return texture_of(lumas[frame], fixed | (boards_inverse_depth(own_boards[frame], camera) > 0))

    return texture


def _neighbours(along_m: Array) -> list[int]:
    """The frames nearest to each baseline, given how far each lies along the road from this one."""
    usable = np.flatnonzero(np.abs(along_m) >= MIN_BASELINE_M)
    if not len(usable):
        return []
    return sorted({int(usable[np.abs(along_m[usable] - baseline_m).argmin()]) for baseline_m in _BASELINES_M})
