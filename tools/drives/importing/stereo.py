"""Depth from neighbouring frames with known poses: a sweep of upright planes that stand on the road."""

from collections.abc import Sequence

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array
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


def sweep(picture: Array, neighbours: Sequence[tuple[Array, Array]], camera: Camera, road: Array) -> Array:
    """Inverse depth (H, W) of a luma `picture`, given `road`'s. A neighbour is luma and `neighbour_from_camera`."""
    ground = np.maximum(road, 0)
    if not neighbours:
        return np.array(ground)
    size, pixel_from_device = (camera.width, camera.height), camera.intrinsics @ VIEW_FROM_DEVICE
    device_from_pixel, reference = np.linalg.inv(pixel_from_device), _texture(picture)
    textures = [_texture(luma) for luma, _ in neighbours]

    def error(seen: Array) -> Array:
        return np.minimum(np.abs(seen - reference), _MAX_COST)

    # A bonnet, a reflection or dirt moves with the camera. Such a pixel suits every plane, and so favours none.
    ceilings = [cv2.blur(np.nan_to_num(error(texture)), (3, 3)) + _FIXED_COST for texture in textures]

    def errors(plane: Array, unseen: Sequence[Array | float]) -> list[Array]:
        """In each view, for the plane whose inverse depth at a pixel is `plane` . (u, v, 1)."""
        found = []
        for texture, (_, pose), stand_in in zip(textures, neighbours, unseen, strict=True):
            warp = pixel_from_device @ (pose[:3, :3] @ device_from_pixel + np.outer(pose[:3, 3], plane))
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            apart = error(cv2.warpPerspective(texture, warp, size, flags=flags, borderValue=(np.nan,)))
            found.append(np.where(np.isnan(apart), stand_in, apart))
        return found

    def cost(each: Sequence[Array]) -> Array:
        capped = [np.minimum(cv2.blur(one, (3, 3)), ceiling) for one, ceiling in zip(each, ceilings, strict=True)]
        return np.asarray(sum(capped) / len(capped))

    # Where a plane takes a pixel out of a view, it is judged there as the road or the sky is.
    planes = np.array([0.0, road[1, 0] - road[0, 0], road[0, 0]]), np.zeros(3)
    below, above = (errors(plane, [_UNSEEN_COST] * len(textures)) for plane in planes)
    expected = [np.where(road > 0, low, high) for low, high in zip(below, above, strict=True)]
    on_road = cost(expected)
    stiffness = _PRIOR_COST_M + _ROAD_COST_M2 * ground
    costs = np.empty((len(INVERSE_DEPTHS), *road.shape), np.float32)
    for inverse_depth, total in zip(INVERSE_DEPTHS, costs, strict=True):
        standing = inverse_depth >= road  # nothing lies under the road
        raw = np.where(standing, cost(errors(np.array([0.0, 0.0, inverse_depth]), expected)), on_road)
        total[:] = sum(weight * cv2.blur(raw, window) for window, weight in _WINDOWS)
        total += _PRIOR_COST * (inverse_depth > ground) + stiffness * np.maximum(inverse_depth - ground, 0)
    best = cv2.medianBlur(costs.argmin(axis=0).astype(np.uint8), 5)
    return np.maximum(cv2.blur(INVERSE_DEPTHS[best], (3, 3)), ground)


def _texture(luma: Array) -> Array:
    """Without its slow changes, which exposure moves. What the camera never saw is black, and becomes NaN."""
    levels = luma.astype(np.float32)
    unseen = cv2.dilate(cv2.erode((luma == 0).astype(np.uint8), np.ones((3, 3))), np.ones((5, 5))) > 0
    seen = (~unseen).astype(np.float32)
    mean = cv2.blur(levels * seen, (15, 15)) / np.maximum(cv2.blur(seen, (15, 15)), 1e-3)
    return np.where(unseen, np.float32(np.nan), cv2.GaussianBlur(levels, (3, 3), 0.7) - 0.8 * mean)
