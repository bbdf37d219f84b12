"""Every measurement of `selfdrive-e2e bench`, in one run."""

import importlib.util
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import onnxruntime

from selfdrive_e2e.benchmarks import road_scene
from selfdrive_e2e.benchmarks.frame_pool import PAIR_SHAPE, FramePool, cache_bytes, cameras, nv12_planes
from selfdrive_e2e.benchmarks.preprocessing import measure_preprocessing
from selfdrive_e2e.benchmarks.targets import TARGETS
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Plane
from selfdrive_e2e.preprocess import simd_path

FORMAT_VERSION = 1
DEFAULT_CHECKPOINT = Path("checkpoints", "small", "policy.safetensors")


class _Unavailable(Exception):
    """This installation cannot take a measurement. The text says why."""


def run_suite(bundle: Bundle, checkpoint: Path | None, turns: int = 20, steps: int = 2000) -> dict[str, Any]:
    """The figures by name. A target that could not be measured is None, and `skipped` holds the reason."""
    cv2.setNumThreads(1)
    pair = _draw_pair()
    pool = FramePool(pair, bundle.manifest)
    figures: dict[str, float] = {}
    skipped: dict[str, str] = {}
    try:
        figures |= _against_plain_step(bundle, checkpoint, pool, turns)
    except _Unavailable as reason:
        skipped["step_speedup"] = str(reason)
    figures |= measure_preprocessing(bundle.manifest, pool, turns)
    pool_mb = pool.nbytes / 1e6
    del pool  # the next process makes its own

    if sys.platform == "linux":
        from selfdrive_e2e.benchmarks.daemon_latency import measure_daemon

        figures |= measure_daemon(bundle.path, pair, steps)
    else:
        skipped |= dict.fromkeys(("overhead_ms", "step_p99_ms", "rss_mb"), "msgq needs Linux")

    return {
        "format_version": FORMAT_VERSION,
        **dict.fromkeys(TARGETS),
        **{name: round(value, 4) for name, value in figures.items()},
        "met": {name: target.is_met(figures[name]) for name, target in TARGETS.items() if name in figures},
        "skipped": skipped,
        "setup": {
            "cpu": _cpu_name(),
            "simd": simd_path(),
            "cache_mb": round(cache_bytes() / 1e6, 1),
            "pool_mb": round(pool_mb, 1),
            "content": road_scene.CONTENT,
            "steps": steps,
            "model_sha256": bundle.manifest.sha256,
            "opencv": cv2.__version__,
            "onnxruntime": onnxruntime.__version__,
            "torch": metadata.version("torch") if "step_speedup" in figures else None,
        },
    }


def _draw_pair() -> Plane:
    pair = np.zeros(PAIR_SHAPE, np.uint8)
    for buffer, camera in zip(pair, cameras(), strict=True):
        y, uv = nv12_planes(buffer)
        y[:], uv[:] = road_scene.draw_road(camera)
    return pair


def _against_plain_step(bundle: Bundle, checkpoint: Path | None, pool: FramePool, turns: int) -> dict[str, float]:
    """A checkpoint that the user named has to work. The default one is used only if it does."""
    if missing := [name for name in ("torch", "safetensors") if importlib.util.find_spec(name) is None]:
        raise _Unavailable(f"the baseline needs {' and '.join(missing)}, from the `train` extra")
    if checkpoint is None and not DEFAULT_CHECKPOINT.is_file():
        raise _Unavailable(f"there is no {DEFAULT_CHECKPOINT} here; name the bundle's weights with --checkpoint")
    from selfdrive_e2e.benchmarks.plain_step import load_same_weights, measure_step

    try:
        policy = load_same_weights(checkpoint or DEFAULT_CHECKPOINT, bundle)
    except InputError as error:
        if checkpoint is not None:
            raise
        raise _Unavailable(f"{error}; name the bundle's weights with --checkpoint") from error
    return measure_step(bundle, policy, pool, turns)


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.is_file() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
