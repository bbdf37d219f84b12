"""Depth from neighbouring frames with known poses: a sweep of upright planes that stand on the road."""

from collections.abc import Sequence

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.road_prior import rays
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera

INVERSE_DEPTHS = (np.linspace(0.0, 1.0, 28) ** 1.5 / 3.5).astype(np.float32)  # 1/m: from infinity to 3.5 m
MIN_BASELINE_M = 0.5
_MAX_COST = 14.0  # grey levels: more is an occlusion, or a moving thing
_UNSEEN_COST = 2.0
_FIXED_COST = 3.0
_WINDOWS = (((5, 7), 0.5), ((17, 25), 0.5))  # (across, down) and weight: things by a road are taller than wide
_PRIOR_COST = 0.1  # what anything but the road or the sky must win by, in grey levels,
_PRIOR_COST_M = 7.0  # and for each 1/m that it stands out from them.
_ROAD_COST_M2 = 200.0  # The nearer the road, the more: other frames saw it too small or too slanted to match well
_CORRIDOR_M = (1.6, 3.5)  # to each side of our path, and above it. We drove through, so nothing stands there
_CORRIDOR_COST = 3.0


def sweep(
    texture: Array, neighbours: Sequence[tuple[Array, Array]], camera: Camera, road: Array, centres_m: Array
) -> Array:
    """Inverse depth (H, W), given `road`'s and the path ahead. A neighbour is a texture and `neighbour_from_camera`."""
    ground = np.maximum(road, 0)
    if not neighbours:
        return np.array(ground)
    size, pixel_from_device = (camera.width, camera.height), camera.intrinsics @ VIEW_FROM_DEVICE
    device_from_pixel, (across, down) = np.linalg.inv(pixel_from_device), rays(camera)

    def error(seen: Array) -> Array:
        return np.minimum(np.abs(seen - texture), _MAX_COST)

    # A bonnet, a reflection or dirt moves with the camera. Such a pixel suits every plane, and so favours none.
    ceilings = [cv2.blur(np.nan_to_num(error(other)), (3, 3)) + _FIXED_COST for other, _ in neighbours]

    def road_error(other: Array, pose: Array) -> Array:
        points = cv2.merge([np.ones_like(ground), across + 0 * ground, down + 0 * ground, ground])
        seen = cv2.transform(points, pixel_from_device @ pose[:3])
        pixels = np.where(seen[..., 2:] > 0.01, seen[..., :2] / np.maximum(seen[..., 2:], 0.01), np.float32(-9))
        return np.nan_to_num(
            error(cv2.remap(other, pixels, None, cv2.INTER_LINEAR, borderValue=(np.nan,))), nan=_UNSEEN_COST
        )

    def errors(inverse_depth: float, unseen: Sequence[Array]) -> list[Array]:
        """In each view, for an upright plane."""
        found = []
        for (other, pose), stand_in in zip(neighbours, unseen, strict=True):
            warp = pixel_from_device @ (pose[:3, :3] @ device_from_pixel + np.outer(pose[:3, 3], [0, 0, inverse_depth]))
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            apart = error(cv2.warpPerspective(other, warp, size, flags=flags, borderValue=(np.nan,)))
            found.append(np.where(np.isnan(apart), stand_in, apart))
        return found

    def cost(each: Sequence[Array]) -> Array:
        capped = [np.minimum(cv2.blur(one, (3, 3)), ceiling) for one, ceiling in zip(each, ceilings, strict=True)]
        return np.asarray(sum(capped) / len(capped))

    # Where a plane takes a pixel out of a view, it is judged there as the road or the sky is.
    expected = [road_error(*neighbour) for neighbour in neighbours]
    on_road = cost(expected)
    stiffness = _PRIOR_COST_M + _ROAD_COST_M2 * ground
    costs = np.empty((len(INVERSE_DEPTHS), *road.shape), np.float32)
    for inverse_depth, total in zip(INVERSE_DEPTHS, costs, strict=True):
        standing = inverse_depth >= road  # nothing lies under the road
        raw = np.where(standing, cost(errors(inverse_depth, expected)), on_road)
        total[:] = sum(weight * cv2.blur(raw, window) for window, weight in _WINDOWS)
        total += _PRIOR_COST * (inverse_depth > ground) + stiffness * np.maximum(inverse_depth - ground, 0)
        if centres_m[-1, 0] * inverse_depth > 1:
            _, y_m, z_m = (np.interp(1 / inverse_depth, centres_m[:, 0], values_m) for values_m in centres_m.T)
            inside = (np.abs(across / inverse_depth - y_m) < _CORRIDOR_M[0]) & (
                z_m - down / inverse_depth < _CORRIDOR_M[1]
            )
            total += _CORRIDOR_COST * (inside & (inverse_depth > ground))
    best = cv2.medianBlur(costs.argmin(axis=0).astype(np.uint8), 5)
    return np.maximum(cv2.blur(INVERSE_DEPTHS[best], (3, 3)), ground)


def texture_of(luma: Array, hidden: Array) -> Array:
    """Without its slow changes, which exposure moves, and NaN around what is `hidden`."""
    levels = luma.astype(np.float32)
    unseen = cv2.dilate(hidden.astype(np.uint8), np.ones((3, 3))) > 0
    seen = (~unseen).astype(np.float32)
    mean = cv2.blur(levels * seen, (15, 15)) / np.maximum(cv2.blur(seen, (15, 15)), 1e-3)
    return np.where(unseen, np.float32(np.nan), cv2.GaussianBlur(levels, (3, 3), 0.7) - 0.8 * mean)
