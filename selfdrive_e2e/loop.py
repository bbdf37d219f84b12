"""The daemon's loop: the newest frames in, one report out; and invalid reports while there are no frames."""

import time
from collections.abc import Callable

from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.health import Health, capture_fault
from selfdrive_e2e.transport import Capture, FrameSource, Publisher, Report, VehicleFeed


def run_loop(
    driver: Driver,
    cameras: FrameSource,
    vehicle: VehicleFeed,
    publisher: Publisher,
    *,
    camera_timeout_s: float,
    stopped: Callable[[], bool],
) -> None:
    """Run until `stopped()`, which is asked at least once a frame period.

    The camera timeout is the only thing judged on this machine's clock.
    """
    period_s = 1 / driver.manifest.rate_hz
    health = Health(driver.manifest.rate_hz, driver.manifest.frame_gap_s)
    deadline_s = time.monotonic() + period_s
    while not stopped():
        capture = cameras.receive(min(max(deadline_s - time.monotonic(), 0.0), period_s))
        vehicle.update()
        now_s = time.monotonic()
        if capture is not None:
            report = _step(driver, capture, vehicle, health)
            deadline_s = now_s + camera_timeout_s
        elif now_s >= deadline_s:
            report = health.without_step(cameras.silence())
            deadline_s = now_s + period_s
        else:
            continue
        publisher.publish(report, cameras.now_ns())


def _step(driver: Driver, capture: Capture, vehicle: VehicleFeed, health: Health) -> Report:
    health.saw(capture)
    if fault := capture_fault(capture):
        return health.without_step(fault)
    time_ns = capture.narrow.frame.time_ns
    start_s = time.perf_counter()
    try:
        prediction = driver.step(capture.frames, vehicle.state(time_ns))
        fault = capture_fault(capture)  # again: the camera may have reused the memory meanwhile
    except InputError as error:
        fault = str(error)
    if fault:
        driver.forget_frames()  # its history may now hold a torn frame
        return health.without_step(fault)
    return health.after_step(prediction, vehicle.fault(time_ns), time.perf_counter() - start_s)
