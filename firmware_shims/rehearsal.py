"""Time the daemon's own loop with no openpilot: a drawn road and a steady car go in, and the messages go nowhere."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass

from selfdrive_e2e.backends import Backend
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.car_side import vehicle_events
from selfdrive_e2e.firmware_shims.link import OpenpilotLink
from selfdrive_e2e.firmware_shims.moving_road import FRAMES, LENGTH_M, MovingRoad
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.loop import run_loop
from selfdrive_e2e.prediction import Prediction
from selfdrive_e2e.transport import Capture, Exposure
from selfdrive_e2e.vehicle import MAX_SPEED_MPS, VehicleState

_TIMEOUT_S = 60.0  # a slow step is to be timed, not cut short


@dataclass(frozen=True)
class Lap:
    """From one frame's arrival until the loop asks for the next."""

    wall_s: float
    cpu_s: float  # leaves out the waits for other programs, and for a GPU
    odometry_s: float  # the part of `cpu_s` that went on refining odometry


def rehearse(bundle: Bundle, backend: Backend, road: MovingRoad, frames: int) -> list[Lap]:
    """Run this many frames at the cameras' pace, since an idle GPU slows its clock. A slow loop misses none."""
    driver = _WatchedDriver(bundle, backend)
    car = _Car(road, driver, frames)
    link = OpenpilotLink(car.bus, drawable_blanks=True)
    logging.disable(logging.WARNING)  # that the first frames have no past is not news
    try:
        run_loop(driver, car, link, link, camera_timeout_s=_TIMEOUT_S, stopped=car.stopped, guarded=True)
    finally:
        logging.disable(logging.NOTSET)
    if driver.fault:  # the times would be those of a loop that skipped its work
        raise InputError(driver.fault)
    if driver.steps < frames:
        raise InputError(f"the loop ran the model on only {driver.steps} of {frames} frames")
    return car.laps


class _WatchedDriver(Driver):
    def __init__(self, bundle: Bundle, backend: Backend) -> None:
        super().__init__(bundle, backend=backend)
        self.steps, self.fault, self.odometry_s = 0, "", 0.0

    def step(self, frames: FramePair, vehicle: VehicleState) -> Prediction:
        prediction = super().step(frames, vehicle)
        self.steps, self.fault = self.steps + 1, prediction.reason
        return prediction

    def refine_odometry(self) -> None:
        start_s = time.thread_time()
        super().refine_odometry()
        self.odometry_s = time.thread_time() - start_s


class _Mailbox:
    """A bus that delivers what it was last given."""

    def __init__(self) -> None:
        self.waiting: dict[str, bytes] = {}

    def receive(self, timeout_s: float = 0.0) -> Iterator[tuple[str, bytes]]:
        waiting, self.waiting = self.waiting, {}
        return iter(waiting.items())

    def send(self, service: str, data: bytes) -> None:
        pass

    def close(self) -> None:
        pass


class _Car:
    """The loop's frame source. Its own work lies between the laps."""

    def __init__(self, road: MovingRoad, driver: _WatchedDriver, frames: int) -> None:
        self.bus = _Mailbox()
        self.laps: list[Lap] = []
        self._road, self._driver, self._frames = road, driver, frames
        rate_hz = driver.manifest.rate_hz
        self._period_s = 1 / rate_hz
        self._vehicle = VehicleState(min(LENGTH_M / FRAMES * rate_hz, MAX_SPEED_MPS), Calibration())
        self._frame_id = 0
        self._due_s = time.perf_counter() - self._period_s
        self._start_s: tuple[float, float] | None = None

    def receive(self, timeout_s: float) -> Capture:
        self._frame_id += 1
        self.bus.waiting = vehicle_events(self._vehicle, self.now_ns())
        frames = self._road.frames(self._frame_id, self.now_ns())
        wide = Exposure(frames.wide, self.now_ns()) if frames.wide else None
        capture = Capture(Exposure(frames.narrow, self.now_ns()), wide)
        self._due_s = max(self._due_s + self._period_s, time.perf_counter() - self._period_s)  # never a backlog
        time.sleep(max(self._due_s - time.perf_counter(), 0.0))
        self._start_s = time.perf_counter(), time.thread_time()
        return capture

    def stopped(self) -> bool:
        """The loop asks this after each pass, which therefore ends here."""
        if self._start_s is not None:
            wall_s, cpu_s = time.perf_counter() - self._start_s[0], time.thread_time() - self._start_s[1]
            self.laps.append(Lap(wall_s, cpu_s, self._driver.odometry_s))
            self._start_s = None
        return len(self.laps) >= self._frames

    def silence(self) -> str:
        return "no frames"

    def now_ns(self) -> int:
        return round(self._frame_id * self._period_s * 1e9)
