"""The daemon's loop: the newest frames in, one report out; and invalid reports while that cannot be done."""

import contextlib
import logging
import os
import time
from collections.abc import Callable

from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.supervisor import OVERRUN, Supervisor
from selfdrive_e2e.transport import Capture, FrameSource, Publisher, Report, VehicleFeed
from selfdrive_e2e.watchdog import Watchdog

HANG_S = 2.0  # less than the time that a supervisor waits for SIGTERM to work

_BLOCKED = "reading the cameras is taking too long"

_log = logging.getLogger(__name__)


def run_loop(
    driver: Driver,
    cameras: FrameSource,
    vehicle: VehicleFeed,
    publisher: Publisher,
    *,
    camera_timeout_s: float,
    stopped: Callable[[], bool],
    guarded: bool = False,
) -> None:
    """Run until `stopped()`, which is asked at least once a frame period.

    The timeout limits both the wait for a capture and a step. Nothing else is judged on this machine's clock.
    While either overruns, `vehicle`, `publisher` and `cameras.now_ns` are called from another thread.

    `guarded` is for a process that drives a car. Blind cameras and roadless pictures are then faults, the last report
    is an invalid one, and a model that hangs ends the process.
    """
    _Loop(driver, cameras, vehicle, publisher, camera_timeout_s, guarded).run(stopped)


class _Loop:
    def __init__(
        self,
        driver: Driver,
        cameras: FrameSource,
        vehicle: VehicleFeed,
        publisher: Publisher,
        timeout_s: float,
        guarded: bool,
    ) -> None:
        self._driver, self._cameras, self._vehicle, self._publisher = driver, cameras, vehicle, publisher
        self._timeout_s, self._guarded = timeout_s, guarded
        self._period_s = 1 / driver.manifest.rate_hz
        self._supervisor = Supervisor(driver, guarded=guarded, log=True)
        self._reported_s = time.monotonic()
        self._watchdog = Watchdog(timeout_s, self._period_s, self._report_delay)

    def run(self, stopped: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + self._period_s
        with self._watchdog:
            while not stopped():
                self._watchdog.arm(_BLOCKED)
                capture = self._cameras.receive(min(max(deadline_s - time.monotonic(), 0.0), self._period_s))
                self._watchdog.disarm()
                self._vehicle.update()
                now_s = time.monotonic()
                if capture is not None:
                    self._publish(self._step(capture))
                    self._driver.refine_odometry()
                    deadline_s = now_s + self._timeout_s
                elif now_s >= deadline_s:
                    self._publish(self._without_capture(self._cameras.silence()))
                    deadline_s = now_s + self._period_s
        if self._guarded:  # openpilot would take half a second to notice mere silence
            with contextlib.suppress(InputError):  # our successor may already have the rings
                self._publish(self._supervisor.farewell())

    def _step(self, capture: Capture) -> Report:
        time_ns = capture.narrow.frame.time_ns
        state, fault = self._vehicle.state(time_ns), self._vehicle.fault(time_ns)
        self._reported_s = time.monotonic()
        return self._supervisor.step_capture(capture, state, fault, self._watchdog)

    def _without_capture(self, fault: str) -> Report:
        last_s, self._reported_s = self._reported_s, time.monotonic()
        state = self._vehicle.state(self._cameras.now_ns())
        return self._supervisor.without_capture(fault, state, self._reported_s - last_s)

    def _report_delay(self, cause: str, count: int) -> None:
        """Runs in the watchdog's thread."""
        with contextlib.suppress(InputError):  # the loop will meet the same error, and end on it
            self._vehicle.update()
            self._publish(self._without_capture(cause))
        # Counted, not timed: a process that was suspended has not hung.
        if self._guarded and cause == OVERRUN and count * self._period_s >= HANG_S:
            _log.error("exiting: the model has hung for %g s", HANG_S)
            os._exit(1)  # native code cannot be interrupted, and nothing can be shut down under it

    def _publish(self, report: Report) -> None:
        self._publisher.publish(report, self._cameras.now_ns())
