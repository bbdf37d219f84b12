"""Does the daemon starve driver monitoring? Both run on one core, at modeld's priority and then at the daemon's own.

The daemon's real loop is slowed to stand for slower cores. dmonitoringmodeld needs a device's GPU, so a process with
its priority and its share of the core stands in. This needs the right to real-time priority.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import Bundle, load_bundle
from selfdrive_e2e.firmware_shims import scheduling
from selfdrive_e2e.firmware_shims.moving_road import MovingRoad
from selfdrive_e2e.firmware_shims.rehearsal import rehearse

STOCK_PRIORITY = 54
PERIOD_S = 0.05
SECONDS = 3.0
MODEL_TIMES_S = (0.0, 0.03, 0.04, 0.055)  # the first leaves the model as fast as it is here
MONITOR_CPU_S = scheduling.SHARES_TAKEN[scheduling.MODELD_CORE] * PERIOD_S
MONITOR_GPU_S = 0.01
_START_UP_S = 6.0


class _SlowedBackend(OnnxRuntimeBackend):
    def __init__(self, bundle: Bundle, least_s: float) -> None:
        self._least_s = least_s
        super().__init__(bundle)

    def run(self) -> None:
        end_s = time.thread_time() + self._least_s
        super().run()
        _compute_until(end_s)


def _compute_until(thread_time_s: float) -> None:
    while time.thread_time() < thread_time_s:
        pass


def _begin(core: int, priority: int, start_s: float) -> None:
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    if (wait_s := start_s - time.monotonic()) < 0:
        raise TimeoutError("the machine is too busy for both processes to start together")
    time.sleep(wait_s)


def _daemon(core: int, priority: int, start_s: float, model_s: float) -> dict[str, float]:
    bundle, road = load_bundle(), MovingRoad()
    backend = _SlowedBackend(bundle, model_s)
    _begin(core, priority, start_s)
    laps = rehearse(bundle, backend, road, round(SECONDS / PERIOD_S))
    return {
        "loop_cpu_ms": 1000 * sum(lap.cpu_s for lap in laps) / len(laps),
        "loop_hz": len(laps) / (time.monotonic() - start_s),
    }


def _monitor(core: int, start_s: float) -> dict[str, float]:
    """It takes the newest frame, prepares it, waits for the GPU, and reads the answer."""
    _begin(core, scheduling.DRIVER_MONITORING_PRIORITY, start_s)
    answers, frame = 0, -1
    while (frame := max(frame + 1, int((time.monotonic() - start_s) / PERIOD_S))) < round(SECONDS / PERIOD_S):
        time.sleep(max(start_s + frame * PERIOD_S - time.monotonic(), 0.0))
        _compute_until(time.thread_time() + MONITOR_CPU_S / 2)
        time.sleep(MONITOR_GPU_S)
        _compute_until(time.thread_time() + MONITOR_CPU_S / 2)
        answers += 1
    return {"monitoring_hz": answers / SECONDS}


def contend(core: int, priority: int, model_s: float) -> dict[str, float]:
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        start_s = time.monotonic() + _START_UP_S
        daemon, monitor = pool.submit(_daemon, core, priority, start_s, model_s), pool.submit(_monitor, core, start_s)
        return {"priority": priority, **daemon.result(), **monitor.result()}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    core = max(os.sched_getaffinity(0))
    try:
        for model_s in MODEL_TIMES_S:
            for priority in (STOCK_PRIORITY, scheduling.DAEMON_PRIORITY):
                figures = contend(core, priority, model_s)
                print(json.dumps({name: round(value, 1) for name, value in figures.items()}), flush=True)
    except PermissionError:
        sys.exit(f"this needs CAP_SYS_NICE, or `ulimit -r` over {STOCK_PRIORITY}")
    except TimeoutError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
