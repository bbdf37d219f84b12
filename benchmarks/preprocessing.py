"""Our preprocessing of both cameras against OpenCV's."""

from functools import partial

import numpy as np

from selfdrive_e2e.benchmarks.frame_pool import CALIBRATION, FramePool, cameras, nv12_planes
from selfdrive_e2e.benchmarks.opencv_warp import OpenCvWarper
from selfdrive_e2e.benchmarks.race import race
from selfdrive_e2e.frames import Plane
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.preprocess import Warper


class OpenCvPreprocessor:
    """Both cameras through OpenCV. `packed` holds the last result, narrow then wide."""

    def __init__(self, manifest: Manifest, shrink_first: bool = False) -> None:
        models = (manifest.narrow_camera, manifest.wide_camera)
        self.packed = [np.empty((6, model.height // 2, model.width // 2), np.uint8) for model in models]
        self._warpers = [
            OpenCvWarper(camera, model, CALIBRATION.device_from_calib, shrink_first)
            for camera, model in zip(cameras(), models, strict=True)
        ]

    def run(self, pool: FramePool) -> None:
        for warper, buffer, out in zip(self._warpers, pool.next_buffers(), self.packed, strict=True):
            warper.warp(*nv12_planes(buffer), out)


def measure_preprocessing(manifest: Manifest, pool: FramePool, turns: int) -> dict[str, float]:
    narrow, wide = Warper(manifest.narrow_camera), Warper(manifest.wide_camera)
    packed = [np.empty(warper.shape, np.uint8) for warper in (narrow, wide)]
    device_from_calib = CALIBRATION.device_from_calib

    def ours() -> None:
        frames = pool.next_frames(0)
        narrow.warp(frames.narrow, device_from_calib, packed[0])
        wide.warp(frames.wide or frames.narrow, device_from_calib, packed[1])

    peer, soft_peer = OpenCvPreprocessor(manifest), OpenCvPreprocessor(manifest, shrink_first=True)
    times_ms = race({"ours": ours, "peer": partial(peer.run, pool), "soft": partial(soft_peer.run, pool)}, turns)
    difference = _difference(packed, peer.packed)
    return {
        "preprocess_ms": times_ms["ours"],
        "opencv_ms": times_ms["peer"],
        "preprocess_speedup": times_ms["peer"] / times_ms["ours"],
        "preprocess_max_difference": int(difference.max()),
        "preprocess_mean_difference": float(difference.mean()),
        "opencv_shrink_first_ms": times_ms["soft"],
        "opencv_shrink_first_max_difference": int(_difference(packed, soft_peer.packed).max()),
    }


def _difference(first: list[Plane], second: list[Plane]) -> Plane:
    a, b = np.concatenate(first, axis=None), np.concatenate(second, axis=None)
    difference: Plane = np.maximum(a, b) - np.minimum(a, b)
    return difference
