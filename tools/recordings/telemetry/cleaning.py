"""From a track as it was logged to motion that a car can have. Every row that is left out is counted."""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.motion import MAX_LATERAL_ACCEL_MPS2, Motion, checked_motion
from selfdrive_e2e.recordings.series import Floats, Mask, Series
from selfdrive_e2e.recordings.telemetry import fixes
from selfdrive_e2e.recordings.telemetry.fixes import MAX_GAP_S, MOVING_MPS, only
from selfdrive_e2e.recordings.telemetry.track import KMH_MPS, KNOT_MPS, MPH_MPS, Track
from selfdrive_e2e.recordings.video import Warn

_WINDOW_S, _GPS_WINDOW_S = 0.5, 1.0  # rates are differences over this long, which hides rounding and noise
_ROLLING_BACK_MPS = -0.2
_WANDER_SCATTERS = 5  # a course means nothing until the speed is this many times its scatter
_TIGHTEST_TURN_RPS, _TIGHTEST_RADIUS_M = 1.2, 3.5
_UNITS = {"km/h": KMH_MPS, "mph": MPH_MPS, "knots": KNOT_MPS}
_NO_FIX, _HELD, _IMPOSSIBLE = "without a GPS fix", "only repeating the last fix", "with a change that no car makes"


def motion_of(track: Track, times_s: Floats, warn: Warn) -> Motion:
    """`times_s` are those of its rows, since the first picture."""
    rows = _Rows(track, times_s)
    with np.errstate(all="ignore"):  # what overflows is not finite, and is dropped as such
        return _motion(rows, warn)


class _Rows:
    """A track's columns in the order of time, and the tally of what was left out."""

    def __init__(self, track: Track, times_s: Floats) -> None:
        order = np.argsort(times_s, kind="stable")
        self.track, self.times_s, self._reasons = track, times_s[order], np.full(len(order), "", object)
        self.columns = {name: np.where(np.abs(v) < 1e19, v, np.nan)[order] for name, v in track.columns.items()}
        self.lost = self.columns.get("fix", np.ones(len(order))) == 0  # rows in which the receiver sees no sky
        if "latitude" in self.columns and "longitude" in self.columns:
            self.lost |= (self.columns["latitude"] == 0) & (self.columns["longitude"] == 0)
        self.count(np.isnan(self.times_s) & ~self.lost, "without a usable time")

    def count(self, rows: Mask, reason: str) -> None:
        self._reasons[rows & (self._reasons == "")] = reason

    def series(self, *names: str, without: Mask | None = None) -> Series:
        if not self.columns.keys() >= set(names):
            return Series.of([], len(names), MAX_GAP_S)
        table = np.column_stack([self.times_s, *(self.columns[name] for name in names)])
        if without is not None:
            self.count(without, _NO_FIX)
            table[without] = np.nan
        known = np.flatnonzero(np.isfinite(table).all(axis=1))
        again = known[1:][np.diff(self.times_s[known]) == 0]
        self.count(np.isin(np.arange(len(table)), again), "with the time of an earlier row")
        return Series.of(table, len(names), MAX_GAP_S)

    def without(self, series: Series, dropped: Mask, reason: str) -> Series:
        self.count(np.isin(self.times_s, series.times_s[dropped]), reason)
        return only(series, ~dropped)

    def unheld(self, series: Series) -> Series:
        return self.without(series, fixes.find_holds(series, of_positions=False).repeats, _HELD)

    def header(self, name: str) -> str:
        return self.track.headers.get(name, name)

    def tally(self) -> str:
        reasons, counts = np.unique(self._reasons[self._reasons != ""], return_counts=True)
        return ", ".join(f"{count} {reason}" for reason, count in zip(reasons, counts, strict=True))


def _motion(rows: _Rows, warn: Warn) -> Motion:
    path, names = rows.track.path, rows.columns.keys()
    place = ("latitude", "longitude") if names >= {"latitude", "longitude"} else ("x", "y")  # or x is a g-sensor's
    velocity_mps = _velocity(rows, place, warn)
    seen_mps = Series(velocity_mps.times_s, np.linalg.norm(velocity_mps.values, axis=1, keepdims=True), MAX_GAP_S)
    signed_mps, agrees = _logged_speed(rows, seen_mps, warn)
    speed_mps = replace(signed_mps, values=np.abs(signed_mps.values)) if len(signed_mps) else seen_mps
    course_rad = Series(velocity_mps.times_s, np.arctan2(*velocity_mps.values.T[::-1])[:, None], MAX_GAP_S)
    wander_mps = max(MOVING_MPS, _WANDER_SCATTERS * fixes.scatter_mps(velocity_mps))
    course_rad = only(course_rad, (seen_mps.values[:, 0] > wander_mps) & agrees)
    turning, yaw_rate_rps, reversing = _turning(rows, course_rad, speed_mps, warn)
    if "reverse" in names:
        reversing = rows.series("reverse")
    elif (signed_mps.values < _ROLLING_BACK_MPS).any():
        reversing = replace(signed_mps, values=(signed_mps.values < _ROLLING_BACK_MPS).astype(np.float64))
    wheel_rad = rows.series("wheel")
    if not len(speed_mps) and not len(wheel_rad):
        lacking = "speed or wheel angle" if "wheel" in names else "speed"
        why = "no two GPS fixes follow one another" if rows.lost.any() else "its rows are empty"
        raise InputError(f"{path} holds no {lacking}: {why}, or more than {MAX_GAP_S:g} s apart")
    placed = list(place) * bool(len(velocity_mps) and agrees)
    used = (
        (["speed"] if len(signed_mps) else placed) + ([turning] if turning else placed) + ["wheel"] * ("wheel" in names)
    )
    motion = checked_motion(path, list(map(rows.header, dict.fromkeys(used))), speed_mps, yaw_rate_rps, wheel_rad)
    if tally := rows.tally():
        warn(f"of the {len(rows.times_s)} rows of telemetry in {path}, these are left out: {tally}")
    return replace(motion, reversing=reversing)


def _velocity(rows: _Rows, place: tuple[str, str], warn: Warn) -> Series:
    positions = rows.series(*place, without=rows.lost)
    window_s = _WINDOW_S
    if "latitude" in place:
        off_earth = np.asarray((np.abs(positions.values) > [np.pi / 2, 2 * np.pi]).any(axis=1))
        if off_earth.sum() > len(positions) / 2:
            fault = f"the latitudes or longitudes in {rows.track.path} are not in degrees"
            if "speed" not in rows.columns:
                raise InputError(fault)
            warn(f"{fault}, so they are not used")
            off_earth[:] = True
        positions, window_s = fixes.on_the_ground(only(positions, ~off_earth)), _GPS_WINDOW_S
    holds = fixes.find_holds(positions, of_positions=True)
    frozen = np.isin(rows.times_s, positions.times_s[holds.frozen])
    rows.count(frozen, _NO_FIX)
    rows.lost |= frozen
    positions = rows.without(positions, holds.repeats, _HELD)
    if len(positions) < 2:
        return Series.of([], 2, MAX_GAP_S)
    jumps = fixes.find_jumps(positions)
    velocity_mps = fixes.velocity_of(positions, max(window_s, 2 * holds.period_s), jumps)
    alone = ~np.isin(positions.times_s, velocity_mps.times_s)
    rows.without(positions, alone & (np.r_[False, jumps] | np.r_[jumps, False]), _IMPOSSIBLE)
    rows.without(positions, alone, f"over {MAX_GAP_S:g} s from any other fix")
    return velocity_mps


def _logged_speed(rows: _Rows, seen_mps: Series, warn: Warn) -> tuple[Series, bool]:
    """Negative in reverse, and whether the positions bear it out."""
    if "speed" not in rows.columns:
        return Series(), True
    speeds, stuck = rows.columns["speed"], np.zeros_like(rows.lost)
    for run in np.split(np.arange(len(speeds)), np.flatnonzero(np.diff(rows.lost)) + 1):
        # With no fix, a receiver holds its speed or gives 0. One that still changes has another source.
        known = speeds[run][np.isfinite(speeds[run])]
        stuck[run] = rows.lost[run[0]] and not rows.track.speed_from_wheels and len(set(known[known != 0])) < 2
    if (speeds[speeds < 0] == -1).all():  # a phone's way to say that it does not know
        stuck |= speeds == -1
    speed_mps = rows.unheld(rows.series("speed", without=stuck))
    if (speed_mps.values < -10).sum() > (speed_mps.values > MOVING_MPS).sum():  # along an axis that points back
        speed_mps = replace(speed_mps, values=-speed_mps.values)
    unit_mps, agrees = _speed_unit(rows, speed_mps, seen_mps, warn)
    speed_mps = replace(speed_mps, values=speed_mps.values * unit_mps)
    return rows.without(speed_mps, fixes.find_spikes(speed_mps), _IMPOSSIBLE), agrees


def _speed_unit(rows: _Rows, speed: Series, seen_mps: Series, warn: Warn) -> tuple[float, bool]:
    logged, seen = np.abs(speed.at(seen_mps.times_s)[:, 0]), seen_mps.values[:, 0]
    moving = np.isfinite(logged) & (np.maximum(logged / 3.6, seen) > 2 * MOVING_MPS)
    unit_mps = float(np.median(seen[moving] / logged[moving])) if moving.sum() > 1 else None
    named = f"{rows.header('speed')!r} in {rows.track.path}"
    if unit_mps is not None and 0.8 < unit_mps < 1.25:
        return 1.0, True
    if unit_mps is not None and not rows.track.speed_has_unit:
        for unit, size in _UNITS.items():
            if abs(unit_mps / size - 1) < 0.06:
                warn(f"{named} names no unit, and is in {unit} by its positions")
                return size, True
    if unit_mps is not None:
        warn(f"the positions give {unit_mps:.2g} times the speed of {named}, so they are not used: check both units")
    if not rows.track.speed_has_unit and speed.values.any():
        fastest = f"up to {3.6 * np.abs(speed.values).max():.0f} km/h"
        warn(f'{named} names no unit, so it is taken as m/s: {fastest}. If that is wrong, call it "speed (km/h)"')
    return 1.0, unit_mps is None


def _turning(rows: _Rows, course_rad: Series, speed_mps: Series, warn: Warn) -> tuple[str | None, Series, Series]:
    """The column that gave the yaw rate, that rate, and where the course shows reversing."""
    facing_rad, reversing = fixes.facing(course_rad, speed_mps)
    seen_rps = _possible(rows, fixes.rate_of(facing_rad, _GPS_WINDOW_S), speed_mps)
    name = next((name for name in ("yaw_rate", "yaw", "heading") if len(rows.series(name))), None)
    if name is None:
        return None, seen_rps, reversing
    if name == "heading":
        heading_rad = rows.unheld(rows.series(name, without=rows.lost))
        if len(seen_rps) and not np.diff(heading_rad.values, axis=0).any():  # a column that the logger never fills
            return None, seen_rps, reversing
        facing_rad, flipped = fixes.facing(heading_rad, speed_mps)
        standing = only(speed_mps, speed_mps.values[:, 0] <= MOVING_MPS)
        rate_rps = _possible(rows, fixes.rate_of(facing_rad, _WINDOW_S), speed_mps)
        rate_rps = rate_rps.then(replace(standing, values=0 * standing.values))
        reversing = reversing if len(reversing) else flipped
    elif name == "yaw":
        yaw_rad = rows.unheld(rows.series(name))
        rate_rps = fixes.rate_of(replace(yaw_rad, values=np.unwrap(yaw_rad.values, axis=0)), _WINDOW_S)
    else:
        rate_rps = rows.series(name)
    if _contradicts(rate_rps, seen_rps):
        warn(f"{rows.header(name)!r} in {rows.track.path} has another sign or unit than its positions, which are used")
        return None, seen_rps, reversing
    return name, rate_rps, reversing


def _possible(rows: _Rows, rate_rps: Series, speed_mps: Series) -> Series:
    size_rps, speeds_mps = np.abs(rate_rps.values[:, 0]), speed_mps.at(rate_rps.times_s)[:, 0]
    most_rps = np.fmin(
        np.fmin(speeds_mps / _TIGHTEST_RADIUS_M, MAX_LATERAL_ACCEL_MPS2 / speeds_mps), _TIGHTEST_TURN_RPS
    )
    return rows.without(rate_rps, size_rps > most_rps, _IMPOSSIBLE)


def _contradicts(rate_rps: Series, seen_rps: Series) -> bool:
    """Whether the two turn together, but not by as much or not to the same side."""
    logged, seen = rate_rps.at(seen_rps.times_s)[:, 0], seen_rps.values[:, 0]
    logged, seen = logged[np.isfinite(logged)], seen[np.isfinite(logged)]
    together = abs(logged @ seen) > 0.8 * np.linalg.norm(logged) * np.linalg.norm(seen)
    return bool(
        together and len(seen) > 4 and np.abs(seen).max() > 0.02 and not 0.5 < logged @ seen / (logged @ logged) < 2
    )
