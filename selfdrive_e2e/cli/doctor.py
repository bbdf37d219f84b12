"""`selfdrive-e2e doctor`: can this machine run the policy, correctly and in time, from these cameras?"""

import argparse
import importlib
import platform
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e import __version__
from selfdrive_e2e.cli.backend_options import CPU_BACKENDS, add_backend_arguments, open_backend
from selfdrive_e2e.cli.camera_options import add_camera_arguments, open_cameras
from selfdrive_e2e.cli.target_checks import Skipped, Warned, check_cameras, check_latency, check_parity
from selfdrive_e2e.errors import InputError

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
    parser.add_argument("--openpilot", type=Path, metavar="DIR", help="check this checkout's release, and use its msgq")
    zmq = parser.add_argument_group("with --transport zmq").add_mutually_exclusive_group()
    zmq.add_argument("--peer", metavar="HOST", help="the host that sends frames (default: 127.0.0.1)")
    zmq.add_argument("--ipc-dir", type=Path, metavar="DIR", help="use Unix sockets in this folder, not TCP")
    add_camera_arguments(parser)
    add_backend_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if (args.peer or args.ipc_dir or args.hevc) and args.transport != "zmq":
        raise InputError("--peer, --ipc-dir and --hevc need --transport zmq")
    if args.ipc_dir and not args.ipc_dir.is_dir():
        raise InputError(f"--ipc-dir {args.ipc_dir} is not a folder")
    target = _Target(args)
    checks: dict[str, Callable[[], str]] = {
        "selfdrive-e2e": lambda: f"{__version__}, Python {platform.python_version()}, {platform.platform()}",
        **({"openpilot": partial(_openpilot, args.openpilot)} if args.openpilot else {}),  # before msgq is imported
        **{name: partial(_module_version, module) for name, module in _MODULES.items()},
        **({"msgq": partial(_module_version, "msgq")} if platform.system() == "Linux" else {}),
        "torch": lambda: _installed("torch") or "not installed; only train, export and bench need it",
        "providers": _providers,
        "SIMD": _simd,
        "bundle": target.load_bundle,
        "backend": target.open_backend,
        "parity": lambda: check_parity(*target.opened()),
        "step": lambda: check_latency(*target.opened(), on_cpu=args.backend in CPU_BACKENDS),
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

    def load_bundle(self) -> str:
        from selfdrive_e2e.bundle import load_bundle

        self._bundle = load_bundle(self._args.model)
        path, manifest, camera = self._bundle.path, self._bundle.manifest, self._bundle.manifest.narrow_camera
        graph = f"{camera.width}x{camera.height}, {manifest.precision}, sha256 {manifest.sha256[:12]}"
        return f"{path} ({graph}). Trained on: {manifest.trained_on}"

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

            endpoints = Endpoints(peer=args.peer or LOOPBACK, ipc_dir=args.ipc_dir)
        rate_hz = self._bundle.manifest.rate_hz
        with ExitStack() as stack:
            return check_cameras(open_cameras(args, stack, endpoints, rate_hz=rate_hz), rate_hz)


def _openpilot(root: Path) -> str:
    from selfdrive_e2e.firmware_shims.checkout import load_msgq, release_of

    release = release_of(root)
    load_msgq(root)
    return f"{release.version} in {root}"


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
        from selfdrive_e2e.backends.onnx_runtime_gpu import INSTALL_PROVIDERS

        raise Warned(f"{found}; onnxruntime and onnxruntime-gpu have overwritten each other. Run: {INSTALL_PROVIDERS}")
    return found


def _simd() -> str:
    from selfdrive_e2e.preprocess import simd_path

    if (path := simd_path()) == "scalar":
        raise Warned("scalar: this CPU has neither AVX2 nor NEON, so preprocessing is slower")
    return path
