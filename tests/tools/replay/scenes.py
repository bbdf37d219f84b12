"""A ray-cast street with a camera whose mounting is known, and files made from its pictures."""

from fractions import Fraction

import av
import cv2
import numpy as np

from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera, rotation_from_euler
from selfdrive_e2e.recordings.picture import Picture

CAMERA = Camera.centred(480, 270, 416.0)
HEIGHT_M = 1.3


def texture(seed, side=512):
    rng = np.random.default_rng(seed)
    layers = [cv2.resize(rng.normal(size=(n, n)), (side, side), interpolation=cv2.INTER_CUBIC) for n in (16, 48, 128)]
    return (sum(layers) / 1.7).astype(np.float32)


def tiled(pattern, a, b):
    """`pattern` repeated without end, at column `a` and row `b`. NumPy's `%` would take most of a picture's time."""
    period = len(pattern) - 1
    return cv2.remap(pattern, *(np.float32(c - period * np.floor(c / period)) for c in (a, b)), cv2.INTER_LINEAR)


def street(
    pitch_deg=0.0, yaw_deg=0.0, *, count=31, speed_mps=12.0, turn_dps=0.0, lines=True, bonnet=False, lorry=None, seed=0
):
    """Grey pictures at 10 Hz from a car that rocks on its springs between two walls.

    `lorry` is the velocity (forward, right) of a large textured box that starts ahead and to the right.
    """
    rng, pattern = np.random.default_rng(seed), texture(seed)
    u, v = np.meshgrid(np.arange(2 * CAMERA.width) / 2 - 0.25, np.arange(2 * CAMERA.height) / 2 - 0.25)
    device_rays = (np.dstack([u, v, np.ones_like(u)]) @ np.linalg.inv(CAMERA.intrinsics).T @ VIEW_FROM_DEVICE).astype(
        "f"
    )
    device_from_car = rotation_from_euler(np.radians([0, pitch_deg, yaw_deg]))

    def shade(a, b, per_m, distance_m):
        return tiled(pattern, a * per_m, b * per_m) / (1 + (distance_m / 40) ** 2)

    position = np.zeros(2)
    for index in range(count):
        time_s = index / 10
        heading = np.radians(turn_dps) * (time_s - count / 20)
        rocking = np.radians(rng.normal(0, [0.1, 0.15, 0.03])) * (speed_mps > 0)
        world_from_car = rotation_from_euler(rocking + np.array([0, 0, heading]))
        dx, dy, dz = np.moveaxis(device_rays @ np.float32(device_from_car @ world_from_car.T), 2, 0).copy()
        x0, y0 = map(float, position)
        to_ground = HEIGHT_M / np.maximum(dz, 1e-4)
        to_wall = np.where(dy > 0, 9 - y0, 12 + y0) / np.maximum(np.abs(dy), 1e-4)
        x, y = x0 + to_ground * dx, y0 + to_ground * dy
        image = 90 + 10 * shade(x, y, 12, to_ground)
        if lines:
            dashes = np.abs(y + 2) < 0.08
            dashes[dashes] = x[dashes] % 9 < 4
            image[(np.abs(y - 1.6) < 0.08) | (np.abs(y + 5.6) < 0.08) | dashes] = 220
        wall = 95 + 35 * shade(x0 + to_wall * dx, to_wall * dz + 20 * (dy > 0), 8, to_wall)
        image = np.where((to_wall < to_ground) | (dz <= 0), np.where(to_wall * dz < -7, 200, wall), image)
        if lorry is not None:
            to_lorry = (14 + lorry[0] * time_s - x0) / dx
            across, down = y0 + to_lorry * dy - 2 - lorry[1] * time_s, to_lorry * dz
            hit = (to_lorry > 0) & (across > 0) & (across < 4) & (down > -2.5) & (down < HEIGHT_M)
            image = np.where(hit, 128 + 50 * shade(across, down, 30, 0), image)
        image = cv2.resize(np.float32(image), (CAMERA.width, CAMERA.height), interpolation=cv2.INTER_AREA)
        if bonnet:
            image[-55:] = 100 + 45 * pattern[:55, : CAMERA.width]
        yield np.clip(image + rng.normal(0, 1.5, image.shape), 0, 255).astype(np.uint8)
        heading += np.radians(turn_dps) / 20
        position += speed_mps / 10 * np.array([np.cos(heading), np.sin(heading)])


def frames_of(pictures):
    for index, grey in enumerate(pictures):
        yield Picture.from_bgr(cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR)).seen_by(CAMERA, index, index * 100_000_000)


def numbered(count, size=(96, 64), start=0):
    """Flat BGR pictures whose brightness gives their number; see `number_of`."""
    return [np.full((size[1], size[0], 3), (20 + 5 * index) % 256, np.uint8) for index in range(start, start + count)]


def number_of(frame):
    level = frame.y.mean() if frame.full_range else (frame.y.mean() - 16) * 255 / 219
    return round((level - 20) / 5)


def write_video(path, images, *, fps=20, times_ms=None, codec="libx264", pix_fmt="yuv420p", prepare=None, **options):
    """`options` go to VideoFrame.reformat; `prepare(stream)` may set what is tagged on the stream."""
    with av.open(str(path), "w", format="hevc" if path.suffix == ".hevc" else None) as container:
        settings = {
            "libx264": {"crf": "8", "preset": "ultrafast"},
            "libx265": {"x265-params": "log-level=none:bframes=0:keyint=5:qp=8:pools=none", "preset": "ultrafast"},
        }
        stream = container.add_stream(codec, rate=Fraction(fps), options=settings.get(codec, {}))
        stream.codec_context.height, stream.codec_context.width = images[0].shape[:2]
        stream.codec_context.pix_fmt = pix_fmt
        if times_ms is not None:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        for index, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "bgr24").reformat(format=pix_fmt, **options)
            frame.pts = index if times_ms is None else times_ms[index]
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path
