"""Drive scenarios in any simulator, in this process or in several."""

import atexit
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.trainer.eval.pilots import PILOTS, Pilot
from selfdrive_e2e.trainer.eval.scenarios import IMPULSE_STEP, WATCHING_STEPS, Scenario
from selfdrive_e2e.trainer.eval.world import Truth, World
from selfdrive_e2e.trainer.world.road import Floats
from selfdrive_e2e.trainer.world.traffic import STEP_S

_LOST_LANES = 3


class Simulator(Protocol):
    def start(self, scenario: Scenario) -> World: ...


OpenSimulator = Callable[[tuple[Camera, Camera], int], AbstractContextManager[Simulator]]  # from cameras and seed


@dataclass(frozen=True)
class BuiltIn(AbstractContextManager["BuiltIn"]):
    cameras: tuple[Camera, Camera]
    seed: int

    def start(self, scenario: Scenario) -> World:
        return scenario.build(self.cameras, self.seed)

    def __exit__(self, *_: object) -> None:
        """It holds nothing to release."""


@dataclass(frozen=True)
class Outcome:
    """Arrays have one entry for each step that was driven."""

    scenario: Scenario
    offsets_m: Floats  # from the centre of the starting lane
    lane_widths_m: Floats
    speeds_mps: Floats
    lateral_mps2: Floats
    position_errors_m: Floats  # the offset by the policy's own lane lines, minus the true one; NaN if it drew none

    @property
    def passed(self) -> bool:
        return self.scenario.passes(self.offsets_m, self.lane_widths_m)

    @property
    def scored_steps(self) -> int:
        """Figures stop at the first fault, so that they are the same whether or not the run went on."""
        faults = self.scenario.faults(self.offsets_m, self.lane_widths_m)
        return int(faults.argmax()) + 1 if faults.any() else len(faults)

    @property
    def final_error_m(self) -> float:
        last = self.scored_steps - 1
        return float(self.offsets_m[last] - self.scenario.change_side * self.lane_widths_m[last])

    @property
    def jerks_mps3(self) -> Floats:
        return np.diff(self.lateral_mps2, prepend=self.lateral_mps2[0]) / STEP_S


def run_scenario(
    scenario: Scenario, pilot: Pilot, world: World, *, finish: bool = False, watch: Callable[[int], None] | None = None
) -> Outcome:
    """Stops at the first fault, unless told to `finish`. `watch(step)` is called each time the pilot has decided."""
    for step in range(WATCHING_STEPS):
        pilot.steer(world, step, 0)
        world.hold()
    truth, columns = world.truth(), np.empty((5, scenario.steps))
    for step in range(scenario.steps):
        curvature = pilot.steer(world, WATCHING_STEPS + step, scenario.change_side * (step == IMPULSE_STEP))
        error_m = _position_error_m(pilot, truth, either_lane=bool(scenario.change_side))
        if watch:
            watch(WATCHING_STEPS + step)
        world.steer(curvature)
        truth = world.truth()
        lateral_mps2 = truth.curvature * truth.speed_mps**2
        columns[:, step] = truth.offset_m, truth.lane_width_m, truth.speed_mps, lateral_mps2, error_m
        lost = abs(truth.offset_m) > _LOST_LANES * truth.lane_width_m
        if lost or (not finish and scenario.faults(*columns[:2, : step + 1])[-1]):
            break
    return Outcome(scenario, *columns[:, : step + 1])


def _position_error_m(pilot: Pilot, truth: Truth, *, either_lane: bool) -> float:
    if pilot.prediction is None or not pilot.prediction.outputs:
        return np.nan
    error_m = -float(pilot.prediction.outputs["lane_lines"][1:3, 0, 0].mean()) - truth.offset_m
    return error_m - either_lane * round(error_m / truth.lane_width_m) * truth.lane_width_m


def cameras_of(bundle: Bundle) -> tuple[Camera, Camera]:
    return bundle.manifest.narrow_camera, bundle.manifest.wide_camera


def run_suite(
    scenarios: Sequence[Scenario],
    bundle: Bundle,
    pilot: str = "policy",
    seed: int = 0,
    *,
    simulator: OpenSimulator = BuiltIn,
    workers: int = 1,
    finish: bool = False,
) -> Iterator[Outcome]:
    """Outcomes come in order, and do not depend on the number of workers."""
    if min(workers, len(scenarios)) <= 1:
        with simulator(cameras_of(bundle), seed) as opened:
            for scenario in scenarios:
                yield run_scenario(scenario, PILOTS[pilot](bundle), opened.start(scenario), finish=finish)
        return
    pool = ProcessPoolExecutor(min(workers, len(scenarios)), multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield from pool.map(partial(_work, simulator, bundle, pilot, seed, finish), scenarios)
    except BrokenProcessPool:
        raise InputError("a worker was killed, perhaps for lack of memory: try fewer --workers") from None
    finally:
        pool.shutdown(cancel_futures=True)


_until_worker_ends = ExitStack()


def _start_worker() -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # end at once and quietly: the parent reports it
    threading.Thread(target=end_with_parent, daemon=True).start()
    atexit.register(_until_worker_ends.close)


@cache
def _workers_simulator(simulator: OpenSimulator, cameras: tuple[Camera, Camera], seed: int) -> Simulator:
    return _until_worker_ends.enter_context(simulator(cameras, seed))


def _work(simulator: OpenSimulator, bundle: Bundle, pilot: str, seed: int, finish: bool, scenario: Scenario) -> Outcome:
    world = _workers_simulator(simulator, cameras_of(bundle), seed).start(scenario)
    return run_scenario(scenario, PILOTS[pilot](bundle), world, finish=finish)
