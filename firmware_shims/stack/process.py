"""The child process that holds openpilot's code, and requests to it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from multiprocessing import Pipe
from pathlib import Path
from typing import Any, Self

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.checkout import Checkout, release_of
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE

_SILENCE_S = 300.0  # importing openpilot takes a few seconds of one core
_LOG_TAIL_BYTES = 4096
_MAX_REPLY_BYTES = 2**16
# Each of these makes openpilot skip some of its checks, or leave its own transport.
_RELAXING = ("SIMULATION", "REPLAY", "TESTING_CLOSET", "ZMQ", "CEREAL_FAKE", "DEBUG")


@dataclass(frozen=True)
class Stack:
    """Which openpilot to run, and how."""

    checkout: Checkout
    python: Path
    experimental: bool = False
    real_time: bool = False

    @classmethod
    def find(
        cls, root: Path, python: Path | None = None, *, experimental: bool = False, real_time: bool = False
    ) -> Self:
        """Without `python`, the checkout's own `.venv` is used if it has one, or else this interpreter."""
        root = root.resolve()
        release = release_of(root)
        if not release.live_delay:
            raise InputError(f"openpilot {release.version} has no lagd, so it is too old to be driven through")
        if release.streams != DEFAULT_RELEASE.streams:
            raise InputError(f"openpilot {release.version} numbers its cameras unlike the simulated camerad")
        own = root / ".venv" / "bin" / "python"
        python = (python or (own if own.exists() else Path(sys.executable))).absolute()  # a venv is not its link's end
        if not (python.is_file() and os.access(python, os.X_OK)):
            raise InputError(f"{python} is not a program: give the Python that runs openpilot")
        return cls(release, python, experimental, real_time)


class StackProcess:
    """It serves one drive at a time, and ends by itself if this process is killed."""

    def __init__(self, root: Path, python: Path) -> None:
        self._root, self._python = root, python
        self._home = tempfile.TemporaryDirectory(prefix="sde2e")
        self._log = Path(self._home.name, "log").open("ab+")  # noqa: SIM115 (closed in close)
        variables = {k: v for k, v in os.environ.items() if k not in _RELAXING and not k.startswith("PYTHON")} | {
            "HOME": self._home.name,
            "PWD": self._home.name,
            "OPENPILOT_PREFIX": Path(self._home.name).name,
            "PARAMS_ROOT": self._home.name,
            "PYTHONPATH": os.pathsep.join(map(str, (root, Path(__file__).parent))),
            "OPENBLAS_NUM_THREADS": "1",  # a forked process would lose the others
        }
        self._link, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [python, "-P", "-u", "-m", "child"],
                stdin=theirs.fileno(),
                stdout=self._log,
                stderr=self._log,
                env=variables,
                cwd=self._home.name,
                process_group=0,
            )
        try:
            self.python_version = tuple(self._reply(starting=True)["python"])
        except BaseException:
            self.close()
            raise

    def ask(self, request: dict[str, Any] | None) -> dict[str, Any]:
        with contextlib.suppress(ConnectionError):  # reading says why
            self._link.send_bytes(json.dumps(request).encode())
        return self._reply()

    def close(self) -> None:
        if self._link.closed:
            return
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._link.close()
        self._log.close()
        self._home.cleanup()

    def _reply(self, *, starting: bool = False) -> dict[str, Any]:
        try:
            if self._link.poll(_SILENCE_S):
                return json.loads(self._link.recv_bytes(_MAX_REPLY_BYTES))
            problem = f"gave no answer in {_SILENCE_S:g} s"
        except (EOFError, OSError):
            problem = f"ended with status {self._process.wait()}"
        start = max(os.fstat(self._log.fileno()).st_size - _LOG_TAIL_BYTES, 0)
        lines = os.pread(self._log.fileno(), _LOG_TAIL_BYTES, start).decode(errors="replace").strip().splitlines()
        last_words = f": {lines[-1]}" if lines else ""
        if starting:
            raise InputError(
                f"{self._python} cannot load openpilot from {self._root}{last_words}. "
                "Build the checkout, and name its Python with --openpilot-python"
            )
        raise InputError(f"openpilot {problem}{last_words}")
