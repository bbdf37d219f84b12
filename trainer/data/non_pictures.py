"""What a covered, blinded or broken camera gives. The model must learn that these hold no road."""

from collections.abc import Mapping

import numpy as np

from selfdrive_e2e.drives.drive import Array, Surface

_ABSENT = ("road_prob", "lane_line_probs", "lead_probs")
_STILL_TRUE = ("speed_mps", "left_hand_traffic", "visibility")  # whatever the cameras see


def non_picture_clip(rng: np.random.Generator, moments: int, width: int, height: int) -> Array:
    """I420 frames (camera, moment, H * 3 / 2, W): flat, a gradient or noise; grey or coloured; still or changing."""
    kind = rng.choice(["flat", "gradient", "noise"], p=[0.3, 0.15, 0.55])
    coloured = rng.random() < (0.25 if kind == "flat" else 0.5)
    level = rng.choice([0.0, 0.0, 16.0, 235.0, 255.0, *rng.uniform(0, 255, 3)])
    if kind != "flat":
        level = rng.choice([level, 128.0])
    means = (level, *(rng.uniform(40, 216, 2) if coloured and rng.random() < 0.5 else (128.0, 128.0)))
    spread = 0.0 if kind == "flat" else rng.choice([128.0, np.exp(rng.uniform(np.log(3), np.log(160)))])
    chroma_spread = spread * rng.uniform(0.1, 1.0) * coloured
    cell_px = 2 * width if kind != "noise" else int(rng.choice([1, 1, 1, 2, 3, 4, 8, 16, 32]))
    smooth = kind == "gradient" or rng.random() < 0.6
    distinct = (rng.choice([1, 2]), moments if kind == "noise" and rng.random() < 0.6 else 1)

    count, planes = int(np.prod(distinct)), []
    for mean, amplitude, shrink in zip(means, (spread, chroma_spread, chroma_spread), (1, 2, 2), strict=True):
        field = _field(rng, count, width // shrink, height // shrink, max(cell_px // shrink, 1), smooth)
        planes.append(np.clip(field * np.float32(amplitude) + np.float32(mean), 0, 255).reshape(count, -1))
    frames = np.concatenate(planes, 1).astype(np.uint8, order="C").reshape(*distinct, height * 3 // 2, width)
    return np.broadcast_to(frames, (2, moments, *frames.shape[2:]))


def label_as_non_pictures(labels: Mapping[str, Array], where: Array) -> None:
    """In place: no road, no lines and no leads, and nothing else is known."""
    for name, values in labels.items():
        if name not in _STILL_TRUE:
            values[where] = 0 if name in _ABSENT else Surface.UNKNOWN if name == "surface" else np.nan


def _field(rng: np.random.Generator, count: int, width: int, height: int, cell_px: int, smooth: bool) -> Array:
    """Values from -1 to 1 that are independent `cell_px` apart, in blocks or interpolated."""
    field = 2 * rng.random((count, (height - 1) // cell_px + 2, (width - 1) // cell_px + 2), np.float32) - 1
    if cell_px == 1:
        return field[:, :height, :width]
    for size in (width, height):
        cell, offset = np.divmod(np.arange(size), cell_px)
        weight = (smooth * offset / min(cell_px, size)).astype(np.float32)[:, None]
        field = field.swapaxes(1, 2)
        field = field[:, cell] * (1 - weight) + field[:, cell + 1] * weight
    return field
