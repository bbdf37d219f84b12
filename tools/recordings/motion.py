"""The car's speed, yaw rate and wheel angle over a video's time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.vehicle import MAX_SPEED_MPS

MAX_YAW_RATE_RPS = 3.0
MAX_LATERAL_ACCEL_MPS2 = 15.0
MAX_WHEEL_ANGLE_RAD = 20.0  # three turns from the centre: more than a lorry's


@dataclass(frozen=True, eq=False)
class Motion:
    """Times count from the first picture, and right is positive. What is not known is empty, but never all of it."""

    speed_mps: Series  # whichever way the car goes
    yaw_rate_rps: Series
    note: str  # which columns were used
    wheel_angle_rad: Series = field(default_factory=Series)  # of the steering wheel
    reversing: Series = field(default_factory=Series)  # 1 while it does

    @property
    def span_s(self) -> tuple[float, float]:
        """The first and last time of its speed, or else of its wheel angle."""
        times_s = (self.speed_mps if len(self.speed_mps) else self.wheel_angle_rad).times_s
        return float(times_s[0]), float(times_s[-1])

    def reverses_at(self, times_s: ArrayLike) -> NDArray[np.bool_]:
        """Between two rows, if it does in either."""
        return self.reversing.at(times_s)[..., 0] > 1e-6


def joined_motion(parts: Sequence[tuple[float, Motion]]) -> Motion:
    """Of several videos, each with the time at which it starts."""

    def joined(name: str) -> Series:
        each = [(start_s, getattr(part, name)) for start_s, part in parts]
        shifted = [replace(series, times_s=series.times_s + start_s) for start_s, series in each if len(series)]
        return reduce(Series.then, shifted) if shifted else Series()

    speed_mps, note = joined("speed_mps"), parts[0][1].note.partition(", up to")[0]
    note += f" and {len(parts) - 1} more" * (len(parts) > 1) + _fastest(speed_mps)
    return Motion(speed_mps, joined("yaw_rate_rps"), note, joined("wheel_angle_rad"), joined("reversing"))


def checked_motion(
    path: Path, headers: list[str], speed_mps: Series, yaw_rate_rps: Series, wheel_rad: Series
) -> Motion:
    """Refuse what no car does, which is how a wrong unit shows."""
    lateral_mps2 = np.nan_to_num(np.abs(speed_mps.at(yaw_rate_rps.times_s) * yaw_rate_rps.values))
    for what, found, limit in (
        ("speed", speed_mps.values, MAX_SPEED_MPS),
        ("yaw rate", yaw_rate_rps.values, MAX_YAW_RATE_RPS),
        ("wheel angle", wheel_rad.values, MAX_WHEEL_ANGLE_RAD),
        (
            "lateral acceleration",
            np.sort(lateral_mps2, axis=0)[: len(lateral_mps2) * 98 // 100],
            MAX_LATERAL_ACCEL_MPS2,
        ),
    ):
        if len(found) and not np.abs(found).max() <= limit:
            raise InputError(
                f"{path} gives a {what} of {np.abs(found).max():.4g} in SI units, and the limit is {limit:g}: "
                'name the units in the header, as in "time (ms)", "speed (km/h)" or "yaw (deg)"'
            )
    note = f"from {' and '.join(map(repr, headers))} of {path.name}{_fastest(speed_mps)}"
    return Motion(speed_mps, yaw_rate_rps, note, wheel_rad)


def _fastest(speed_mps: Series) -> str:
    return f", up to {3.6 * speed_mps.values.max():.0f} km/h" if len(speed_mps) else ""
