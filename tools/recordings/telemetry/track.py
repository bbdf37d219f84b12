"""Telemetry as it was logged, in any format, before it is cleaned."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.series import Floats

KNOT_MPS, MPH_MPS, KMH_MPS = 1852 / 3600, 0.44704, 1 / 3.6
DAY_S = 86_400.0
MAX_ROWS = 2_000_000

Row = dict[str, float]
# What times count from: the first picture, a moment that is not known, or a wall clock's midnight or epoch.
Clock = Literal["video", "steady", "wall"]


class NotMotion(InputError):
    """The file is about something else."""


@dataclass(frozen=True, eq=False)
class Track:
    """Columns of equal length, in SI units and radians, with NaN for an empty cell. Right is positive.

    There is always `time`, and any of `speed`, `latitude` and `longitude`, `x` and `y`, `heading`, `yaw`, `yaw_rate`,
    `wheel`, `fix` (0 where the receiver has none) and `reverse` (1 in that gear).
    """

    path: Path
    columns: dict[str, Floats]
    clock: Clock
    headers: dict[str, str] = field(default_factory=dict)  # where the file has its own name for a column
    speed_has_unit: bool = True  # False: m/s is only assumed
    speed_from_wheels: bool = False  # then it holds without a fix

    @classmethod
    def of(cls, path: Path, rows: Sequence[Row], clock: Clock, *, speed_from_wheels: bool = False) -> Self:
        """Angles in `rows` are degrees, as GPS gives them."""
        columns = {}
        for name in {"time"}.union(*rows):
            values = np.array([row.get(name, np.nan) for row in rows], np.float64)
            columns[name] = np.radians(values) if name in ("latitude", "longitude", "heading") else values
        return cls(path, columns, clock, speed_from_wheels=speed_from_wheels)


def timed_from_first_row(rows: list[Row]) -> list[Row]:
    """For regular records that a receiver dates only once it has a fix. Those before it are counted back."""
    timed = [place for place, row in enumerate(rows) if "time" in row]
    if len(timed) > 1:
        period_s = float(np.median(np.diff([rows[place]["time"] for place in timed]) / np.diff(timed)))
        period_s = period_s or (rows[timed[-1]]["time"] - rows[timed[0]]["time"]) / (timed[-1] - timed[0])
        for place in range(timed[0]):
            rows[place]["time"] = rows[timed[0]]["time"] - period_s * (timed[0] - place)
    return rows


def unwrapped(times_s: Floats, period_s: float = DAY_S) -> Floats:
    """Times of day that go on counting past midnight."""
    known, times_s = np.isfinite(times_s), times_s.copy()
    times_s[known] = np.unwrap(times_s[known], period=period_s)
    return times_s


def degrees_of(packed: float, side: str) -> float:
    """From NMEA's degrees and minutes, as in 4807.038, and its hemisphere."""
    return (packed // 100 + packed % 100 / 60) * (-1 if side in ("S", "W") else 1)
