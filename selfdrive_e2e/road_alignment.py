"""How the camera moved between two model frames, by direct alignment of the road's plane.

A motion is seven numbers, in the calibrated axes halfway between the frames: the turn (roll, pitch, yaw), the direction
of travel (y / x, z / x), the road's bank, and the logarithm of the distance travelled over the camera's height. The
road is taken to be parallel to the direction of travel.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera, Homography, rotation_from_euler

Motion = NDArray[np.float64]
Floats = NDArray[np.float32]

DIRECTION, LOG_ADVANCE = slice(3, 5), 6

_MAX_FOCAL_PX = 600.0  # sharper frames are halved first: the sizes below suit about 450
_CELL_WIDTH_PX, _CELL_HEIGHT_PX = 16, 8
_MIN_DEPRESSION = 0.02  # nearer the horizon, the road is seldom flat or in view
_MAX_SIDEWAYS_HEIGHTS = 1.8  # further out are kerbs and other lanes' traffic
_SHARP_BLURS, _COARSE_BLURS = 1, 3
_MIN_CORRELATION = 0.6
_NOISE_LEVELS = 0.3
_MISMATCH = 0.02  # of a cell's variance: the past frame shows the same road less sharply
_MIN_CELLS = 20
_MIN_GAIN_OVER_REST = 1.2  # in squared error
_MAX_SURPRISE, _MAX_REMAINING_DOUBT = 3.0, 0.6  # in deviations of the guess

# Every second pixel of every second row of a cell, staggered.
_ROWS, _COLUMNS = (grid.ravel() for grid in np.mgrid[0:_CELL_HEIGHT_PX:2, 0:_CELL_WIDTH_PX:2])
_COLUMNS = _COLUMNS + _ROWS // 2 % 2
# Takes a cell's level and slope out of it. Headlights, vignetting and glare travel with the camera, and are smooth.
_SHADING = np.column_stack([np.ones_like(_ROWS), _ROWS, _COLUMNS])
_DETAIL = (np.eye(len(_ROWS)) - _SHADING @ np.linalg.pinv(_SHADING)).astype(np.float32)


@dataclass(frozen=True)
class Alignment:
    motion: Motion
    std: Motion


def align_road(
    camera: Camera, present: NDArray[np.uint8], past: NDArray[np.uint8], guess: Motion, guess_std: Motion
) -> Alignment | None:
    """Frames are the four luma planes of a packed model frame. None if they show too little road that moves as one."""
    camera, (now, before) = _unpacked(camera, np.stack([present, past]))
    cells = _Cells(camera, guess)
    if len(cells) < _MIN_CELLS:
        return None
    sharp = _blurred(now, _SHARP_BLURS), _blurred(before, _SHARP_BLURS)
    coarse = _blurred(sharp[0], _COARSE_BLURS), _blurred(sharp[1], _COARSE_BLURS)

    # The fit is of the departure from the guess, in the guess's deviations, so its prior is the identity.
    departure, prior = np.zeros(len(guess)), np.eye(len(guess))
    for (now, before), least_correlation, iterations in ((coarse, 0.0, 3), (sharp, _MIN_CORRELATION, 4)):
        generators = _generators(guess + departure * guess_std, guess_std)
        wanted, slopes = cells.detail(now), cells.slopes(now, generators)
        curvatures = slopes @ slopes.swapaxes(1, 2)
        for iteration in range(iterations):
            past_from_present = _past_from_present(guess + departure * guess_std)
            errors, gains, weights = _compare(wanted, cells.detail(before, past_from_present), least_correlation)
            if least_correlation and iteration == iterations - 2:
                # Noise has slopes too, which would pass for evidence. Only what both frames show survives this product.
                past_slopes = cells.slopes(before, generators, past_from_present) * gains[:, None, None]
                curvatures = slopes @ past_slopes.swapaxes(1, 2)
            pulls = (slopes @ errors[..., None])[..., 0] * weights[:, None]
            covariance = np.linalg.inv(_positive_part(np.einsum("c,cij->ij", weights, curvatures)) + prior)
            departure -= covariance @ (pulls.sum(axis=0) + departure)
            if not np.abs(departure).max() <= _MAX_SURPRISE:
                return None
    # To the fit's own covariance, add how far the cells disagree with one another.
    std = np.sqrt(np.diag(covariance + covariance @ (pulls.T @ pulls + prior) @ covariance))
    # Some cells of unrelated pictures match by chance, but they narrow nothing down.
    if np.count_nonzero(weights) < _MIN_CELLS or std[DIRECTION].max() > _MAX_REMAINING_DOUBT:
        return None
    # Lane lines and tyre marks look the same after any advance, so a still picture fits too, only worse than at rest.
    resting_errors = _compare(wanted, cells.detail(before), 0.0)[0]
    if weights @ (resting_errors**2).sum(axis=1) <= _MIN_GAIN_OVER_REST * (weights @ (errors**2).sum(axis=1)):
        return None
    return Alignment(guess + departure * guess_std, std * guess_std)


class _Cells:
    """Patches of the present frame where the road should be. Arrays are (cells, samples)."""

    def __init__(self, camera: Camera, guess: Motion) -> None:
        top, left = np.mgrid[
            camera.height - _CELL_HEIGHT_PX - 1 : 0 : -_CELL_HEIGHT_PX,
            1 : camera.width - _CELL_WIDTH_PX - 1 : _CELL_WIDTH_PX,
        ]
        right = (left + _CELL_WIDTH_PX / 2 - camera.cx) / camera.focal_px - guess[DIRECTION][0]
        down = (top + _CELL_HEIGHT_PX / 2 - camera.cy) / camera.focal_px - guess[DIRECTION][1]
        road = (down > _MIN_DEPRESSION) & (np.abs(right) < _MAX_SIDEWAYS_HEIGHTS * down + _MIN_DEPRESSION)
        x, y = left[road, None] + _COLUMNS, top[road, None] + _ROWS
        self._camera, self._indices = camera, y * camera.width + x
        rays = [np.ones(x.shape), (x - camera.cx) / camera.focal_px, (y - camera.cy) / camera.focal_px]
        self._rays = np.stack(rays, axis=1).astype(np.float32)  # (cells, 3, samples)

    def __len__(self) -> int:
        return len(self._indices)

    def detail(self, image: Floats, image_from_present: Homography | None = None) -> Floats:
        return self._levels(image, image_from_present, 0, 0) @ _DETAIL

    def slopes(self, image: Floats, generators: Floats, image_from_present: Homography | None = None) -> Floats:
        """How `detail` changes with each part of the motion: (cells, 7, samples)."""
        across, down = (
            (self._levels(image, image_from_present, x, y) - self._levels(image, image_from_present, -x, -y))
            * (self._camera.focal_px / 2)
            for x, y in ((1, 0), (0, 1))
        )
        by_ray = np.stack([-across * self._rays[:, 1] - down * self._rays[:, 2], across, down], axis=1)
        by_homography = (by_ray[:, :, None] * self._rays[:, None]).reshape(len(self), 9, -1)
        return generators @ by_homography @ _DETAIL

    def _levels(self, image: Floats, image_from_present: Homography | None, right_px: int, down_px: int) -> Floats:
        camera = self._camera
        if image_from_present is None:
            return image.take(self._indices + (down_px * camera.width + right_px))
        shift = np.eye(3)
        shift[1:, 0] = right_px / camera.focal_px, down_px / camera.focal_px
        pixels = (camera.intrinsics @ VIEW_FROM_DEVICE @ image_from_present @ shift).astype(np.float32) @ self._rays
        depth = np.maximum(pixels[:, 2], 1e-3)
        return _bilinear(image, pixels[:, 0] / depth, pixels[:, 1] / depth)


def _compare(wanted: Floats, found: Floats, least_correlation: float) -> tuple[Floats, Floats, Floats]:
    """Each cell's errors once its contrast is matched, the gain that matches it, and its weight.

    A vehicle, the bonnet or a raindrop does not move with the road, so its cell correlates poorly and counts little.
    """
    wanted_power, found_power = (wanted**2).mean(axis=1) + 0.01, (found**2).mean(axis=1) + 0.01
    gains = np.sqrt(wanted_power / found_power)
    correlations = (wanted * found).mean(axis=1) * gains / wanted_power
    errors = found * gains[:, None] - wanted
    trust = np.maximum(correlations - least_correlation, 0) / (1 - least_correlation)
    variances = (errors**2).mean(axis=1) + _NOISE_LEVELS**2 + _MISMATCH * wanted_power
    return errors, gains, trust / variances / 8  # neighbouring samples share their errors


def _past_from_present(motion: Motion) -> Homography:
    """Between rays to the same point of the road. Over any leading axes: (..., 7) -> (..., 3, 3)."""
    right, down, bank, log_advance = np.moveaxis(motion[..., 3:], -1, 0)
    one = np.ones_like(right)
    travel, normal = np.stack([one, right, down], -1), np.stack([-down - bank * right, bank, one], -1)
    advance = np.exp(log_advance) / np.sqrt((travel**2).sum(-1) * (normal**2).sum(-1))
    half_turn = rotation_from_euler(motion[..., :3] / 2)
    return half_turn @ (np.eye(3) + advance[..., None, None] * travel[..., None] * normal[..., None, :]) @ half_turn


def _generators(motion: Motion, units: Motion) -> Floats:
    """How one unit of each part of the motion moves the present frame's rays: (7, 9)."""
    step = 1e-4
    homographies = _past_from_present(np.vstack([motion, motion + step * np.diag(units)]))
    change = np.linalg.inv(homographies[0]) @ (homographies[1:] - homographies[0]) / step
    return change.reshape(len(motion), 9).astype(np.float32)


def _positive_part(matrix: NDArray[np.floating]) -> NDArray[np.float64]:
    values, vectors = np.linalg.eigh((matrix + matrix.T).astype(np.float64) / 2)
    return vectors * np.maximum(values, 0) @ vectors.T


def _unpacked(camera: Camera, packed: NDArray[np.uint8]) -> tuple[Camera, Floats]:
    """Pictures from (pictures, 4, H/2, W/2), and the camera that they then belong to."""
    if camera.focal_px > _MAX_FOCAL_PX:
        centre = (camera.cx - 0.5) / 2, (camera.cy - 0.5) / 2
        return Camera(camera.width // 2, camera.height // 2, camera.focal_px / 2, *centre), packed.mean(1, np.float32)
    pictures = np.empty((len(packed), camera.height, camera.width), np.float32)
    for plane, (row, column) in enumerate(((0, 0), (1, 0), (0, 1), (1, 1))):
        pictures[:, row::2, column::2] = packed[:, plane]
    return camera, pictures


def _blurred(image: Floats, passes: int) -> Floats:
    """A [1, 2, 1] filter along both axes. Rows wrap around at the sides, which spoils only the outermost pixels."""
    flat = image.ravel().copy()
    for stride in (1, image.shape[1]) * passes:
        pairs = flat[stride:] + flat[:-stride]
        np.add(pairs[stride:], pairs[:-stride], out=flat[stride:-stride])
        flat[stride:-stride] *= 0.25
    return flat.reshape(image.shape)


def _bilinear(image: Floats, x: Floats, y: Floats) -> Floats:
    height, width = image.shape
    x, y = x.clip(0, width - 1.01), y.clip(0, height - 1.01)
    left, top = np.floor(x), np.floor(y)
    index, x, y = (top * width + left).astype(np.intp), x - left, y - top
    flat = image.ravel()
    upper, lower = flat.take(index), flat[width:].take(index)
    upper += (flat[1:].take(index) - upper) * x
    lower += (flat[width + 1 :].take(index) - lower) * x
    return upper + (lower - upper) * y
