"""Import openpilot once, then fork for each drive. Requests and replies are JSON, on the socket at standard input."""

import json
import os
import sys
import time
from multiprocessing.connection import Connection
from typing import Any

from .car import Car, Fields
from .dashboard import Dashboard
from .scheduler import TICK_NS, LockStep, Processes, run_or_exit

_link = Connection(0)


def _request() -> Any:
    """None ends the drive. So does the parent's death."""
    try:
        return json.loads(_link.recv_bytes())
    except (EOFError, ConnectionError):
        return None


def _reply(fields: Fields) -> None:
    _link.send_bytes(json.dumps(fields).encode())


def _between(before: Fields, after: Fields, share: float) -> Fields:
    """Motion changes smoothly from one step to the next. Switches and the frame's number change at once."""
    return after | {
        name: before[name] + share * (after[name] - before[name]) for name in ("speed_mps", "accel_mps2", "curvature")
    }


def _drive_in_lock_step(car: Car, start_ns: int) -> None:
    clock, dashboard, before = LockStep(start_ns), Dashboard(), None
    _reply({})
    while state := _request():
        ticks = (state["time_ns"] - clock.now_ns) // TICK_NS
        for tick in range(1, ticks + 1):
            clock.now_ns += TICK_NS
            car.tick(_between(before or state, state, tick / ticks), dashboard.control)
            clock.run_ready()
            dashboard.update()
        before = state
        _reply(dashboard.read())


def _drive_in_real_time(car: Car, state: Fields) -> None:
    """The car reports `state` until it is told another. Or openpilot would begin by finding every service late."""
    processes, dashboard = Processes(), Dashboard()
    try:
        _reply({})
        asked, due_ns = False, time.monotonic_ns()
        while state:
            if asked:
                dashboard.update()
                _reply(dashboard.read())
            if time.monotonic_ns() >= due_ns:
                processes.check()
                dashboard.update()
                car.tick(state, dashboard.control)
                due_ns += TICK_NS
            if asked := _link.poll(max(due_ns - time.monotonic_ns(), 0) / 1e9):
                state = _request()
    finally:
        processes.stop()


def _drive(start: Fields) -> None:
    os.environ.update(start["variables"])
    car = Car(start["setup"])
    if start["real_time"]:
        _drive_in_real_time(car, start["state"])
    else:
        _drive_in_lock_step(car, start["time_ns"])
    os._exit(0)  # openpilot's threads never end


def main() -> None:
    _reply({"python": sys.version_info[:2]})
    while start := _request():
        if not (pid := os.fork()):
            run_or_exit("the drive", lambda: _drive(start))
        if status := os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]):
            os._exit(status)
        _reply({})


if __name__ == "__main__":
    main()
