"""Frame in to messages out, and peak memory: the daemon's own loop, in a fresh process that holds nothing else.

The process feeds the loop from the frame pool and plays the car's end of private msgq rings between steps.
"""

import json
import math
import os
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from selfdrive_e2e import self_check
from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.benchmarks import other_checkout
from selfdrive_e2e.benchmarks.child import run_child
from selfdrive_e2e.benchmarks.frame_pool import CALIBRATION, PAIR_SHAPE, FramePool
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.car_side import vehicle_events
from selfdrive_e2e.firmware_shims.link import Bus, OpenpilotLink
from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus, ring_folder
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED
from selfdrive_e2e.frames import Plane
from selfdrive_e2e.loop import run_loop
from selfdrive_e2e.transport import Capture, Exposure, Publisher, Report
from selfdrive_e2e.vehicle import VehicleState

_WARM_UP_STEPS = 50  # the feature history is full after 2 s
_FAST_SERVICES, _FAST_MESSAGES_A_STEP = ("carState", "carControl"), 5  # 100 Hz
_STEPS_A_CALIBRATION = 5  # 4 Hz
_TIMEOUT_S = 60.0  # a slow step is to be timed, not cut short
_RACE_TURNS = 5
_PAIR_FILE, _RESULT_FILE = "pair.nv12", "result.json"


def measure_daemon(
    model: Path, pair: Plane, steps: int, backend: str = "cpu", package: Path | None = None
) -> dict[str, float]:
    """`package` is imported in place of this one."""
    with tempfile.TemporaryDirectory(prefix="sde2e-bench") as name:
        folder = Path(name)
        pair.tofile(folder / _PAIR_FILE)
        try:
            command = [sys.executable, "-m", __name__, str(model), str(folder), str(steps), backend]
            run_child(command, package, "the baseline's loop" if package else "the daemon's loop")
        finally:
            shutil.rmtree(ring_folder(folder.name), ignore_errors=True)
        figures: dict[str, float] = json.loads((folder / _RESULT_FILE).read_text())
        return figures


def race_daemons(model: Path, pair: Plane, steps: int, backend: str, package: Path) -> dict[str, float]:
    """Against that package's loop with its own bundle. They take turns, and each ratio is the median of the turns'."""
    steps, bundle = math.ceil(steps / _RACE_TURNS), other_checkout.shipped_bundle(package)
    turns = [
        (measure_daemon(model, pair, steps, backend), measure_daemon(bundle, pair, steps, backend, package))
        for _ in range(_RACE_TURNS)
    ]
    return {
        "speedup_over_baseline": median(theirs["step_p50_ms"] / ours["step_p50_ms"] for ours, theirs in turns),
        "overhead_share_of_baseline": median(ours["overhead_ms"] / theirs["overhead_ms"] for ours, theirs in turns),
        "baseline_loop_ms": median(theirs["step_p50_ms"] for _, theirs in turns),
        "baseline_overhead_ms": median(theirs["overhead_ms"] for _, theirs in turns),
    }


class _TimedCar:
    """A frame source and a publisher. The clock runs from when a frame is handed over until its messages are out."""

    def __init__(self, pool: FramePool, bus: Bus, link: Publisher, driver: Driver, steps: int) -> None:
        self._pool, self._bus, self._link, self._driver, self._steps = pool, bus, link, driver, steps
        self._frame_id = self._start_ns = 0
        self.times_ns: list[tuple[int, int, int]] = []  # whole, preprocessing, inference

    def receive(self, timeout_s: float) -> Capture:
        self._frame_id += 1
        self._send_car_state()
        self._start_ns = time.perf_counter_ns()
        frames = self._pool.next_frames(self._frame_id)
        narrow, wide = (Exposure(frame, frame.time_ns) for frame in (frames.narrow, frames.wide) if frame)
        return Capture(narrow, wide)

    def publish(self, report: Report, time_ns: int) -> None:
        self._link.publish(report, time_ns)
        whole_ns = time.perf_counter_ns() - self._start_ns
        received = sorted(service for service, _ in self._bus.receive())
        if self._frame_id <= _WARM_UP_STEPS or self.stopped():
            return
        # A step without outputs has skipped its work. One that only doubts the drawn road has done all of it.
        if not report.prediction.outputs or received != sorted(PUBLISHED):
            reason = report.prediction.reason or "some were lost"
            raise InputError(f"frame {self._frame_id} was not answered with valid messages: {reason}")
        self.times_ns.append((whole_ns, self._driver.timing.preprocess_ns, self._driver.timing.inference_ns))

    def stopped(self) -> bool:
        return len(self.times_ns) >= self._steps

    def silence(self) -> str:
        return "no frames"

    def now_ns(self) -> int:
        return self._pool.time_ns(self._frame_id)

    def _send_car_state(self) -> None:
        roll, pitch, yaw = CALIBRATION.rpy_rad
        drift_rad = 1e-6 * (self._frame_id // _STEPS_A_CALIBRATION)
        vehicle = VehicleState(20.0, replace(CALIBRATION, rpy_rad=(roll, pitch + drift_rad, yaw)))
        for service, data in vehicle_events(vehicle, self.now_ns()).items():
            for _ in range(_FAST_MESSAGES_A_STEP if service in _FAST_SERVICES else 1):
                self._bus.send(service, data)


def _peak_resident_bytes() -> int:
    """Not `getrusage`, whose peak starts from the parent's."""
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields["VmHWM"].split()[0]) * 1024


def _run_child(model: Path, folder: Path, steps: int, backend: str) -> None:
    os.environ["OPENPILOT_PREFIX"] = folder.name  # on the default rings, we would displace a running modeld
    bundle = load_bundle(model)
    # The pool is resident before the model loads, so it is part of every peak and can be subtracted.
    pool = FramePool(np.fromfile(folder / _PAIR_FILE, np.uint8).reshape(PAIR_SHAPE), bundle.manifest)
    pool.flicker()
    # A policy may rightly find that this still picture does not move. The checks run, but a fault's step is another.
    self_check.MIN_VISIBILITY, self_check.MAX_AIM_ERROR_RAD = 0.0, math.inf
    self_check.GREEN_SPEED_RATIOS = self_check.VALID_SPEED_RATIOS = (0.0, math.inf)
    start_s = time.perf_counter()
    driver = Driver(bundle, backend=create_backend(backend, bundle), clock=time.perf_counter_ns)
    start_s = time.perf_counter() - start_s
    car_bus = MsgqBus(SUBSCRIBED, PUBLISHED)
    link = OpenpilotLink(MsgqBus(PUBLISHED, SUBSCRIBED))
    car = _TimedCar(pool, car_bus, link, driver, steps)
    run_loop(driver, car, link, car, camera_timeout_s=_TIMEOUT_S, stopped=car.stopped, guarded=True)
    if "torch" in sys.modules:
        raise InputError("the runtime imported torch")

    whole_ms, preprocess_ms, inference_ms = np.array(car.times_ns).T / 1e6
    overhead_ms = whole_ms - preprocess_ms - inference_ms
    figures = {
        "inference_ms": np.median(inference_ms),
        "overhead_ms": np.median(overhead_ms),
        "overhead_p99_ms": np.percentile(overhead_ms, 99),
        "step_p50_ms": np.median(whole_ms),
        "step_p99_ms": np.percentile(whole_ms, 99),
        "step_max_ms": whole_ms.max(),
        "backend_start_s": start_s,
        "rss_mb": (_peak_resident_bytes() - pool.nbytes) / 1e6,
    }
    (folder / _RESULT_FILE).write_text(json.dumps(figures))


if __name__ == "__main__":
    try:
        _run_child(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
    except InputError as error:
        sys.exit(str(error))
