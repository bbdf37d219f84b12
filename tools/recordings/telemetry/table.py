"""A table of motion, as a spreadsheet, a logging app or a telemetry extractor saves it (docs/dashcams.md)."""

import re
from array import array
from collections.abc import Callable
from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.motion import MAX_LATERAL_ACCEL_MPS2, MAX_YAW_RATE_RPS
from selfdrive_e2e.recordings.series import Floats
from selfdrive_e2e.recordings.spreadsheet import AmbiguousNumber, decimal_marks, filled, number, read_rows
from selfdrive_e2e.recordings.telemetry.headers import WHEEL_SPEEDS, key_of, names_unit, places_in
from selfdrive_e2e.recordings.telemetry.table_times import NoSeconds, clock_s, times_of
from selfdrive_e2e.recordings.telemetry.track import KMH_MPS, KNOT_MPS, MPH_MPS, Clock, NotMotion, Track

_TIMES = {"time", "frame", "date"}
_SUFFICIENT = ({"speed"}, {"x", "y"}, {"latitude", "longitude"}, {"wheel"})
_SPEED_UNITS = {"k": KMH_MPS, "kmh": KMH_MPS, "m": MPH_MPS, "mph": MPH_MPS, "n": KNOT_MPS, "knots": KNOT_MPS, "ms": 1.0}
# The columns that hold words.
_WORDS: dict[str, Callable[[str], float]] = {
    "fix": lambda key: float(key.strip("0") not in ("", "v", "void", "measurementvoid", "none", "nofix", "false")),
    "reverse": lambda key: float(key in ("r", "reverse", "gearreverse")),
    "latitude_side": lambda key: -1.0 if key in ("s", "south") else 1.0,
    "longitude_side": lambda key: -1.0 if key in ("w", "west") else 1.0,
    "speed_unit": lambda key: _SPEED_UNITS.get(key, np.nan),
}
_ANGLE = re.compile(r"([NSEW]?) ?([\d.,]+) ?(?:(?:°|deg) ?(?:([\d.,]+)' ?(?:([\d.,]+)\" ?)?)?)?([NSEW]?)")
_OPENPILOT_REVERSE = "4"  # as PlotJuggler writes that gear


def read_table(path: Path, fps: float) -> Track:
    """`fps` times a table that counts frames."""
    lines, cells, headers, sizes = _read_cells(path)
    if "time" not in cells and "frame" not in cells:
        cells["time"], headers["time"], sizes["time"] = cells["date"], headers["date"], 1.0
    elif "time" in cells and "date" in cells and all(re.match(r"\d{4}\D", date) for date in cells["date"]):
        both = zip(cells["date"], cells["time"], strict=True)
        cells["time"] = [f"{day[:10]} {time}" if re.match(r"\d\d?:\d\d:", time) else time for day, time in both]
    cells.pop("date", None)
    keys = {name: key_of(header) for name, header in headers.items()}
    words = {name: cells.pop(name) for name in _WORDS.keys() & cells.keys()}
    if keys.get("reverse") == "carstategearshifter":
        words["reverse"] = ["r" if cell.partition(".")[0] == _OPENPILOT_REVERSE else cell for cell in words["reverse"]]
    columns = {name: np.array([_WORDS[name](key_of(w)) if w else np.nan for w in words[name]]) for name in words}
    for (name, texts), mark in zip(cells.items(), decimal_marks(list(cells.values())), strict=True):
        columns[name] = values = np.empty(len(lines))
        for index, cell in enumerate(texts):
            try:
                values[index] = _value(name, cell, mark, sizes[name])
            except (ValueError, OverflowError) as error:
                what = f"line {lines[index]} of {path}: cannot read {cell[:40]!r} as {headers[name]!r}"
                advice = ": is that decimals or thousands? Save it with four decimals" * isinstance(
                    error, AmbiguousNumber
                )
                advice += ": it has lost its seconds, as a spreadsheet drops them" * isinstance(error, NoSeconds)
                raise InputError(what + advice) from None

    clock: Clock
    if "time" in columns:
        columns["time"], clock = times_of(columns["time"], cells["time"], headers["time"])
    else:
        columns["time"] = columns["frame"] / fps
        clock = "steady" if keys["frame"] == "frameseqno" or not (columns["time"] <= 3600).any() else "video"
    has_unit = names_unit(headers.get("speed", ""))
    with np.errstate(all="ignore"):
        has_unit |= _settle_dialects(columns, keys, has_unit)
    from_wheels = keys.get("speed", "").startswith(WHEEL_SPEEDS)
    return Track(path, columns, clock, headers, has_unit, from_wheels)


def _settle_dialects(columns: dict[str, Floats], keys: dict[str, str], has_unit: bool) -> bool:
    """Bring what tools write in their own ways to a `Track`'s columns. True if that gave the speed its unit."""
    for name in ("latitude", "longitude"):
        if name in columns and f"{name}_side" in columns:
            columns[name] = np.where(columns[f"{name}_side"] < 0, -np.abs(columns[name]), columns[name])
    if "latitude" not in columns:
        columns.pop("fix", None)  # it is the status of something else
    if "heading" in columns:
        unknown = np.isclose(columns["heading"], np.radians(-1))  # as phones write it
        if not (columns["heading"][~unknown] < 0).any():
            columns["heading"][unknown] = np.nan
    if "reverse" in columns and not (columns["reverse"] == 1).any():
        del columns["reverse"]  # its gears may be numbers
    if keys.get("frame") == "frameseqno":  # Tesla's extractor leaves a zero's cell empty
        columns |= {name: np.nan_to_num(columns[name]) for name in columns.keys() & {"speed", "reverse"}}
    if keys.get("yaw_rate") == "carstateyawrate":  # which some cars leave at zero, and some give in degrees
        size = np.abs(np.nan_to_num(columns["yaw_rate"]))
        if not size.any():
            del columns["yaw_rate"]
        elif size.max() > MAX_YAW_RATE_RPS or (size * columns.get("speed", 0) > MAX_LATERAL_ACCEL_MPS2).any():
            columns["yaw_rate"] = np.radians(columns["yaw_rate"])
    if "speed" in columns and not has_unit and np.isfinite(columns.get("speed_unit", np.nan)).any():
        columns["speed"] *= np.nanmedian(columns["speed_unit"])
        return True
    if (
        keys.get("speed") == "gpsspeed"
        and "latitude" not in columns
        and keys.get("time") in ("gpsdatetime", "sampletime")
    ):
        columns["speed"] *= KMH_MPS  # ExifTool's, where no positions can tell
        return True
    return False


def _read_cells(path: Path) -> tuple["array[int]", dict[str, list[str]], dict[str, str], dict[str, float]]:
    """Each row's line number; and each quantity's cells, header and size of unit."""
    rows = read_rows(path, lambda cells: len(found := places_in(cells)) > 1 and _is_header(set(found)))
    _, header = next(rows, (0, []))
    places = places_in(header)
    if not places.keys() & _TIMES:
        raise NotMotion(f"{path} needs a row that names a column of time or frame; its first is {header[:8]!r:.200}")
    if not any(places.keys() >= needed for needed in _SUFFICIENT):
        raise NotMotion(f"{path} has no column of speed, nor x and y, nor latitude and longitude, nor wheel angle")
    lines, cells = array("q"), {quantity: list[str]() for quantity in places}
    for line, written in rows:
        row = filled(written, header, line, path)
        if not lines and not any(re.search(r"\d", row[place]) for place, _ in places.values()):  # a row of units
            named = [f"{name} {unit}".strip() for name, unit in zip(header, row, strict=False)]
            if places_in(named).keys() == places.keys():
                header, places = named, places_in(named)
                continue
        lines.append(line)
        for quantity, (place, _) in places.items():
            cells[quantity].append(row[place])
    headers = {quantity: header[place] for quantity, (place, _) in places.items()}
    return lines, cells, headers, {quantity: size for quantity, (_, size) in places.items()}


def _is_header(quantities: set[str]) -> bool:
    """A title such as "Date, Time" is none."""
    return bool(quantities & _TIMES and quantities - _TIMES - _WORDS.keys()) or quantities >= {"time", "frame"}


def _value(quantity: str, cell: str, mark: str | None, size: float) -> float:
    if quantity == "time" and ":" in cell:
        return clock_s(cell)
    if (
        quantity in ("latitude", "longitude")
        and re.search("[NSW°]|deg|^E|E$", cell)
        and (found := _ANGLE.fullmatch(cell))
    ):
        before, *parts, after = found.groups("0")
        degrees = sum(float(part.replace(",", ".")) / 60**place for place, part in enumerate(parts))
        return degrees * size * (-1 if before + after in ("S", "W") else 1)
    return number(cell, mark) * size
