"""The flags that choose a back end, shared by every command that runs the model on a target."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from selfdrive_e2e.backends import Backend
    from selfdrive_e2e.bundle import Bundle


def add_backend_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("back end")
    group.add_argument("--backend", choices=("cpu",), default="cpu", help="what runs the model (default: cpu)")
    group.add_argument("--engine-cache", type=Path, metavar="DIR", help="where TensorRT's engines are kept")


def open_backend(args: argparse.Namespace, bundle: "Bundle") -> "Backend":
    """The chosen back end, warmed up. One that is missing is an `InputError`: nothing stands in for it."""
    from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend

    return OnnxRuntimeBackend(bundle)
