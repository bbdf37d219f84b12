"""Gather a measure that is taken at every step into moments, each with a peak and a duration, in constant memory."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass

from selfdrive_e2e.recordings.timing import RATE_HZ

APART_S = 2.0  # a moment is over once it has stayed under half its peak for this long
_RISE = 1.02  # a climb is remembered in steps of this ratio, so a slow one takes no more memory than a quick one


@dataclass(frozen=True)
class Moment:
    time_s: float  # of its peak
    kind: str
    severity: float  # 1 and over is severe
    text: str  # what happened at the peak, and why
    start_s: float
    duration_s: float


class _Episode:
    def __init__(self) -> None:
        self.peak_s = self.severity = self.last_s = 0.0
        self._describe: Callable[[], str] = str
        self._climb: deque[tuple[float, float]] = deque()  # times and severities, from half the peak up

    def add(self, time_s: float, severity: float, describe: Callable[[], str]) -> None:
        if severity > self.severity:
            self.peak_s, self.severity, self._describe = time_s, severity, describe
            if not self._climb or severity > _RISE * self._climb[-1][1]:
                self._climb.append((time_s, severity))
            while self._climb[0][1] < severity / 2:
                self._climb.popleft()
        if severity >= self.severity / 2:
            self.last_s = time_s

    def moment(self, kind: str) -> Moment:
        start_s = self._climb[0][0]
        span = round(start_s, 3), round(self.last_s - start_s + 1 / RATE_HZ, 3)
        return Moment(round(self.peak_s, 3), kind, self.severity, self._describe(), *span)


class Episodes:
    """Keeps the `most_of_a_kind` worst moments of each kind."""

    def __init__(self, most_of_a_kind: int) -> None:
        self._most = most_of_a_kind
        self._open: dict[str, _Episode] = {}
        self._over: dict[str, list[Moment]] = defaultdict(list)

    def add(self, kind: str, time_s: float, severity: float, describe: Callable[[], str]) -> None:
        """Times rise within a kind, and severities are positive. `describe` is called later, and only for a peak."""
        episode = self._open.get(kind)
        if episode is None or time_s - episode.last_s > APART_S:
            self._over[kind] = self._of_kind(kind)
            episode = self._open[kind] = _Episode()
        episode.add(time_s, severity, describe)

    def ranked(self) -> list[Moment]:
        return _ranked([moment for kind in self._open for moment in self._of_kind(kind)])

    def _of_kind(self, kind: str) -> list[Moment]:
        latest = [self._open[kind].moment(kind)] if kind in self._open else []
        return _ranked(self._over[kind] + latest)[: self._most]


def _ranked(moments: list[Moment]) -> list[Moment]:
    return sorted(moments, key=lambda moment: (-moment.severity, -moment.duration_s, moment.time_s))
