"""A table's column of time, in whichever way it was written."""

import re

import numpy as np

from selfdrive_e2e.recordings.camera_clock import unix_time_s
from selfdrive_e2e.recordings.series import Floats
from selfdrive_e2e.recordings.telemetry.track import DAY_S, Clock, unwrapped

_HOUR_S = 3600.0  # a first time later than this is a clock's, and not counted from the first picture
_EPOCH_S = (1e9, 4.2e9)  # 2001 to 2103
_SERIAL_DAYS, _SERIAL_EPOCH = (36_526, 73_050), 25_569  # a spreadsheet's 2000 to 2100, and its 1970
_DATED = re.compile(r"(\d{4})[-:/.](\d\d)[-:/.](\d\d)(?=[ T]\d)")
_CLOCK = re.compile(r"([^:]*\s)?(?:(\d+):)?(\d+):([\d.,]+)\s*([ap]m)?\s*(?:z|utc|gmt)?", re.I)


class NoSeconds(ValueError):
    pass


def clock_s(cell: str) -> float:
    """A date that starts with its year and a time, or [hours:]minutes:seconds after any other form of date."""
    if dated := _DATED.match(cell):
        if not re.match(r".\d\d?:\d\d:", rest := cell[dated.end() :]):
            raise NoSeconds(cell)
        rest = re.sub(r"(?<=^.)(?=\d:)", "0", re.sub(r" ?(UTC|GMT)$| (?=[-+]\d)", "", rest))
        if not rest.lower().endswith("m"):
            return unix_time_s("-".join(dated.groups()) + rest)
        cell = rest[1:]
    clock = _CLOCK.fullmatch(cell)
    if clock is None:
        raise ValueError(cell)
    if clock[1] and not clock[2]:
        raise NoSeconds(cell)
    hours = int(clock[2] or 0)
    if clock[5]:
        hours = hours % 12 + 12 * (clock[5].lower() == "pm")
    return 3600 * hours + 60 * int(clock[3]) + float(clock[4].replace(",", "."))


def times_of(values: Floats, cells: list[str], header: str) -> tuple[Floats, Clock]:
    """The column's `values` in rising seconds, and what they count from."""
    values = np.where(np.abs(values) < 1e20, values, np.nan)
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return values, "video"
    middle, steps = float(np.median(known)), np.diff(known)
    for per_s in (1.0, 1e3, 1e6, 1e9):  # a Unix time shows its unit by its size
        if _EPOCH_S[0] < middle / per_s < _EPOCH_S[1]:
            return values / per_s, "wall"
    clocks = [cell for cell in cells if ":" in cell]
    if clocks and all(cell.count(":") == 1 for cell in clocks):  # a spreadsheet's mm:ss.0, which drops the hour
        wraps = bool((steps < -_HOUR_S + 60).any())
        steady = wraps or known.min() > _HOUR_S
        return unwrapped(values, _HOUR_S) if wraps else values, "steady" if steady else "video"
    if clocks:
        dated = bool(re.search(r"\s", clocks[0]))
        return unwrapped(values), "wall" if dated or known[0] > _HOUR_S else "video"
    if _SERIAL_DAYS[0] < middle < _SERIAL_DAYS[1] and 0 < np.ptp(known) / len(steps) < 3 / DAY_S:
        return (values - _SERIAL_EPOCH) * DAY_S, "wall"
    if _is_packed_clock(known):
        return unwrapped(values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100), "wall"
    return values, "steady" if known.min() > _HOUR_S or header == "__time" else "video"  # PlotJuggler's is since boot


def _is_packed_clock(times: Floats) -> bool:
    """NMEA's hhmmss, which leaps from 59 to 100."""
    digits = (times >= 0) & (times < 240_000) & (times % 100 < 60) & (times // 100 % 100 < 60)
    return bool(digits.all() and ((times[:-1] % 100 >= 57) & (times[1:] % 100 < 3)).any())
