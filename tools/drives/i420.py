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
