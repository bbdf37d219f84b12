"""The planes of a stored picture, and the part of it that its camera saw."""

import numpy as np

from selfdrive_e2e.drives.drive import Array


def planes_of(i420: Array) -> list[Array]:
    """Views of Y, U and V."""
    height, width = len(i420) * 2 // 3, i420.shape[1]
    return [i420[:height], *i420[height:].reshape(2, height // 2, width // 2)]


def joined(planes: list[Array]) -> Array:
    return np.concatenate([plane.ravel() for plane in planes]).reshape(-1, planes[0].shape[1])


def seen_box(i420: Array) -> tuple[int, int, int, int]:
    """Left, top, right and bottom, the last two exclusive. Outside it, luma is zero. A black picture is all seen."""
    luma = planes_of(i420)[0]
    columns, rows = luma.max(0) > 0, luma.max(1) > 0
    right, bottom = (len(seen) - int(seen[::-1].argmax()) for seen in (columns, rows))
    return int(columns.argmax()), int(rows.argmax()), right, bottom


def seen_as_in(pictures: Array, recorded: Array) -> Array:
    """`pictures` (..., H * 3 / 2, W), exactly black beyond the `seen_box` of each one's `recorded` picture."""
    result = np.empty(pictures.shape, np.uint8)
    for index in np.ndindex(pictures.shape[:-2]):
        box, sources = np.array(seen_box(recorded[index])), planes_of(pictures[index])
        for source, plane, step, black in zip(sources, planes_of(result[index]), (1, 2, 2), (0, 128, 128), strict=True):
            (left, top), (right, bottom) = box[:2] // step, -(-box[2:] // step)
            plane[:] = black
            plane[top:bottom, left:right] = source[top:bottom, left:right]
    return result
