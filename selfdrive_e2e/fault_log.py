"""One log line for each fault, however long it lasts and however it flaps."""

import logging
import re
from dataclasses import dataclass

QUIET_S = 1.0  # a cause that returns sooner is still the same fault
CHRONIC_LINES, CHRONIC_QUIET_S = 10, 60.0  # after so many lines, a cause has to stay away for longer

_NUMBER = re.compile(r"[-+]?\d[\d.e+-]*")

_log = logging.getLogger(__name__)


@dataclass
class _Cause:
    seen_s: float
    lines: int = 1


class FaultLog:
    """Is told of every report once. Its clock is their count, so it behaves alike in lock step."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._reports = 0
        self._causes: dict[str, _Cause] = {}
        self._trouble_s = -CHRONIC_QUIET_S
        self._said_valid = False
        self._unlogged = 0  # invalid reports since the log last said "valid"
        self._last_invalid_id = 0

    def valid(self, frame_id: int) -> None:
        now_s = self._tick()
        if not self._said_valid:
            _log.info("valid from frame %d", frame_id)
            self._said_valid, self._unlogged = True, 0
        elif self._unlogged and now_s - self._trouble_s > QUIET_S and not self._is_chronic(now_s):
            _log.info("steady since frame %d, after %d more invalid messages", self._last_invalid_id, self._unlogged)
            self._unlogged = 0

    def invalid(self, frame_id: int, cause: str, *, aftermath: bool = False) -> None:
        """An `aftermath` is something that other faults bring about. It is named only when it comes alone."""
        self._tick()
        self._last_invalid_id = frame_id
        if self._is_news(cause, aftermath):
            _log.warning("invalid at frame %d: %s", frame_id, cause)
            self._said_valid = False
        else:
            self._unlogged += 1

    def dropped(self, frame_id: int, cause: str) -> None:
        """Frames went missing before a valid report. That follows most faults, so it too is an aftermath."""
        if self._is_news(cause, aftermath=True):
            _log.warning("still valid at frame %d: %s", frame_id, cause)

    def _tick(self) -> float:
        self._reports += 1
        return self._reports / self._rate_hz

    def _is_news(self, text: str, aftermath: bool) -> bool:
        now_s = self._reports / self._rate_hz
        follows_trouble, self._trouble_s = now_s - self._trouble_s <= QUIET_S, now_s
        if aftermath and follows_trouble:
            return False
        key = _NUMBER.sub("", text)
        cause = self._causes.get(key)
        if cause is None or now_s - cause.seen_s > CHRONIC_QUIET_S:
            self._causes = {key: old for key, old in self._causes.items() if now_s - old.seen_s <= CHRONIC_QUIET_S}
            self._causes[key] = _Cause(now_s)
            return True
        is_news = now_s - cause.seen_s > QUIET_S and cause.lines < CHRONIC_LINES
        cause.seen_s, cause.lines = now_s, cause.lines + is_news
        return is_news

    def _is_chronic(self, now_s: float) -> bool:
        return any(c.lines >= CHRONIC_LINES and now_s - c.seen_s <= CHRONIC_QUIET_S for c in self._causes.values())
