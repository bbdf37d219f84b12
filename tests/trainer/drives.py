"""Small drives whose pictures determine some of their labels, so that training has something to find."""

import numpy as np

from selfdrive_e2e.drives.drive import FUTURE_TIMES_S, LABEL_SHAPES, open_drive, write_drive
from selfdrive_e2e.geometry import Camera

CAMERAS = (Camera(64, 32, 113.75, 31.5, 5.5), Camera(64, 32, 56.875, 31.5, 18.5))


def drive_arrays(seed=0, clips=4, clip_frames=12, rate_hz=5.0, cameras=CAMERAS):
    """Each clip shows one bright vertical bar, on the side that the road curves to. Speed numbers the frames."""
    rng, frames = np.random.default_rng(seed), clips * clip_frames
    side = np.repeat(np.resize([-1.0, 1.0], clips), clip_frames)
    arrays = {name: rng.normal(0, 0.01, (frames, *shape)).astype(np.float32) for name, shape in LABEL_SHAPES.items()}
    for name, camera in zip(("narrow", "wide"), cameras, strict=True):
        pictures = rng.integers(100, 140, (frames, camera.height * 3 // 2, camera.width), np.uint8)
        bar = np.abs(np.linspace(-1, 1, camera.width) - 0.3 * side[:, None]) < 0.2
        pictures[:, : camera.height] = np.where(bar[:, None], 230, pictures[:, : camera.height] - 60)
        arrays[name] = pictures
    return arrays | {
        "clip": np.repeat(np.arange(clips), clip_frames),
        "time_s": np.tile(np.arange(clip_frames) / rate_hz, clips),
        "world_from_camera": np.tile(np.eye(4), (frames, 1, 1)),
        "calibration_rpy": np.zeros((frames, 3)),
        "speed_mps": 20 + np.arange(frames) / 64,
        "left_hand_traffic": np.zeros(frames, bool),
        "surface": rng.integers(0, 8, (frames, 2, cameras[0].height // 4, cameras[0].width // 4), np.uint8),
        "lane_line_probs": np.ones((frames, 4)),
        "lead_probs": np.ones((frames, 3)),
        "road_prob": np.ones(frames),
        "camera_height_m": np.full(frames, 1.3),
        "misalignment_rad": np.zeros((frames, 3)),
        "lane_change": np.zeros((frames, 4)),
        "impulse_side": np.zeros(frames),
        "future_curvature": 0.003 * side[:, None] * (1 + FUTURE_TIMES_S),
    }


def make_drive(path, seed=0, clips=4, clip_frames=12, rate_hz=5.0, cameras=CAMERAS, provenance=None, **changes):
    arrays = drive_arrays(seed, clips, clip_frames, rate_hz, cameras) | changes
    arrays = {name: array for name, array in arrays.items() if array is not None}
    write_drive(path, cameras=cameras, rate_hz=rate_hz, arrays=arrays, provenance=provenance or {"seed": seed})
    return open_drive(path)


def frame_numbers(speed_mps):
    return np.round((speed_mps - 20) * 64).astype(int)


def pack(i420):
    """The model's layout, written out from its definition."""
    height, width = i420.shape[0] * 2 // 3, i420.shape[1]
    y, (u, v) = i420[:height], i420[height:].reshape(2, height // 2, width // 2)
    return np.stack([y[0::2, 0::2], y[1::2, 0::2], y[0::2, 1::2], y[1::2, 1::2], u, v])


def luma(packed):
    y = np.empty((*packed.shape[:-3], 2 * packed.shape[-2], 2 * packed.shape[-1]), np.uint8)
    y[..., 0::2, 0::2], y[..., 1::2, 0::2], y[..., 0::2, 1::2], y[..., 1::2, 1::2] = np.moveaxis(packed, -3, 0)[:4]
    return y
