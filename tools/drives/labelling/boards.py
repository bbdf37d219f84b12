"""A vehicle as depth sees it: two upright boards, its end and its side, that meet at a corner.

A row holds its box's left, top, right and bottom and the corner's place between them, all as tangents, and then the
ranges of the left edge, the corner and the right edge.
"""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.geometry import Camera

NO_BOARDS = np.empty((0, 8))


def boards_of(boxes: Array, ranges_m: Array, sides: Array, length_m: float) -> Array:
    """`sides` is the part of each box that shows the vehicle's side, as a tangent, positive if on the right."""
    corners = np.where(sides > 0, boxes[:, 2], boxes[:, 0]) - sides
    return np.c_[boxes, corners, ranges_m + length_m * (sides < 0), ranges_m, ranges_m + length_m * (sides > 0)]


def turned(boards: Array, camera_from_narrow: Array) -> Array:
    """For the other camera. The two differ by a degree or so, which only shifts a box."""
    _, across, down = camera_from_narrow[:, 0] / camera_from_narrow[0, 0]
    return boards + np.array([across, down, across, down, across, 0, 0, 0])


def boards_inverse_depth(boards: Array, camera: Camera) -> Array:
    """(H, W), and zero where there is none."""
    inverse = np.zeros((camera.height, camera.width), np.float32)
    across = (np.arange(camera.width) - camera.cx) / camera.focal_px
    for board in boards:
        edges_px = board[:4] * camera.focal_px + (camera.cx, camera.cy) * 2
        left, top, right, bottom = np.maximum(np.round(edges_px).astype(int) + np.array([0, 0, 1, 1]), 0)
        covered = inverse[top:bottom, left:right]
        np.maximum(covered, np.interp(across[left:right], board[[0, 4, 2]], 1 / board[5:]), out=covered)
    return inverse
