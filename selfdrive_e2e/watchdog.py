"""A thread that goes on reporting while the loop's own thread is held up in native code."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Self


class Watchdog:
    """Between `arm` and `disarm`, calls `bark(cause, count)` after `limit_s`, and then once every `period_s`.

    No bark runs outside that span, so the owner may share with `bark` whatever it leaves alone within it.
    Arming wakes no thread, and so costs a step next to nothing.
    """

    def __init__(self, limit_s: float, period_s: float, bark: Callable[[str, int], None]) -> None:
        self._limit_s, self._period_s, self._bark = limit_s, period_s, bark
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        self._cause = ""  # empty while disarmed
        self._due_s = 0.0
        self._barks = 0

    def __enter__(self) -> Self:
        self._thread.start()
        _rank_above_caller(self._thread)
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._thread.join()

    def arm(self, cause: str) -> None:
        with self._lock:
            self._cause, self._due_s, self._barks = cause, time.monotonic() + self._limit_s, 0

    def disarm(self) -> bool:
        """Whether it barked."""
        with self._lock:
            self._cause = ""
            return self._barks > 0

    def _watch(self) -> None:
        sleep_s = self._limit_s
        while not self._closed.wait(sleep_s):
            with self._lock:
                now_s = time.monotonic()
                if self._cause and now_s >= self._due_s:
                    self._barks += 1
                    self._due_s = now_s + self._period_s
                    self._bark(self._cause, self._barks)
                # Whatever is armed from now on falls due no sooner than the limit.
                sleep_s = min(self._due_s - now_s, self._limit_s) if self._cause else self._limit_s


def _rank_above_caller(thread: threading.Thread) -> None:
    """A real-time thread never yields its core to one of the same priority."""
    if sys.platform != "linux" or not (priority := os.sched_getparam(0).sched_priority):
        return
    assert thread.native_id is not None
    policy = os.sched_getscheduler(0)
    try:
        os.sched_setscheduler(thread.native_id, policy, os.sched_param(priority + 1))
    except OSError:  # at the limit of what this user may have, so step down instead
        with contextlib.suppress(OSError):
            os.sched_setscheduler(thread.native_id, policy, os.sched_param(priority))
            os.sched_setparam(0, os.sched_param(priority - 1))
