"""Udacity's self-driving-car drives: frames in `center`, named by their time in nanoseconds, and a table beside it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.folders import children
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import ImageSequence, list_images
from selfdrive_e2e.recordings.motion import Motion, checked_motion
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.recordings.spreadsheet import decimal_marks, filled, number, read_rows
from selfdrive_e2e.recordings.video import Warn

CAMERA = "center"
_STAMP = re.compile(r"\d{19}")
_PREFERRED = ("steering.csv", "interpolated.csv")  # the first is as sampled; the second pads its start with zeros
_EXAMPLE = "final_example.csv"  # shows the form of a challenge entry, with random angles
_TIMES, _ANGLES = ("timestamp", "frame_id"), ("angle", "steering_angle")


def fits(folder: Path) -> bool:
    images = list_images(folder / CAMERA) if (folder / CAMERA).is_dir() else []
    return bool(images) and all(_STAMP.fullmatch(image.stem) for image in images)


def files(folder: Path) -> list[Path]:
    return [*list_images(folder / CAMERA), *filter(None, [_table(folder)])]


def open_drive(folder: Path, hints: Hints, warn: Warn) -> Clip:
    images = list_images(folder / CAMERA)
    first_ns = int(images[0].stem)
    times_s = np.array([(int(image.stem) - first_ns) / 1e9 for image in images])
    if (np.diff(times_s) <= 0).any():
        raise InputError(f"{folder / CAMERA} holds two images with the same time")
    if hints.fps:
        warn("--fps is ignored: it has its own timestamps")
    pictures, hints = ImageSequence(images, warn, times_s=times_s), replace(hints, fps=None)
    if hints.motion:
        return Clip(pictures, images, hints, warn)
    if (table := _table(folder)) is None:
        warn(f"{folder} has no table of steering: {' or '.join(_PREFERRED)}, or the challenge's true angles")
        return Clip(pictures, images, hints, warn)
    return Clip(pictures, [*images, table], hints, warn, _read_motion(table, first_ns, hints.motion_offset_s))


def _table(folder: Path) -> Path | None:
    tables = {path.name.lower(): path for path in children(folder) if path.suffix.lower() == ".csv" and path.is_file()}
    if preferred := next((tables[name] for name in _PREFERRED if name in tables), None):
        return preferred
    others = (path for name, path in tables.items() if name != _EXAMPLE)
    return next(filter(_has_angles, others), None)


def _has_angles(path: Path) -> bool:
    try:
        return _is_header(next(read_rows(path, _is_header), (0, []))[1])
    except InputError:  # such as another sensor's table, which may be far larger
        return False


def _is_header(cells: list[str]) -> bool:
    names = {cell.strip().lower() for cell in cells}
    return bool(names.intersection(_TIMES) and names.intersection(_ANGLES))


def _read_motion(path: Path, first_ns: int, offset_s: float) -> Motion:
    """Angles are the steering wheel's, in radians to the left, and speeds are in m/s."""
    (_, header), *rows = [*read_rows(path, _is_header)] or [(0, [])]
    if not _is_header(header):
        raise InputError(f"{path} needs a column of {' or '.join(_TIMES)}, and one of {' or '.join(_ANGLES)}")
    header = [name.lower() for name in header]
    names = [name for choices in (_TIMES, _ANGLES, ("speed",)) for name in [n for n in choices if n in header][:1]]
    rows = [(line, filled(row, header, line, path)) for line, row in rows]
    cells = [[row[place] for _, row in rows] for place in map(header.index, names)]
    table = np.full((len(rows), 3), np.nan)
    for column, (name, texts, mark) in enumerate(zip(names, cells, decimal_marks(cells), strict=True)):
        for index, text in enumerate(texts):
            try:
                table[index, column] = number(text, mark)
            except (ValueError, OverflowError):
                raise InputError(f"line {rows[index][0]} of {path}: cannot read {text[:40]!r} as {name!r}") from None
    times_s = (table[:, 0] - first_ns) / 1e9 + offset_s
    wheel, speed = (Series.of(np.column_stack([times_s, values])) for values in (-table[:, 1], np.abs(table[:, 2])))
    if len(wheel) < 2:
        raise InputError(f"{path} needs at least two rows with a time and an angle")
    return checked_motion(path, names[:0:-1], speed, Series(), wheel)
