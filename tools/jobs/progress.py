"""Progress with an estimate of the time left: one line rewritten on a terminal, plain lines in a log."""

import shutil
import sys
import time
from collections import deque
from datetime import timedelta

_TERMINAL_PERIOD_S = 0.5
_LOG_PERIOD_S = 30.0
_RATE_WINDOW = 300  # updates; recent ones only, since the load on a machine changes


class Progress:
    def __init__(self, label: str, done: int, total: int, unit: str, units_each: float) -> None:
        self._label, self._total, self._unit, self._units_each = label, total, unit, units_each
        self._terminal = sys.stdout.isatty()
        self._marks = deque([(time.monotonic(), done)], maxlen=_RATE_WINDOW)
        self._shown_at = -float("inf")

    def begin(self) -> None:
        """Take the rate from now on, leaving out a wait that will not come again."""
        self._marks.append((time.monotonic(), self._marks.pop()[1]))

    def update(self, done: int, detail: str = "") -> None:
        now, (then, done_then) = time.monotonic(), self._marks[0]
        self._marks.append((now, done))
        if done < self._total and now - self._shown_at < (_TERMINAL_PERIOD_S if self._terminal else _LOG_PERIOD_S):
            return
        self._shown_at = now
        rate = (done - done_then) / max(now - then, 1e-9)
        left = timedelta(seconds=round((self._total - done) / rate))
        speed = rate * self._units_each
        line = f"{self._label} {done}/{self._total}  {speed:{'.2g' if speed < 10 else '.0f'}} {self._unit}/s"
        line += f"  ETA {left}  {detail}"
        if self._terminal and done < self._total:
            print(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", end="", flush=True)
        else:
            self.say(line.rstrip())

    def say(self, line: str) -> None:
        """Print a line that stays."""
        print(f"\r\x1b[K{line}" if self._terminal else line, flush=True)
