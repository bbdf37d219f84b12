"""The detector's file: the user's own, or DETR, fetched and converted the first time that it is needed."""

import os
from contextlib import suppress
from pathlib import Path

from selfdrive_e2e.backends.engine_cache import default_folder
from selfdrive_e2e.drives.labelling.detector import load_detector
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.video import Warn

VARIABLE = "SELFDRIVE_E2E_DETECTOR"
DETR_FILE = "detr-resnet-50.v1.onnx"  # raise the version when the graph is built another way


def detector_path(choice: str | None, say: Warn, folder: Path | None = None) -> Path | None:
    """A checked ONNX file, for `detr`, `none` or a path. DETR is kept in `folder`, or else in the user's cache.

    If nobody asked for it by name and it cannot be had, this warns and gives None.
    """
    choice = choice or os.environ.get(VARIABLE)
    if choice == "none":
        return None
    if choice and choice != "detr":
        load_detector(path := Path(choice).absolute())
        return path
    try:
        return _cached_detr(folder or default_folder().with_name("detectors"), say)
    except ModuleNotFoundError as error:
        reason = f'the detector needs {error.name}. In the source folder, run: pip install ".[labels]"'
    except InputError as error:
        reason = str(error)
    except OSError as error:
        reason = f"the detector cannot be stored in {error.filename}: {error.strerror}"
    if choice:
        raise InputError(reason)
    say(f"warning: leads are left unknown, and moving vehicles get wrong depth: {reason}")
    say("Run the same command again once the detector can be had, and it adds them")
    return None


def _cached_detr(folder: Path, say: Warn) -> Path:
    path = folder / DETR_FILE
    with suppress(InputError):  # it is not there yet, or damaged
        load_detector(path)
        return path
    from selfdrive_e2e.export.detr import DETR, write_detr

    say(f"Fetching the detector {DETR} (167 MB) and converting it to {path}; this is done once")
    write_detr(path)
    load_detector(path)
    return path
