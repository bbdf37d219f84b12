"""The daemon's loop: the newest frames in, one report out; and invalid reports while that cannot be done."""

import contextlib
import logging
import os
import time
from collections.abc import Callable

from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.health import Health, capture_fault
from selfdrive_e2e.picture_check import PictureCheck
from selfdrive_e2e.transport import Capture, FrameSource, Publisher, Report, VehicleFeed
from selfdrive_e2e.watchdog import Watchdog

HANG_S = 2.0  # less than the time that a supervisor waits for SIGTERM to work

_OVERRUN = "the model overran its time"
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

    `guarded` is for a process that drives a car. Black, frozen and roadless pictures are then faults, the last report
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
        self._health = Health(driver.manifest.rate_hz, driver.manifest.frame_gap_s, needs_road=guarded)
        self._narrow_check, self._wide_check = PictureCheck("narrow"), PictureCheck("wide")
        self._checked_ns, self._last_picture_fault = -1, ""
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
                self._publish(self._health.farewell())

    def _step(self, capture: Capture) -> Report:
        health, frames, time_ns = self._health, capture.frames, capture.narrow.frame.time_ns
        state = self._vehicle.state(time_ns)
        health.follow(state)
        restart = health.saw(capture)
        if restart:
            self._driver.forget_frames()
        if fault := restart or capture_fault(capture):
            return health.without_step(fault)
        if self._guarded and (fault := self._picture_fault(capture)):
            self._driver.forget_frames()  # the camera may have been failing for a while
            return health.without_step(fault)

        start_s = time.perf_counter()
        self._watchdog.arm(_OVERRUN)
        try:
            prediction = self._driver.step(frames, state)
        except InputError as error:
            fault = str(error)
        overran = self._watchdog.disarm()
        if fault := fault or capture_fault(capture):  # again: the camera may have reused the memory meanwhile
            self._driver.forget_frames()  # its history may now hold a torn frame
            return health.without_step(_OVERRUN if overran else fault)
        if overran:  # the answer is to a moment that has passed
            return health.without_step(_OVERRUN)
        step_s = time.perf_counter() - start_s
        return health.after_step(prediction, self._vehicle.fault(time_ns), step_s, self._driver.history_break)

    def _picture_fault(self, capture: Capture) -> str:
        if (time_ns := capture.narrow.frame.time_ns) == self._checked_ns:
            return self._last_picture_fault  # the same frame again, which is no sign of a frozen camera
        narrow = self._narrow_check.fault(capture.narrow.frame, self._health.moving)
        wide = self._wide_check.fault(capture.wide.frame, self._health.moving) if capture.wide else ""
        self._checked_ns, self._last_picture_fault = time_ns, narrow or wide
        return self._last_picture_fault

    def _without_capture(self, fault: str) -> Report:
        self._health.follow(self._vehicle.state(self._cameras.now_ns()))
        return self._health.without_step(fault)

    def _report_delay(self, cause: str, count: int) -> None:
        """Runs in the watchdog's thread."""
        with contextlib.suppress(InputError):  # the loop will meet the same error, and end on it
            self._vehicle.update()
            self._publish(self._without_capture(cause))
        # Counted, not timed: a process that was suspended has not hung.
        if self._guarded and cause == _OVERRUN and count * self._period_s >= HANG_S:
            _log.error("exiting: the model has hung for %g s", HANG_S)
            os._exit(1)  # native code cannot be interrupted, and nothing can be shut down under it

    def _publish(self, report: Report) -> None:
        self._publisher.publish(report, self._cameras.now_ns())
