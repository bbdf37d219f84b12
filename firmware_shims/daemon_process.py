"""Start `selfdrive-e2e daemon` as a child process, and watch its log."""

import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Self

from selfdrive_e2e.errors import InputError

READY = "ready on"
PATIENCE_S = 60.0  # far more than any wait needs, even on a busy machine
_DAEMON = (sys.executable, "-m", "selfdrive_e2e", "daemon")


class DaemonProcess:
    """A context manager: ready on entry, stopped on exit. `program` is what the arguments are given to."""

    def __init__(
        self, arguments: Sequence[str], program: Sequence[str] = _DAEMON, variables: Mapping[str, str] | None = None
    ) -> None:
        self.log: list[str] = []
        self._log_ended = False
        self._log_changed = threading.Condition()
        self.process = subprocess.Popen(
            [*program, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, **(variables or {})},
            text=True,
            errors="replace",
        )
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()

    def __enter__(self) -> Self:
        try:
            self.wait_for_log(READY)
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def count(self, text: str) -> int:
        """How many lines of the log hold `text`."""
        return sum(text in line for line in self.log)

    def wait_for_log(self, text: str, count: int = 1) -> None:
        with self._log_changed:
            self._log_changed.wait_for(lambda: self._log_ended or self.count(text) >= count, PATIENCE_S)
        if self.count(text) < count:
            raise self.failure(f'never logged "{text}"')

    def failure(self, problem: str) -> InputError:
        """An error that quotes the daemon's last words."""
        if self._log_ended:
            problem = f"exited with status {self.process.wait()}"
        return InputError(f"the daemon {problem}" + (f": {self.log[-1]}" if self.log else ""))

    @property
    def running(self) -> bool:
        return not self._log_ended

    def stop(self) -> int:
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        try:
            self.process.wait(PATIENCE_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
        self._reader.join()
        return self.process.wait()

    def _read_log(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as lines:
            for line in lines:
                with self._log_changed:
                    self.log.append(line.rstrip())
                    self._log_changed.notify_all()
        with self._log_changed:
            self._log_ended = True
            self._log_changed.notify_all()
