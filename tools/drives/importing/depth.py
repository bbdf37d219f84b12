"""Give a drive the depth that reprojection needs."""

from collections.abc import Mapping

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.drives.importing.depth_model import DepthModel
from selfdrive_e2e.drives.importing.road_prior import road_inverse_depth, road_slope, stand_lead, stored_depth
from selfdrive_e2e.drives.importing.stereo import MIN_BASELINE_M, sweep
from selfdrive_e2e.geometry import rotation_from_euler

_BASELINES_M = (-2.0, -7.0, 2.0)  # earlier frames see all that this one does, and a later one sees it larger
_LOOK_AHEAD_FRAMES = 25


def estimate_depth(
    arrays: Mapping[str, Array],
    cameras: Cameras,
    height_m: float,
    model: DepthModel | None = None,
    *,
    road_only: bool = False,
) -> dict[str, Array]:
    """`narrow_depth` and `wide_depth` for a drive's arrays, by multi-view stereo by `model`, or from the road alone."""
    poses, clips = arrays["world_from_camera"], arrays["clip"]
    travelled_m = np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1))
    wide_poses = poses.copy()
    if "wide_from_device_rad" in arrays:
        wide_from_device = rotation_from_euler(np.nan_to_num(arrays["wide_from_device_rad"]))
        wide_poses[:, :3, :3] = poses[:, :3, :3] @ wide_from_device.swapaxes(1, 2)
    depths = {}
    for name, camera, own_poses in zip(("narrow", "wide"), cameras, (poses, wide_poses), strict=True):
        pictures = arrays[name]
        depths[f"{name}_depth"] = depth = np.empty((len(poses), camera.height, camera.width), np.float16)
        for frame, luma in enumerate(pictures[:, : camera.height]):
            first, end = np.searchsorted(clips, clips[frame]), np.searchsorted(clips, clips[frame], side="right")
            slope = road_slope(np.linalg.inv(own_poses[frame]) @ poses[frame : min(frame + _LOOK_AHEAD_FRAMES, end)])
            road = road_inverse_depth(camera, height_m, slope)
            if road_only:
                inverse = road
            elif model:
                inverse = model.inverse_depth(rgb_from_i420(pictures[frame]), camera, road)
            else:
                others = [first + other for other in _neighbours(travelled_m[first:end] - travelled_m[frame])]
                views = [(pictures[n, : camera.height], np.linalg.inv(own_poses[n]) @ own_poses[frame]) for n in others]
                inverse = sweep(luma, views, camera, road)
                if "leads" in arrays:
                    stand_lead(inverse, camera, arrays["leads"][frame, 0, 0, :2], height_m, slope)
            depth[frame] = stored_depth(inverse)
    return depths


def rgb_from_i420(i420: Array) -> Array:
    """Full range, as a drive holds it."""
    height, width = len(i420) * 2 // 3, i420.shape[1]
    u, v = (cv2.resize(plane, (width, height)) for plane in i420[height:].reshape(2, height // 2, width // 2))
    return np.asarray(cv2.cvtColor(cv2.merge([i420[:height], v, u]), cv2.COLOR_YCrCb2RGB))


def _neighbours(along_m: Array) -> list[int]:
    """The frames nearest to each baseline, given how far each lies along the road from this one."""
    usable = np.flatnonzero(np.abs(along_m) >= MIN_BASELINE_M)
    if not len(usable):
        return []
    return sorted({int(usable[np.abs(along_m[usable] - baseline_m).argmin()]) for baseline_m in _BASELINES_M})
