"""Every measurement of `selfdrive-e2e bench`, in one run."""

import importlib.util
import platform
import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np
import onnxruntime

from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.backends.open_vino import import_openvino
from selfdrive_e2e.benchmarks import other_checkout, road_scene
from selfdrive_e2e.benchmarks.backend_race import Standings, backend_speedup, measure_backends
from selfdrive_e2e.benchmarks.frame_pool import PAIR_SHAPE, FramePool, cache_bytes, cameras, nv12_planes
from selfdrive_e2e.benchmarks.preprocessing import measure_preprocessing
from selfdrive_e2e.benchmarks.race import one_core
from selfdrive_e2e.benchmarks.targets import targets_of
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Plane
from selfdrive_e2e.preprocess import simd_path

if TYPE_CHECKING:
    from selfdrive_e2e.trainer.models.policy import Policy

FORMAT_VERSION = 1
DEFAULT_CHECKPOINT = Path("checkpoints", "small", "policy.safetensors")


class _Unavailable(Exception):
    """This installation cannot take a measurement. The text says why."""


def run_suite(
    bundle: Bundle,
    checkpoint: Path | None,
    turns: int = 20,
    steps: int = 2000,
    backend: str = "cpu",
    baseline: Path | None = None,
) -> dict[str, Any]:
    """The figures by name. A target that could not be measured is None, and `skipped` holds the reason.

    `baseline` is another checkout's package, from `other_checkout.build`.
    """
    cv2.setNumThreads(1)
    pair = _draw_pair()
    pool = FramePool(pair, bundle.manifest)
    skipped: dict[str, str] = {}
    policy: Policy | str
    try:
        policy = _same_weights(bundle, checkpoint)
    except _Unavailable as reason:
        policy = skipped["step_speedup"] = str(reason)
    with one_core():
        figures, backends = _race_models(bundle, policy, backend, pool, turns)
        figures |= measure_preprocessing(bundle.manifest, pool, turns)
    setup = _setup(bundle, backend, pool, backends) | {"steps": steps, "baseline": baseline is not None}
    del pool  # the next process makes its own

    if sys.platform == "linux":
        from selfdrive_e2e.benchmarks.daemon_latency import measure_daemon, race_daemons

        figures |= measure_daemon(bundle.path, pair, steps, backend)
        if baseline:
            figures |= race_daemons(bundle.path, pair, steps, backend, baseline)
    else:
        skipped |= dict.fromkeys(targets_of(setup).keys() - figures.keys() - skipped.keys(), "msgq needs Linux")
    return _results(figures, skipped, backends, setup)


def run_preset(
    name: str, precision: str, backend: str = "cpu", turns: int = 5, baseline: Path | None = None
) -> dict[str, Any]:
    """The step and the back ends, for a size of model that need not have been trained: speed ignores the weights."""
    from selfdrive_e2e.benchmarks.plain_step import untrained

    cv2.setNumThreads(1)
    policy, bundle = untrained(name, precision)
    pool = FramePool(_draw_pair(), bundle.manifest)
    with one_core():
        figures, backends = _race_models(bundle, policy, backend, pool, turns)
    if baseline:
        theirs = other_checkout.bench(baseline, ["--preset", name, "--precision", precision, "--backend", backend])
        figures["speedup_over_baseline"] = theirs["step_ms"] / figures["step_ms"]
    setup = _setup(bundle, backend, pool, backends) | {"preset": name, "baseline": baseline is not None}
    return _results(figures, {}, backends, setup)


def _race_models(
    bundle: Bundle, policy: "Policy | str", backend: str, pool: FramePool, turns: int
) -> tuple[dict[str, float], Standings]:
    """`policy` has the bundle's weights, or is the reason why there is none."""
    ours = create_backend(backend, bundle)  # first, so that one that is missing is an error at once
    figures: dict[str, float] = {}
    if isinstance(policy, str):
        backends = measure_backends(bundle, policy, pool, turns)
    else:
        from selfdrive_e2e.benchmarks.plain_step import eager_peer, measure_step

        figures |= measure_step(bundle, policy, pool, turns, ours)
        backends = measure_backends(bundle, eager_peer(policy, bundle), pool, turns)
    if importlib.util.find_spec("onnx"):  # which counts the graph's arithmetic
        from selfdrive_e2e.benchmarks.peak import measure_peak

        figures |= measure_peak(bundle.model, backends[backend]["ms"], turns)
    return figures | {"backend_speedup": backend_speedup(backends)}, backends


def _results(
    figures: Mapping[str, float],
    skipped: Mapping[str, str],
    backends: Standings,
    setup: Mapping[str, object],
) -> dict[str, Any]:
    targets = targets_of(setup)
    return {
        "format_version": FORMAT_VERSION,
        **dict.fromkeys(targets),
        **{name: round(value, 4) for name, value in figures.items()},
        "met": {name: target.is_met(figures[name]) for name, target in targets.items() if name in figures},
        "skipped": skipped,
        "backends": backends,
        "setup": setup,
    }


def _setup(bundle: Bundle, backend: str, pool: FramePool, backends: Standings) -> dict[str, object]:
    return {
        "cpu": _cpu_info("model name") or platform.machine(),
        "vnni": "vnni" in _cpu_info("flags"),
        "simd": simd_path(),
        "cache_mb": round(cache_bytes() / 1e6, 1),
        "pool_mb": round(pool.nbytes / 1e6, 1),
        "content": road_scene.CONTENT,
        "model_sha256": bundle.manifest.sha256,
        "precision": bundle.manifest.precision,
        "backend": backend,
        "opencv": cv2.__version__,
        "onnxruntime": onnxruntime.__version__,
        "openvino": import_openvino().__version__ if "ms" in backends["openvino"] else None,
        "torch": metadata.version("torch") if "ms" in backends["pytorch_eager"] else None,
    }


def _draw_pair() -> Plane:
    pair = np.zeros(PAIR_SHAPE, np.uint8)
    for buffer, camera in zip(pair, cameras(), strict=True):
        y, uv = nv12_planes(buffer)
        y[:], uv[:] = road_scene.draw_road(camera)
    return pair


def _same_weights(bundle: Bundle, checkpoint: Path | None) -> "Policy":
    """A checkpoint that the user named has to work. The default one is used only if it does."""
    if missing := [name for name in ("torch", "safetensors") if importlib.util.find_spec(name) is None]:
        raise _Unavailable(f"the baseline needs {' and '.join(missing)}, from the `train` extra")
    if checkpoint is None and not DEFAULT_CHECKPOINT.is_file():
        raise _Unavailable(f"there is no {DEFAULT_CHECKPOINT} here; name the bundle's weights with --checkpoint")
    from selfdrive_e2e.benchmarks.plain_step import load_same_weights

    try:
        return load_same_weights(checkpoint or DEFAULT_CHECKPOINT, bundle)
    except InputError as error:
        if checkpoint is not None:
            raise
        raise _Unavailable(f"{error}; name the bundle's weights with --checkpoint") from error


def _cpu_info(field: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.is_file() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(field)), "")
