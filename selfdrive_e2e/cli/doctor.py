"""`selfdrive-e2e doctor`: can this machine run the policy, correctly and in time, from these cameras?"""

import argparse
import importlib
import os
import platform
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e import __version__
from selfdrive_e2e.cli.backend_options import CPU_BACKENDS, add_backend_arguments, open_backend
from selfdrive_e2e.cli.camera_options import add_camera_arguments, open_cameras
from selfdrive_e2e.cli.daemon import RELEASE_HELP
from selfdrive_e2e.cli.target_checks import Skipped, Warned, check_cameras, check_core, check_latency, check_parity
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.device import CHECKOUT, on_comma_device
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE, Release, find_release
from selfdrive_e2e.firmware_shims.scheduling import MAX_CORE, MODELD_CORE

if TYPE_CHECKING:
    from selfdrive_e2e.backends import Backend
    from selfdrive_e2e.bundle import Bundle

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="the bundle to try (default: the shipped one)")
    parser.add_argument(
        "--transport", choices=("msgq", "zmq"), help="also listen to the cameras, as the daemon would; nothing is sent"
    )
    parser.add_argument(
        "--openpilot",
        type=Path,
        metavar="DIR",
        help=f"check this checkout, and use its msgq (default on a comma device: {CHECKOUT})",
    )
    parser.add_argument(
        "--realtime",
        type=int,
        metavar="CORE",
        help=f"time the loop on this core (default, as the launcher's: {MODELD_CORE} on a comma device, else the last)",
    )
    zmq = parser.add_argument_group("with --transport zmq")
    zmq.add_argument("--release", metavar="VERSION", help=RELEASE_HELP)
    place = zmq.add_mutually_exclusive_group()
    place.add_argument("--peer", metavar="HOST", help="the host that sends frames (default: 127.0.0.1)")
    place.add_argument("--ipc-dir", type=Path, metavar="DIR", help="use Unix sockets in this folder, not TCP")
    add_camera_arguments(parser)
    add_backend_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if (args.peer or args.ipc_dir or args.hevc or args.release) and args.transport != "zmq":
        raise InputError("--peer, --ipc-dir, --hevc and --release need --transport zmq")
    if args.ipc_dir and not args.ipc_dir.is_dir():
        raise InputError(f"--ipc-dir {args.ipc_dir} is not a folder")
    if args.openpilot is None and args.transport != "zmq" and on_comma_device() and CHECKOUT.exists():
        args.openpilot = CHECKOUT
    core, target = _core(args.realtime), _Target(args)
    checks: dict[str, Callable[[], str]] = {
        "selfdrive-e2e": lambda: f"{__version__}, Python {platform.python_version()}, {platform.platform()}",
        "core": partial(check_core, core),  # early: with a core offline, an older ONNX Runtime aborts on ARM
        **({"openpilot": target.join_openpilot} if args.openpilot else {}),  # before msgq is imported
        **{name: partial(_module_version, module) for name, module in _MODULES.items()},
        **({"msgq": partial(_module_version, "msgq")} if platform.system() == "Linux" else {}),
        "torch": lambda: _installed("torch") or "not installed; only train, export and bench need it",
        "video": _video,
        "providers": _providers,
        "SIMD": _simd,
        "bundle": target.load_bundle,
        "control": target.control_status,
        "backend": target.open_backend,
        "parity": lambda: check_parity(*target.opened()),
        "step": lambda: check_latency(*target.opened(), on_cpu=args.backend in CPU_BACKENDS, core=core),
        "cameras": target.listen,
    }
    failed = False
    for name, check in checks.items():
        try:
            verdict, detail = "ok", check()
        except Skipped as reason:
            verdict, detail = "skip", str(reason)
        except Warned as reason:
            verdict, detail = "warn", str(reason)
        except (ImportError, InputError, OSError) as error:
            verdict, detail, failed = "FAIL", str(error), True
        print(f"{verdict:<5}{name:<15}{detail}", flush=True)
    return int(failed)


class _Target:
    """The checks that build on one another. One whose predecessor failed is skipped."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._bundle: Bundle | None = None
        self._backend: Backend | None = None
        self._release: Release = DEFAULT_RELEASE if args.release is None else find_release(args.release)

    def join_openpilot(self) -> str:
        from selfdrive_e2e.firmware_shims.checkout import load_msgq, release_of

        root = self._args.openpilot
        self._release = release_of(root)
        load_msgq(root)
        return f"{self._release.version} in {root}"

    def load_bundle(self) -> str:
        from selfdrive_e2e.bundle import load_bundle

        self._bundle = load_bundle(self._args.model)
        path, manifest, camera = self._bundle.path, self._bundle.manifest, self._bundle.manifest.narrow_camera
        graph = f"{camera.width}x{camera.height}, {manifest.precision}, sha256 {manifest.sha256[:12]}"
        return f"{path} ({graph}). Trained on: {manifest.trained_on}"

    def control_status(self) -> str:
        if self._bundle is None:
            raise Skipped("there is no bundle")
        if self._bundle.manifest.control_warning:
            raise Warned(self._bundle.manifest.control_status)
        return self._bundle.manifest.control_status

    def open_backend(self) -> str:
        if self._bundle is None:
            raise Skipped("there is no bundle")
        self._backend = open_backend(self._args, self._bundle, checked=False)  # parity is a check of its own
        if self._args.backend in CPU_BACKENDS:
            return f"{self._args.backend}, on one thread"
        from selfdrive_e2e.backends.cuda import Gpu

        return f"{self._args.backend}, on {Gpu().identity}"

    def opened(self) -> "tuple[Bundle, Backend]":
        if self._bundle is None or self._backend is None:
            raise Skipped("there is no back end")
        return self._bundle, self._backend

    def listen(self) -> str:
        args, endpoints = self._args, None
        if not (args.transport or args.webcam or args.focal_px or args.webcam_mode):
            raise Skipped("name them with --transport or --webcam")
        if self._bundle is None:
            raise Skipped("there is no bundle")
        if args.transport == "zmq":
            from selfdrive_e2e.firmware_shims.zmq_transport import LOOPBACK, Endpoints

            endpoints = Endpoints(peer=args.peer or LOOPBACK, ipc_dir=args.ipc_dir, release=self._release)
        rate_hz = self._bundle.manifest.rate_hz
        with ExitStack() as stack:
            return check_cameras(open_cameras(args, stack, endpoints, rate_hz=rate_hz, release=self._release), rate_hz)


def _core(asked: int | None) -> int | None:
    if asked is not None and (sys.platform != "linux" or not 0 <= asked <= MAX_CORE):
        raise InputError(f"--realtime needs Linux, and takes a core's number, from 0 to {MAX_CORE}")
    if asked is not None or sys.platform != "linux":
        return asked
    return MODELD_CORE if on_comma_device() else max(os.sched_getaffinity(0))


def _video() -> str:
    from selfdrive_e2e.cli.video_check import check_video

    return check_video()


def _module_version(name: str) -> str:
    """Importing proves that its shared libraries load, which a version on disk does not."""
    return str(getattr(importlib.import_module(name), "__version__", "imports"))


def _installed(distribution: str) -> str:
    """Its version, without importing it; empty if it is absent."""
    from importlib import metadata

    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return ""


def _providers() -> str:
    import onnxruntime

    others = [f"{name} {version}" for name in ("openvino", "tensorrt") if (version := _installed(name))]
    found = ", ".join([*onnxruntime.get_available_providers(), *others])
    if _installed("onnxruntime") and _installed("onnxruntime-gpu"):
        from selfdrive_e2e.backends.install_advice import for_providers

        raise Warned(f"{found}; onnxruntime and onnxruntime-gpu have overwritten each other. {for_providers()}")
    return found


def _simd() -> str:
    from selfdrive_e2e.preprocess import simd_path

    if (path := simd_path()) == "scalar":
        raise Warned("scalar: this CPU has neither AVX2 nor NEON, so preprocessing is slower")
    return path
