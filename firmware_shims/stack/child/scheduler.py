"""Two ways to run openpilot's `main` functions: taking turns on a virtual clock, or as processes in real time."""

import contextlib
import gc
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .tree import MAINS, messaging

TICK_NS = 10_000_000


def run_or_exit(name: str, main: Callable[[], object]) -> NoReturn:
    """None of openpilot's processes ever returns. The last line of the log names the one that did, and why."""
    try:
        main()
        cause = "it returned"
    except BaseException as error:
        traceback.print_exc()
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    os.write(2, f"{name} stopped: {cause}\n".encode())
    os._exit(1)


def _held_lock() -> "threading.Lock":
    lock = threading.Lock()
    lock.acquire()
    return lock


class _Turn:
    """One process, as a thread that runs only when it is told to."""

    def __init__(self) -> None:
        self.go = _held_lock()
        self.has_input: Callable[[], object] = lambda: True
        self.timeout_ns = 0


class LockStep:
    """Replaces this process's clock and openpilot's two blocking reads. Nothing else of openpilot is changed."""

    def __init__(self, start_ns: int) -> None:
        self.now_ns = start_ns
        self._turns: list[_Turn] = []
        self._current = _Turn()
        self._yielded = _held_lock()
        with contextlib.suppress(OSError):  # or each of msgq's empty polls sleeps for 50 microseconds
            Path("/proc/self/timerslack_ns").write_text("1")
        # msgq signals every reader of every message. None of these sleeps in msgq, so that would only cost time.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR2})
        time.monotonic, time.monotonic_ns = lambda: self.now_ns / 1e9, lambda: self.now_ns
        self._intercept_reads()
        for name, main in MAINS.items():
            self._current = _Turn()
            self._turns.append(self._current)
            threading.Thread(target=run_or_exit, args=(name, main), daemon=True).start()
            self._yielded.acquire()
        gc.freeze()
        gc.enable()  # openpilot switches it off, but the messages that the car builds are cyclic garbage

    def run_ready(self) -> None:
        """Each process that has input, or whose wait has timed out, runs until it waits again."""
        for turn in self._turns:
            if self.now_ns >= turn.timeout_ns or turn.has_input():
                self._current = turn
                turn.go.release()
                self._yielded.acquire()

    def _wait(self, has_input: Callable[[], object], timeout_ms: int) -> None:
        turn = self._current
        turn.has_input, turn.timeout_ns = has_input, self.now_ns + timeout_ms * 1_000_000
        self._yielded.release()
        turn.go.acquire()

    def _intercept_reads(self) -> None:
        update = messaging.SubMaster.update

        def update_in_turn(subscriber: Any, timeout: int = 100) -> None:
            if timeout:
                self._wait(lambda: subscriber.poller.poll(0), timeout)
            update(subscriber, 0)

        def receive_in_turn(socket: Any) -> Any:  # selfdrived's wait for carState, which comes with every tick
            self._wait(lambda: True, 0)
            return messaging.recv_one_or_none(socket)

        messaging.SubMaster.update, messaging.recv_one = update_in_turn, receive_in_turn


class Processes:
    """Each in a process of its own, untouched."""

    def __init__(self) -> None:
        self._names = {}
        for name, main in MAINS.items():
            if not (pid := os.fork()):
                os.closerange(0, 2)  # the link to our parent, which must close when we end
                os.open(os.devnull, os.O_RDWR)
                os.dup2(2, 1)
                run_or_exit(name, main)
            self._names[pid] = name

    def check(self) -> None:
        pid, _ = os.waitpid(-1, os.WNOHANG)
        if pid:
            raise SystemExit(f"{self._names.pop(pid)} has exited")

    def stop(self) -> None:
        for pid in self._names:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
