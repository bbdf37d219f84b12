"""`--detector`: which model finds the vehicles in footage that has no log."""

import argparse
import os
import sys
from contextlib import suppress
from pathlib import Path

from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.errors import InputError

VARIABLE = "SELFDRIVE_E2E_DETECTOR"
DETR_FILE = "detr-resnet-50.v1.onnx"  # raise the version when the graph is built another way


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--detector",
        metavar="detr|none|ONNX",
        help=f"finds vehicles, for leads and depth (default: ${VARIABLE}, else detr if it can be had)",
    )


def detector_path(choice: str | None, folder: Path | None = None) -> Path | None:
    """A checked ONNX file. DETR is fetched once into `folder`, or the user's cache. If nobody asked for it and it
    cannot be had, this warns and gives None."""
    from selfdrive_e2e.drives.labelling.detector import load_detector
    from selfdrive_e2e.replay.terminal import printable

    choice = choice or os.environ.get(VARIABLE)
    if choice == "none":
        return None
    if choice and choice != "detr":
        load_detector(path := Path(choice).absolute())
        return path
    try:
        return _cached_detr(folder)
    except ModuleNotFoundError as error:
        reason = f'the detector needs {error.name}. In the source folder, run: pip install ".[labels]"'
    except InputError as error:
        reason = str(error)
    except OSError as error:
        reason = f"the detector cannot be stored in {error.filename}: {error.strerror}"
    if choice:
        raise InputError(reason)
    print(printable(f"warning: leads are left unlabelled, and vehicles get wrong depth: {reason}"), file=sys.stderr)
    return None


def _cached_detr(folder: Path | None) -> Path:
    from selfdrive_e2e.backends.engine_cache import default_folder
    from selfdrive_e2e.drives.labelling.detector import load_detector

    path = (folder or default_folder().with_name("detectors")) / DETR_FILE
    with suppress(InputError):  # it is not there yet, or damaged
        load_detector(path)
        return path
    require("onnx", "safetensors", "huggingface_hub")
    from selfdrive_e2e.export.detr import DETR, write_detr

    print(f"Fetching the detector {DETR} (167 MB) and converting it to {path}; this is done once", file=sys.stderr)
    write_detr(path)
    load_detector(path)
    return path
