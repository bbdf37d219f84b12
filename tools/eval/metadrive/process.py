"""The child process, and requests to it over pipes."""

import os
import select
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.metadrive import environment
from selfdrive_e2e.eval.metadrive.child import wire

_SILENCE_S = 600.0  # starting takes about 20 s of one core
_LOG_TAIL_BYTES, _LOG_TAIL_LINES = 4096, 8


class Child:
    """It also ends by itself when its input closes, so it does not outlive a parent that is killed."""

    def __init__(self, command: Sequence[str], variables: Mapping[str, str], silence_s: float = _SILENCE_S) -> None:
        self._silence_s = silence_s
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed in close)
        self._process = subprocess.Popen(
            command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log, env=variables
        )
        assert self._process.stdin is not None and self._process.stdout is not None
        self._requests, self._replies = self._process.stdin, self._process.stdout

    def ask(self, do: str, **fields: object) -> tuple[wire.Fields, bytes]:
        request = wire.encode({"do": do, **fields})
        try:
            self._requests.write(request)
            return wire.receive(self._read)
        except (EOFError, BrokenPipeError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            raise self._failure(f"stopped with status {self._process.returncode}") from None
        except TimeoutError:
            raise self._failure(f"gave no answer in {self._silence_s:g} s") from None
        except ValueError as error:
            raise self._failure(f"gave an answer that cannot be read ({error})") from None

    def close(self) -> None:
        self._process.kill()  # it holds nothing worth saving
        self._process.wait()
        for file in (self._requests, self._replies, self._log):
            file.close()

    def _read(self, size: int) -> bytes:
        if not select.select([self._replies], [], [], self._silence_s)[0]:
            raise TimeoutError
        return self._replies.read(size)

    def _failure(self, what: str) -> InputError:
        size = os.fstat(self._log.fileno()).st_size
        log = os.pread(self._log.fileno(), _LOG_TAIL_BYTES, max(size - _LOG_TAIL_BYTES, 0)).decode(errors="replace")
        lines = log.strip().splitlines()[-_LOG_TAIL_LINES:]
        if "Could not open window" in log or "No graphics pipe" in log:
            lines.append(f"Mesa's software renderer did not start. {environment.GRAPHICS_ADVICE}")
        return InputError("\n".join([f"MetaDrive {what}", *lines]))


def start_metadrive() -> Child:
    python = environment.interpreter()
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    variables |= {
        "PYTHONPATH": str(Path(__file__).parent),
        "PYTHONPYCACHEPREFIX": str(environment.folder() / "cache" / "python"),
        "XDG_CACHE_HOME": str(environment.folder() / "cache"),
        # No display, and the same pictures with or without a GPU.
        "EGL_PLATFORM": "surfaceless",
        "LIBGL_ALWAYS_SOFTWARE": "1",
        # The pictures are too small to repay threads.
        "LP_NUM_THREADS": "0",
        "OPENBLAS_NUM_THREADS": "1",
    }
    return Child([str(python), "-P", "-u", "-m", "child"], variables)
