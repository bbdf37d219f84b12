"""KITTI's text files: rows of numbers, each of which may start with a label such as "P0:"."""

from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.series import Floats
from selfdrive_e2e.recordings.spreadsheet import decoded

_MAX_BYTES = 16 << 20


def read_lines(path: Path) -> list[str]:
    """Those that are not blank."""
    if not path.is_file():
        raise InputError(f"{path} is missing")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is larger than the {_MAX_BYTES >> 20} MiB that a KITTI text file may be")
    return [line.strip() for line in decoded(path.read_bytes()).splitlines() if line.strip()]


def read_numbers(path: Path, columns: int, rows: int | None = None) -> Floats:
    return _numbers(read_lines(path)[:rows], columns, str(path))


def read_labelled(path: Path, label: str, count: int) -> Floats | None:
    """The numbers after "`label`:", if the file has that line."""
    lines = [line for line in read_lines(path) if line.partition(":")[0].strip().casefold() == label.casefold()]
    return _numbers(lines[:1], count, f"{label} of {path}").ravel() if lines else None


def camera_of(projection: Floats, size: tuple[int, int], path: Path) -> Camera:
    """From the 3x4 matrix of a rectified camera."""
    focal_px, cx, cy = (float(projection[place]) for place in ((0, 0), (0, 2), (1, 2)))
    if focal_px <= 0:
        raise InputError(f"{path} gives no focal length")
    if not (0 < cx < size[0] and 0 < cy < size[1]):
        raise InputError(f"{path} puts the principal point outside the {size[0]}x{size[1]} images: were they resized?")
    return Camera(*size, focal_px, cx, cy)


def _numbers(lines: list[str], columns: int, name: str) -> Floats:
    try:
        values = np.array([line.rpartition(":")[2].replace(",", " ").split() for line in lines], np.float64)
    except ValueError:
        values = np.empty(0)
    if values.shape[1:] != (columns,) or not np.isfinite(values).all():
        raise InputError(f"{name} must hold {columns} finite number{'s' * (columns > 1)} a line")
    return values
