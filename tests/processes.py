"""Real Python processes that start at once, because they are forked from one that has already imported PyTorch.

A fresh interpreter spends about 5 s importing it and taking it down again. Use `subprocess` where that start, or
that end, is what is tested: these run no `atexit` handlers.
"""

import gc
import multiprocessing
import os
import runpy
import sys
import threading
from contextlib import contextmanager

import psutil

_SERVER = multiprocessing.get_context("forkserver")
# Never Ray: it reads the settings that keep it on loopback when it is imported.
_SERVER.set_forkserver_preload(
    ["torch._dynamo", "torch.distributed.run", "selfdrive_e2e.trainer.engine.loop", "selfdrive_e2e.recipes.graph"]
)


class WarmPython:
    """As `python -m MODULE ...` or `python -c CODE ...`, with its standard output in a pipe."""

    def __init__(self, *arguments):
        reader, writer = _SERVER.Pipe(duplex=False)
        with reader, writer:
            self._process = _SERVER.Process(target=_run, args=([*map(str, arguments)], dict(os.environ), writer))
            self._process.start()
            self.stdout = os.fdopen(os.dup(reader.fileno()))

    def family(self):
        """The process, and then all its descendants."""
        process = psutil.Process(self._process.pid)
        return [process, *process.children(recursive=True)]

    def kill(self):
        self._process.kill()

    def wait(self):
        self._process.join()
        return self._process.exitcode


@contextmanager
def started(*arguments, timeout_s=600):
    """It is killed on leaving, or when its time is up."""
    process = WarmPython(*arguments)
    timer = threading.Timer(timeout_s, process.kill)
    timer.start()
    try:
        yield process
    finally:
        timer.cancel()
        process.kill()
        process.wait()
        process.stdout.close()


def output_of(*arguments, status=0):
    with started(*arguments) as process:
        said = process.stdout.read()
        assert process.wait() == status, said
    return said


def _run(arguments, environment, stdout):
    gc.freeze()  # or collecting would copy every page that is shared with the server
    assert "ray" not in sys.modules
    os.environ.clear()
    os.environ.update(environment)
    with stdout:
        os.dup2(stdout.fileno(), 1)
    option, program, *rest = arguments
    sys.argv = [option, *rest]
    if option == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(program, {"__name__": "__main__"})
