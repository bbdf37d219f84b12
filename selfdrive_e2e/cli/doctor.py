"""`selfdrive-e2e doctor`: can this machine run the policy, and how fast?"""

import argparse
import importlib
import platform
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from selfdrive_e2e import __version__
from selfdrive_e2e.errors import InputError

_MODULES = {
    "numpy": "numpy",
    "onnxruntime": "onnxruntime",
    "pydantic": "pydantic",
    "pycapnp": "capnp",
    "pyzmq": "zmq",
    "av": "av",
    "opencv": "cv2",
    "zstandard": "zstandard",
}
_STEPS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="the bundle to try (default: the shipped one)")


def run(args: argparse.Namespace) -> int:
    checks: dict[str, Callable[[], str]] = {
        "selfdrive-e2e": lambda: f"{__version__}, Python {platform.python_version()}, {platform.platform()}",
        **{name: partial(_module_version, module) for name, module in _MODULES.items()},
        **({"msgq": partial(_module_version, "msgq")} if platform.system() == "Linux" else {}),
        "torch": _torch,
        "providers": _providers,
        "SIMD": _simd,
        "bundle": partial(_bundle, args.model),
        "step": partial(_step, args.model),
    }
    failed = False
    for name, check in checks.items():
        try:
            verdict, detail = "ok", check()
        except (ImportError, InputError, OSError) as error:
            verdict, detail, failed = "FAIL", str(error), True
        print(f"{verdict:<5}{name:<15}{detail}")
    return int(failed)


def _module_version(name: str) -> str:
    """Importing proves that its shared libraries load, which a version on disk does not."""
    return str(getattr(importlib.import_module(name), "__version__", "imports"))


def _torch() -> str:
    from importlib import metadata

    try:
        return metadata.version("torch")
    except metadata.PackageNotFoundError:
        return "not installed; only train, export and bench need it"


def _providers() -> str:
    import onnxruntime

    return f"{', '.join(onnxruntime.get_available_providers())} (the step uses the CPU)"


def _simd() -> str:
    from selfdrive_e2e.preprocess import simd_path

    return simd_path()


def _bundle(path: Path | None) -> str:
    from selfdrive_e2e.bundle import load_bundle

    bundle = load_bundle(path)
    manifest, camera = bundle.manifest, bundle.manifest.narrow_camera
    return f"{bundle.path} ({camera.width}x{camera.height}, {manifest.precision}, sha256 {manifest.sha256[:12]})"


def _step(path: Path | None) -> str:
    """Time the real step on two frames the size of a comma 3X's. They stay in cache; `bench` is the strict figure."""
    import numpy as np

    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.driver import Driver
    from selfdrive_e2e.frames import Frame, FramePair
    from selfdrive_e2e.geometry import Camera
    from selfdrive_e2e.vehicle import VehicleState

    driver = Driver(load_bundle(path))
    period_ms = 1000 / driver.manifest.rate_hz
    cameras = [Camera.centred(1928, 1208, focal_px) for focal_px in (2648.0, 567.0)]
    pixels = np.random.default_rng(0).integers(0, 256, 1928 * 1208 * 3 // 2, np.uint8)
    durations_ms = []
    for index in range(_STEPS):
        time_ns = round(index * period_ms * 1e6)
        frames = FramePair(*(Frame.from_nv12(pixels, camera, frame_id=index, time_ns=time_ns) for camera in cameras))
        start = time.perf_counter()
        prediction = driver.step(frames, VehicleState(speed_mps=20.0))
        durations_ms.append(1000 * (time.perf_counter() - start))
    if not prediction.valid:
        raise InputError(prediction.reason)
    median_ms = float(np.median(durations_ms))
    if median_ms > period_ms:
        raise InputError(f"{median_ms:.1f} ms is too slow for a frame every {period_ms:g} ms")
    return f"median {median_ms:.1f} ms, worst {max(durations_ms):.1f} ms; a frame comes every {period_ms:g} ms"
