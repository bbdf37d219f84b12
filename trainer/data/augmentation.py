"""Random augmentations: how another camera, on another day, might have recorded the same four frames."""

import numpy as np

from selfdrive_e2e.csrc.augment import LOOK
from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Surface
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.geometry import Camera

CROP_SHARE = 0.2
CROP_WIDTH_DEG = (36.0, 70.0)
LONG_LENS_SHARE, LONG_LENS_DEG = 0.2, (15.0, 36.0)  # of the crops: these do not even fill the narrow view
CROP_ABOVE_OR_BELOW_DEG = (7.0, 22.0)
CROP_OFF_CENTRE_DEG = 3.0
GREY_SHARE = 0.15


def no_augmentations(count: int, cameras: Cameras) -> Array:
    """Augmentations that change nothing, shaped (count, camera, moment) with the present first."""
    augmentations = np.zeros((count, 2, 2), LOOK)
    augmentations["tone"] = np.arange(256)
    augmentations["chroma"] = np.eye(2, 3)
    augmentations["window"] = (0, 0, cameras[0].width, cameras[0].height)
    return augmentations


def random_augmentations(
    rng: np.random.Generator, count: int, cameras: Cameras, strength: Array | float = 1.0, *, long_lenses: bool = True
) -> Array:
    """Like `no_augmentations`, but random and never mirrored. A sample of strength 0 keeps nothing but its crop."""
    augmentations = no_augmentations(count, cameras)
    cropped = rng.random(count) < CROP_SHARE
    augmentations["window"][cropped] = _random_windows(rng, count, cameras, LONG_LENS_SHARE * long_lenses)[
        cropped, :, None
    ]
    # A crop stands for one camera that feeds both views, so there the views cannot differ.
    draw = _Draws(rng, np.broadcast_to(strength, count), cameras_differ=~cropped & (rng.random(count) < 0.4))
    augmentations["tone"] = _tone_curves(draw)
    colour = draw.sometimes(GREY_SHARE) == 0
    augmentations["chroma"] = _chroma_maps(draw) * colour[..., None, None]
    augmentations["sharpen"] = draw.sometimes(0.5) * np.clip(draw.normal(0.55) - 0.1, -1.0, 1.2)
    noise = draw.sometimes(0.5) * np.abs(draw.normal(3.0))
    augmentations["luma_noise"] = noise
    augmentations["chroma_noise"] = noise * colour * rng.uniform(0.0, 0.8, (count, 1, 1))
    augmentations["noise_seed"] = rng.integers(0, 1 << 32, augmentations.shape)
    augmentations["smudges"] = _smudges(draw, cameras[0])
    return augmentations


def hide_unseen_surface(surface: Array, augmentations: Array) -> None:
    """Mark as unknown each cell of `surface` (count, camera, rows, columns) whose centre was cropped away."""
    surface[unseen_cells(augmentations, surface.shape[2:], SURFACE_STRIDE_PX)] = Surface.UNKNOWN


def unseen_cells(augmentations: Array, shape: tuple[int, ...], cell_px: int) -> Array:
    """(count, camera, rows, columns): whether each cell's centre was cropped away."""
    left, top, right, bottom = np.moveaxis(augmentations["window"][:, :, 0, :, None], 2, 0)
    y, x = (np.arange(cells) * cell_px + cell_px // 2 for cells in shape)
    return np.asarray(((y < top) | (y >= bottom))[..., :, None] | ((x < left) | (x >= right))[..., None, :])


class _Draws:
    """Random numbers that broadcast to (count, camera, moment), mostly shared by a sample's four frames."""

    def __init__(self, rng: np.random.Generator, strength: Array, cameras_differ: Array) -> None:
        self.rng, self.count = rng, len(strength)
        self._strength = strength[:, None, None]
        self._camera_share = 0.6 * cameras_differ[:, None, None]

    def normal(self, deviation: float) -> Array:
        shared, own = self.rng.normal(size=(self.count, 1, 1)), self.rng.normal(size=(self.count, 2, 1))
        return np.asarray(deviation * self._strength * np.clip(shared + self._camera_share * own, -2.5, 2.5))

    def sometimes(self, share: float) -> Array:
        return np.asarray(self.rng.random((self.count, 1, 1)) < share * self._strength, np.float64)


def _tone_curves(draw: _Draws) -> Array:
    exposure_step = draw.sometimes(0.25) * draw.rng.normal(0.0, 0.03, (draw.count, 1, 2))  # auto-exposure at work
    gain, gamma, contrast, lift = (
        value[..., None].astype(np.float32)
        for value in (
            np.exp(draw.normal(0.18) + exposure_step),
            np.exp(draw.normal(0.22)),
            draw.normal(0.3),
            draw.sometimes(0.5) * (draw.normal(0.06) + 0.03),
        )
    )
    level = np.linspace(0.0, 1.0, 256, dtype=np.float32) ** gamma
    level += contrast * (level * level * (3 - 2 * level) - level)  # towards an S-curve, or away from it
    level = lift + (1 - lift) * gain * level
    return np.asarray(np.clip(level * 255 + 0.5, 0, 255), np.uint8)


def _chroma_maps(draw: _Draws) -> Array:
    saturation, hue_rad = np.minimum(np.exp(draw.normal(0.3)), 1.7), draw.normal(0.17)
    cos, sin = saturation * np.cos(hue_rad), saturation * np.sin(hue_rad)
    return np.stack([cos, -sin, draw.normal(3.5), sin, cos, draw.normal(3.5)], -1).reshape(draw.count, 2, 1, 2, 3)


def _smudges(draw: _Draws, camera: Camera) -> Array:
    """Dirt and drops on the glass: each camera has its own, and they stay put between the two moments."""
    width, height = camera.width, camera.height
    low, high = (0, 0, width / 80, width / 80, 10, 0.3), (width, height, width / 14, width / 18, 220, 1.0)
    smudges = draw.rng.uniform(low, high, (draw.count, 2, 1, *LOOK["smudges"].shape))
    smudges[..., 5] *= draw.sometimes(0.25)[..., None] * (draw.rng.random(smudges.shape[:-1]) < 0.6)
    return smudges


def _random_windows(rng: np.random.Generator, count: int, cameras: Cameras, long_lens_share: float) -> Array:
    """One rectangle of directions a sample, as (count, camera, [left, top, right, bottom]) in pixels."""
    long_lens = rng.random(count) < long_lens_share
    half_width = np.where(long_lens, rng.uniform(*LONG_LENS_DEG, count), rng.uniform(*CROP_WIDTH_DEG, count)) / 2
    centre = rng.uniform(-CROP_OFF_CENTRE_DEG, CROP_OFF_CENTRE_DEG, count)
    above, below = np.minimum(rng.uniform(*CROP_ABOVE_OR_BELOW_DEG, (2, count)), half_width * 1.2)
    slopes = np.tan(np.radians(np.stack([centre - half_width, -above, centre + half_width, below], -1)))
    windows = [
        np.clip(np.ceil(slopes * camera.focal_px + (camera.cx, camera.cy) * 2), 0, (camera.width, camera.height) * 2)
        for camera in cameras
    ]
    return np.stack(windows, 1)
