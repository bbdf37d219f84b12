"""Drive the scenarios with a bundle, or with one of the controls that show the suites can be failed and passed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from selfdrive_e2e.action import Action, limit_action
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.prediction import LaneChangeDirection
from selfdrive_e2e.trainer.eval.course import STEERING_DELAY_S, Car, Course, time_ns
from selfdrive_e2e.trainer.eval.scenarios import IMPULSE_STEP, LANE_WIDTH_M, START_LANE, Scenario
from selfdrive_e2e.trainer.world.road import Floats, smoothstep
from selfdrive_e2e.trainer.world.traffic import STEP_S
from selfdrive_e2e.vehicle import VehicleState

WATCHING_STEPS = 40  # the car holds its offset while the pilot's history fills, as before a driver engages
_LOST_M = 3 * LANE_WIDTH_M


class Pilot(Protocol):
    def steer(self, course: Course, car: Car, step: int, change_side: int) -> float:
        """The curvature to command. `change_side` is not zero for one step, to start a lane change."""


class PolicyPilot:
    """Gives the policy pixels, speed and delay, and nothing else of the simulator."""

    def __init__(self, bundle: Bundle, *, frozen: bool = False) -> None:
        self._driver, self._frozen = Driver(bundle), frozen
        self._frames: FramePair | None = None

    def steer(self, course: Course, car: Car, step: int, change_side: int) -> float:
        if self._frozen and self._frames is not None and self._frames.wide is not None:
            stamp = time_ns(step)
            self._frames = FramePair(
                replace(self._frames.narrow, time_ns=stamp), replace(self._frames.wide, time_ns=stamp)
            )
        else:
            self._frames = course.film(car, step)
        if change_side:
            self._driver.request_lane_change(LaneChangeDirection.LEFT if change_side < 0 else LaneChangeDirection.RIGHT)
        vehicle = VehicleState(speed_mps=car.speed_mps, lateral_delay_s=STEERING_DELAY_S)
        return self._driver.step(self._frames, vehicle).desired_curvature


class StraightPilot:
    def steer(self, course: Course, car: Car, step: int, change_side: int) -> float:
        return 0.0


class TrueStatePilot:
    """Reads the simulator's state, under the same limits as the policy."""

    def __init__(self) -> None:
        self._action, self._side, self._impulse_step = Action(), 0, 0

    def steer(self, course: Course, car: Car, step: int, change_side: int) -> float:
        if change_side:
            self._side, self._impulse_step = change_side, step
        aim_m = self._side * LANE_WIDTH_M * float(smoothstep((step - self._impulse_step) * STEP_S / 4))
        lateral_mps2 = aim_m - car.offset_m(START_LANE) - 1.8 * car.speed_mps * math.sin(car.heading_error_rad)
        curvature = car.parallel_curvature(STEERING_DELAY_S) + lateral_mps2 / car.speed_mps**2
        self._action = limit_action(self._action, curvature, 0.0, car.speed_mps, STEP_S)
        return self._action.curvature


PILOTS: dict[str, Callable[[Bundle], Pilot]] = {
    "policy": PolicyPilot,
    "frozen": lambda bundle: PolicyPilot(bundle, frozen=True),
    "straight": lambda _: StraightPilot(),
    "true-state": lambda _: TrueStatePilot(),
}


@dataclass(frozen=True)
class Outcome:
    scenario: Scenario
    offsets_m: Floats  # from the centre of the starting lane; cut short if the car left the road

    @property
    def passed(self) -> bool:
        return self.scenario.passes(self.offsets_m)

    @property
    def final_error_m(self) -> float:
        return float(self.offsets_m[-1]) - self.scenario.change_side * LANE_WIDTH_M


def run_scenario(scenario: Scenario, pilot: Pilot, cameras: tuple[Camera, Camera], seed: int = 0) -> Outcome:
    course, car = scenario.build(cameras, seed)
    for step in range(WATCHING_STEPS):
        pilot.steer(course, car, step, 0)
        car.steer(car.parallel_curvature())
    offsets_m = []
    for step in range(scenario.steps):
        car.steer(pilot.steer(course, car, WATCHING_STEPS + step, scenario.change_side * (step == IMPULSE_STEP)))
        offsets_m.append(car.offset_m(START_LANE))
        if abs(offsets_m[-1]) > _LOST_M:
            break
    return Outcome(scenario, np.array(offsets_m))


def run_suite(scenarios: list[Scenario], bundle: Bundle, pilot: str = "policy", seed: int = 0) -> Iterator[Outcome]:
    cameras = bundle.manifest.narrow_camera, bundle.manifest.wide_camera
    for scenario in scenarios:
        yield run_scenario(scenario, PILOTS[pilot](bundle), cameras, seed)
