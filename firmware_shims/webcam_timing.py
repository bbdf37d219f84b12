"""Which frames of free-running cameras the policy steps on."""

from collections.abc import Sequence

MAX_RATE_ERROR = 0.02  # how far from its nominal rate a camera may run before it is seen to lose frames
MAX_SKEW_PERIODS = 0.6  # half a period is unavoidable; the rest keeps jitter from swapping partners

_PHASE_GAIN = 0.2
_MAX_COASTING_NS = 500_000_000


class Cadence:
    """Thins a camera's frames to the policy's rate in a fixed pattern: from 30 fps to 20 Hz, two of every three.

    Taking the frame nearest each tick would let jitter decide ties. A fixed pattern repeats, so the frame that
    is 0.2 s older than a chosen one was chosen too. Frames are counted by their times, so lost ones count.
    """

    def __init__(self, fps: int, rate_hz: float) -> None:
        self._steps_per_frame = (round(rate_hz * 1000), fps * 1000)
        self._period_ns = 1e9 / fps
        self._count = 0
        self._due_ns: float | None = None  # when frame `_count` would have come without jitter

    def step_number(self, time_ns: int) -> int | None:
        """The number of the step that this frame is for, from 0; None for a frame between steps."""
        if self._due_ns is None:
            self._due_ns = time_ns
            return 0
        elapsed_ns = time_ns - self._due_ns
        frames = round(elapsed_ns / self._period_ns)
        if frames == 0:
            return None
        if 0 < elapsed_ns < _MAX_COASTING_NS:
            error = elapsed_ns / self._period_ns - frames
            correction = min(max(error * _PHASE_GAIN, -MAX_RATE_ERROR), MAX_RATE_ERROR)
            self._due_ns += (frames + correction) * self._period_ns
        else:
            self._due_ns = time_ns
        self._count += max(frames, 1)
        step = self._step_at(self._count)
        return step if step > self._step_at(self._count - 1) else None

    def _step_at(self, count: int) -> int:
        steps, frames = self._steps_per_frame
        return count * steps // frames


class Partner:
    """Picks the wide frame for each narrow one, keeping the skew steady so that both have the same past."""

    def __init__(self) -> None:
        self._skew_ns = 0

    def choose(self, narrow_ns: int, wide_times_ns: Sequence[int], period_ns: float) -> int | None:
        """An index into the wide camera's latest frames; None if the right one has not come, or never will."""
        skews_ns = [time_ns - narrow_ns for time_ns in wide_times_ns]
        allowed = [skew_ns for skew_ns in skews_ns if abs(skew_ns) <= MAX_SKEW_PERIODS * period_ns]
        if not allowed or max(skews_ns) < self._skew_ns - period_ns / 2:  # the usual partner is still to come
            return None
        self._skew_ns = min(allowed, key=lambda skew_ns: abs(skew_ns - self._skew_ns))
        return skews_ns.index(self._skew_ns)
