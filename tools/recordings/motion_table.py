"""The car's speed, yaw rate and wheel angle, from a table that goes with a video (docs/replay.md)."""

import math
import re
from array import array
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.series import Floats, Series
from selfdrive_e2e.recordings.spreadsheet import AmbiguousNumber, decimal_marks, filled, number, read_rows
from selfdrive_e2e.vehicle import MAX_SPEED_MPS

MAX_GAP_S = 3.0  # GPS loggers write once a second, and miss some
MAX_YAW_RATE_RPS = 3.0
MAX_WHEEL_ANGLE_RAD = 20.0  # three turns from the centre: more than a lorry's
_CLOCK_S = 3600.0  # a first time later than this is a clock's, and not counted from the first picture
_EARTH_RADIUS_M = 6_371_000.0
_MIN_COURSE_SPEED_MPS = 1.0
_DIFFERENCE_S = 0.5  # rates are differences over this long, which hides the rounding of cells

_TIMES = {"time", "frame"}
_SUFFICIENT = ({"speed"}, {"x", "y"}, {"latitude", "longitude"}, {"wheel_left"}, {"wheel_right"})
_DEG = math.pi / 180
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "utc": 1.0}
_SPEED = {"": 1.0, "ms": 1.0, "mps": 1.0, "mph": 0.44704, "kn": 1852 / 3600, "knots": 1852 / 3600}
_SPEED |= dict.fromkeys(("kmh", "kph", "kmph"), 1 / 3.6)
_METRES, _DEGREES = {"": 1.0, "m": 1.0}, {"": _DEG, "deg": _DEG, "degrees": _DEG}
_RADIANS = _DEGREES | {"": 1.0, "rad": 1.0}
# Each quantity's names, and the size in SI of the units that may follow one.
_QUANTITIES = {
    "time": (("time", "t", "timestamp", "seconds", "elapsed", "elapsedtime", "datetime"), _SECONDS),
    "frame": (("frame", "frameid", "framenumber"), {"": 1.0}),
    "speed": (("speed", "v", "vego", "velocity", "gpsspeed", "vehiclespeed"), _SPEED),
    "yaw_rate": (("yawrate",), {"": 1.0, "rads": 1.0, "rps": 1.0, "degs": _DEG, "dps": _DEG}),
    "yaw": (("yaw",), _RADIANS),
    # Logs disagree on the sign of a steering angle, so its name must say which side is positive.
    "wheel_left": (("wheelangleleft", "steeringangleleft"), _RADIANS),
    "wheel_right": (("wheelangleright", "steeringangleright"), _RADIANS),
    "heading": (("heading", "bearing", "course"), _DEGREES | {"rad": 1.0}),
    "x": (("x", "north"), _METRES),
    "y": (("y", "east"), _METRES),
    "latitude": (("latitude", "lat"), _DEGREES),
    "longitude": (("longitude", "lon", "lng", "long"), _DEGREES),
}
_HEADERS = {
    name + unit: (quantity, size)
    for quantity, (names, units) in _QUANTITIES.items()
    for name in names
    for unit, size in units.items()
}


class NotMotion(InputError):
    """The table is about something else."""


@dataclass(frozen=True, eq=False)
class Motion:
    """Times count from the first picture, and right is positive. What is not known is empty, but never all of it."""

    speed_mps: Series
    yaw_rate_rps: Series
    note: str  # which columns were used
    wheel_angle_rad: Series = field(default_factory=Series)  # of the steering wheel

    @property
    def span_s(self) -> tuple[float, float]:
        """The first and last time of its speed, or else of its wheel angle."""
        times_s = (self.speed_mps if len(self.speed_mps) else self.wheel_angle_rad).times_s
        return float(times_s[0]), float(times_s[-1])


def read_motion(path: Path, fps: float, offset_s: float = 0.0) -> Motion:
    """`offset_s` is added to the table's times. `fps` times a table that counts frames."""
    columns, headers = _read_columns(path)
    times_s = columns["time"] if "time" in columns else columns["frame"] / fps
    known_s = times_s[np.isfinite(times_s)]
    if len(known_s) < 2:
        raise InputError(f"{path} needs at least two rows with a time")
    times_s = times_s + offset_s - (known_s.min() if known_s.min() > _CLOCK_S else 0.0)

    def series(*values: Floats) -> Series:
        return Series.of(np.column_stack([times_s, *values]), len(values), MAX_GAP_S)

    place: tuple[str, ...] = ("x", "y") if {"x", "y"} <= columns.keys() else ("latitude", "longitude")
    velocity, wheel = Series(), Series()
    side = next((name for name in ("wheel_right", "wheel_left") if name in columns), None)
    if side:
        wheel = series(columns[side] if side == "wheel_right" else -columns[side])
    if columns.keys() >= set(place):
        track = series(*(columns[name] for name in place))
        velocity = _rate(track if "x" in place else _on_the_ground(track))

    speed = series(np.abs(columns["speed"])) if "speed" in columns else _speed(velocity)
    turning = next((name for name in ("yaw_rate", "yaw", "heading") if name in columns), None)
    if turning == "yaw_rate":
        yaw_rate = series(columns[turning])
    else:
        yaw_rate = _turn_rate(series(columns[turning]) if turning else _course(velocity))
    if not len(speed) and not len(wheel):
        lacking = "speed or wheel angle" if side else "speed"
        raise InputError(f"{path} holds no {lacking}: its rows are empty, or more than {MAX_GAP_S:g} s apart")
    placed = list(place) * bool(len(velocity))
    used = (["speed"] if "speed" in columns else placed) + ([turning] if turning else placed) + ([side] if side else [])
    return checked_motion(path, [headers[name] for name in dict.fromkeys(used)], speed, yaw_rate, wheel)


def checked_motion(
    path: Path, headers: list[str], speed_mps: Series, yaw_rate_rps: Series, wheel_rad: Series
) -> Motion:
    """Refuse what no car does, which is how a wrong unit shows."""
    for what, found, limit in (
        ("speed", speed_mps, MAX_SPEED_MPS),
        ("yaw rate", yaw_rate_rps, MAX_YAW_RATE_RPS),
        ("wheel angle", wheel_rad, MAX_WHEEL_ANGLE_RAD),
    ):
        if len(found) and not np.abs(found.values).max() <= limit:
            raise InputError(
                f"{path} gives a {what} of {np.abs(found.values).max():.4g} in SI units, and the limit is {limit:g}: "
                'name the units in the header, as in "time (ms)", "speed (km/h)" or "yaw (deg)"'
            )
    fastest = f", up to {3.6 * speed_mps.values.max():.0f} km/h" if len(speed_mps) else ""
    return Motion(
        speed_mps, yaw_rate_rps, f"from {' and '.join(map(repr, headers))} of {path.name}{fastest}", wheel_rad
    )


def _read_columns(path: Path) -> tuple[dict[str, Floats], dict[str, str]]:
    """The quantities that the table holds, in SI units, and the header of each."""
    rows = read_rows(path, lambda cells: len(found := _places(cells)) > 1 and bool(found.keys() & _TIMES))
    _, header = next(rows, (0, []))
    places = _places(header)
    if not places.keys() & _TIMES:
        raise NotMotion(f"{path} needs a row that names a column of time or frame; its first is {header[:8]!r:.200}")
    if not any(places.keys() >= needed for needed in _SUFFICIENT):
        raise NotMotion(f"{path} has no column of speed, nor x and y, nor latitude and longitude, nor wheel angle")
    lines, cells = array("q"), {quantity: list[str]() for quantity in places}
    for line, written in rows:
        row = filled(written, header, line, path)
        if not lines and not any(re.search(r"\d", row[place]) for place, _ in places.values()):  # a row of units
            named = [f"{name} {unit}".strip() for name, unit in zip(header, row, strict=False)]
            if _places(named).keys() == places.keys():
                header, places = named, _places(named)
                continue
        lines.append(line)
        for quantity, (place, _) in places.items():
            cells[quantity].append(row[place])
    columns, headers = {}, {quantity: header[place] for quantity, (place, _) in places.items()}
    for (quantity, (_, size)), mark in zip(places.items(), decimal_marks(list(cells.values())), strict=True):
        columns[quantity] = values = np.empty(len(lines))
        for index, cell in enumerate(cells[quantity]):
            try:
                values[index] = _clock_s(cell) if quantity == "time" and ":" in cell else number(cell, mark) * size
            except (ValueError, OverflowError) as error:
                what = f"line {lines[index]} of {path}: cannot read {cell[:40]!r} as {headers[quantity]!r}"
                advice = ": is that decimals or thousands? Save it with four decimals"
                raise InputError(what + advice * isinstance(error, AmbiguousNumber)) from None
    return columns, headers


def _places(header: list[str]) -> dict[str, tuple[int, float]]:
    """Each quantity's column, and the size of its unit."""
    places: dict[str, tuple[int, float]] = {}
    for place, name in enumerate(header):
        key = re.sub(r"[^a-z0-9]", "", name.lower().replace("°", "deg").replace("\u00b5", "u"))
        if key in _HEADERS:
            places.setdefault(_HEADERS[key][0], (place, _HEADERS[key][1]))
    return places


def _clock_s(cell: str) -> float:
    """An ISO date and time, or [hours:]minutes:seconds after any other form of date."""
    if re.match(r"\d{4}-\d\d-\d\d", cell):
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    clock = re.fullmatch(r"(?:[^:]*\s)?(?:(\d+):)?(\d+):([\d.,]+)\s*([ap]m)?", cell, re.I)
    if clock is None:
        raise ValueError(cell)
    hours = int(clock[1] or 0)
    if clock[4]:
        hours = hours % 12 + 12 * (clock[4].lower() == "pm")
    return 3600 * hours + 60 * int(clock[2]) + float(clock[3].replace(",", "."))


def _on_the_ground(track: Series) -> Series:
    """Latitude and longitude in radians, as metres travelled north and east."""
    steps = np.diff(np.unwrap(track.values, axis=0), axis=0, prepend=track.values[:1])
    steps[:, 1] *= np.cos(track.values[:, 0])
    return Series(track.times_s, _EARTH_RADIUS_M * np.cumsum(steps, axis=0), MAX_GAP_S)


def _rate(series: Series) -> Series:
    """Central differences, none of which spans a hole."""
    rows = [np.empty((0, 1 + series.values.shape[1]))]
    for run in np.split(np.arange(len(series)), np.flatnonzero(np.diff(series.times_s) > MAX_GAP_S) + 1):
        if len(run) > 1:
            times_s = series.times_s[run]
            start_s, end_s = (np.clip(times_s + side * _DIFFERENCE_S / 2, *times_s[[0, -1]]) for side in (-1, 1))
            rates = (series.at(end_s) - series.at(start_s)) / (end_s - start_s)[:, None]
            rows.append(np.column_stack([times_s, rates]))
    return Series.of(np.vstack(rows), series.values.shape[1], MAX_GAP_S)


def _speed(velocity: Series) -> Series:
    return Series(velocity.times_s, np.linalg.norm(velocity.values, axis=1, keepdims=True), MAX_GAP_S)


def _course(velocity: Series) -> Series:
    moving = _speed(velocity).values[:, 0] > _MIN_COURSE_SPEED_MPS  # a standing car's fixes wander
    return Series(velocity.times_s[moving], np.arctan2(*velocity.values[moving].reshape(-1, 2).T[::-1])[:, None])


def _turn_rate(heading: Series) -> Series:
    return _rate(Series(heading.times_s, np.unwrap(heading.values, axis=0), MAX_GAP_S))
