"""What part of a picture travels with the car: the bonnet, and the black beyond the camera's own edges."""

from collections.abc import Mapping

import cv2
import numpy as np
from scipy.ndimage import uniform_filter1d

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.geometry import Camera

_MOVING_MPS = 4.0  # in slower traffic, other cars stay in place too
_CHUNK_FRAMES, _MAX_CHUNKS = 10, 8
_COLUMNS = 64
_HIGHEST_TAN = 0.08  # of a bonnet, below the horizon
_ROW_TAN = 0.003
_MIN_EDGE = 0.005  # relative change of brightness from row to row
_MIN_WIDTH = 0.5  # of what the camera sees


def fixed_pixels(arrays: Mapping[str, Array], name: str, camera: Camera) -> Array:
    """(H, W), in the drive's pictures `name`. They are compared 0.2 s apart, whatever its rate."""
    gaps_s = np.diff(arrays["time_s"])
    every = max(round(GAP_S / np.median(gaps_s[gaps_s > 0])), 1) if (gaps_s > 0).any() else 1
    lumas, speeds_mps = arrays[name][::every, : camera.height], arrays["speed_mps"][::every]
    return np.asarray(unfilmed(lumas) | (np.arange(camera.height)[:, None] >= bonnet_rows(lumas, speeds_mps, camera)))


def unfilmed(lumas: Array) -> Array:
    """(H, W): black in every frame."""
    return np.asarray(cv2.morphologyEx((lumas.max(axis=0) == 0).astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3))) > 0)


def bonnet_rows(lumas: Array, speeds_mps: Array, camera: Camera) -> Array:
    """For each column, the first row of the bonnet, or else the picture's height.

    On a moving car, only its outline is an edge that stays in place and runs across the whole road.
    """
    found = np.full(camera.width, float(camera.height))
    moving, top = np.flatnonzero(speeds_mps > _MOVING_MPS), max(int(camera.cy + _HIGHEST_TAN * camera.focal_px), 0)
    rows = int((camera.height - top) / camera.focal_px / _ROW_TAN)
    if len(moving) < _CHUNK_FRAMES or rows < 8:
        return found

    # The road's streaks point at the vanishing point, so along them only the bonnet makes an edge.
    size = (4 * _COLUMNS, rows)
    across = (np.arange(size[0]) + 0.5) * camera.width / size[0] - 0.5 - camera.cx
    down = top + (np.arange(rows)[:, None] + 0.5) * (camera.height - top) / rows - 0.5 - camera.cy
    columns_a_row = across / down * (camera.height - top) / rows * size[0] / camera.width

    def shrunk(picture: Array) -> Array:
        return np.asarray(cv2.resize(picture[top:].astype(np.float32), size, interpolation=cv2.INTER_AREA))

    def edge(chunk: Array) -> Array:
        levels = np.log(np.array([cv2.GaussianBlur(shrunk(lumas[frame]), (0, 0), 1) for frame in chunk]) + 10)
        radial = np.gradient(levels, axis=1) + columns_a_row * np.gradient(levels, axis=2)
        sharp = radial - uniform_filter1d(radial, 15, axis=1)  # a headlamp's beam fades slowly
        low, high = np.percentile(np.clip(sharp, np.minimum(radial, 0), np.maximum(radial, 0)), [25, 75], axis=0)
        return np.maximum(np.maximum(low, -high), 0)  # only what keeps its sign

    chunks = np.array_split(moving, max(len(moving) // _CHUNK_FRAMES, 1))  # over a longer time, the light changes
    filmed = cv2.dilate(shrunk(unfilmed(lumas)), np.ones((7, 7))) == 0
    strength = np.median([edge(chunk) for chunk in chunks[:: -(-len(chunks) // _MAX_CHUNKS)]], axis=0) * filmed
    strength, filmed = strength.reshape(rows, _COLUMNS, 4).mean(axis=2), filmed[:, ::4]
    while True:  # a dashboard's edge may be the stronger, so look again above each
        outline = _best_outline(np.minimum(strength, 4 * _MIN_EDGE))
        along = strength[outline, np.arange(_COLUMNS)]
        if (along > _MIN_EDGE).sum() < max(_MIN_WIDTH * filmed.any(axis=0).sum(), 1):
            return found
        strong = np.flatnonzero(along > _MIN_EDGE)
        curve = np.polynomial.Polynomial.fit(strong, outline[strong], min(2, len(strong) - 1))
        upper = curve((np.arange(camera.width) + 0.5) * _COLUMNS / camera.width - 0.5) - 1
        found = np.minimum(found, top + np.maximum(upper, 0) * (camera.height - top) / rows)
        strength[np.arange(rows)[:, None] > np.minimum(curve(np.arange(_COLUMNS)), outline) - 4] = 0


def _best_outline(strength: Array) -> Array:
    """A row for each column, by dynamic programming. It may climb one row a column, at a price."""
    total, choices = strength[:, 0], []
    for column in strength.T[1:]:
        padded = np.pad(total - _MIN_EDGE, 1, constant_values=-np.inf)
        options = np.stack([padded[:-2], total, padded[2:]])
        choices.append(options.argmax(axis=0) - 1)
        total = options.max(axis=0) + column
    outline = [int(total.argmax())]
    for choice in choices[::-1]:
        outline.append(outline[-1] + choice[outline[-1]])
    return np.array(outline[::-1])
