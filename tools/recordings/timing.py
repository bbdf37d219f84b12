"""Pictures at any rate, resampled to the policy's 20 Hz."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.picture import Picture
from selfdrive_e2e.recordings.series import Floats

RATE_HZ = 20
STEP_NS = 1_000_000_000 // RATE_HZ
MIN_FPS, MAX_FPS = 0.1, 1000.0
# At 10 or 30 fps, steps fall half-way between pictures. Rounding in a container's clock must not pick the side.
_TIE_NS = 1_100_000


@dataclass(frozen=True)
class Shot:
    """A picture's place in its source. Its pixels are converted only if a step uses it."""

    number: int
    time_ns: int
    load: Callable[[], Picture]


def usual_fps(times_s: Floats, name: object) -> float:
    """Of two or more pictures at rising times."""
    period_s = float(np.median(np.diff(times_s)))
    if not 1 / MAX_FPS <= period_s <= 1 / MIN_FPS:
        raise InputError(f"the pictures of {name} are {period_s:.3g} s apart: are its times in seconds?")
    return 1 / period_s


def resample(shots: Iterable[Shot], period_ns: int) -> Iterator[tuple[int, Shot]]:
    """Yield (step, the shot nearest to step x 50 ms), given shots in time order and their usual spacing.

    Pictures are repeated or dropped, never blended. Steps inside a hole in the footage are left out.
    """
    longest_hold_ns = max(1_000_000_000, 2 * period_ns)
    step = 0
    held: Shot | None = None
    for shot in shots:
        hole = held is None or shot.time_ns - held.time_ns > longest_hold_ns
        if held is not None:
            until_ns = held.time_ns + STEP_NS if hole else (held.time_ns + shot.time_ns) // 2 + _TIE_NS
            while step * STEP_NS < until_ns:
                yield step, held
                step += 1
        if hole:
            step = max(step, round(shot.time_ns / STEP_NS))
        held = shot
    while held is not None and step * STEP_NS < held.time_ns + max(period_ns - _TIE_NS, 1):
        yield step, held
        step += 1
