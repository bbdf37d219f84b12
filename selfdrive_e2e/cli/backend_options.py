"""The flags that choose a back end, shared by every command that runs the model on a target."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.errors import InputError

if TYPE_CHECKING:
    from selfdrive_e2e.backends import Backend
    from selfdrive_e2e.bundle import Bundle

CPU_BACKENDS = ("cpu", "openvino")
BACKENDS = (*CPU_BACKENDS, "ort-cuda", "ort-tensorrt", "tensorrt")


def add_backend_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("back end")
    group.add_argument(
        "--backend",
        type=str.lower,
        choices=BACKENDS,
        default="cpu",
        help="what runs the model: ONNX Runtime (cpu, the default) or OpenVINO on one core, or an NVIDIA GPU",
    )
    group.add_argument(
        "--engine-cache",
        type=Path,
        metavar="DIR",
        help="where TensorRT's engines are kept (default: ~/.cache/selfdrive-e2e/engines)",
    )


def open_backend(args: argparse.Namespace, bundle: "Bundle", *, checked: bool = True) -> "Backend":
    """The chosen back end, warmed up. One that is missing or wrong is an `InputError`: nothing stands in for it."""
    if args.engine_cache is not None and not args.backend.endswith("tensorrt"):
        raise InputError("--engine-cache needs --backend tensorrt or ort-tensorrt")
    from selfdrive_e2e.backends.factory import create_backend

    return create_backend(args.backend, bundle, args.engine_cache, checked=checked)
