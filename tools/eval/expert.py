"""The yardstick for smoothness: the generator's expert, at the wheel of a stress scenario's car."""

import math

import numpy as np

from selfdrive_e2e.action import Action, limit_action
from selfdrive_e2e.eval.closed_loop import Outcome, run_scenario
from selfdrive_e2e.eval.pilots import Pilot
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS
from selfdrive_e2e.eval.stress import StressScenario, StressWorld
from selfdrive_e2e.eval.world import World
from selfdrive_e2e.roadgen.traffic import STEP_S

_URGENCY = 0.925  # the middle of the expert's range
_USUAL_DELAY_S = 0.2  # of the expert's own car


class ExpertPilot(Pilot):
    """Repeats the steering of the expert's trip, and answers any drift from it with the expert's feedback law.

    It knows the delay, as the policy does, but not the steering gain, the wind or the bank.
    """

    def __init__(self, world: StressWorld) -> None:
        self._car, self._trip, self._action = world.car, world.expert, Action()

    def steer(self, world: World, step: int, change_side: int) -> float:
        car, trip, speed_mps = self._car, self._trip, self._car.speed_mps

        def planned(values: np.ndarray, ahead_s: float = 0.0) -> float:
            return float(np.interp(car.s + speed_mps * ahead_s, trip.s, values))

        curvature = planned(trip.curvature, car.delay_s)
        if step >= WATCHING_STEPS:
            # The law would ring behind a longer delay than it was made for, and so flatter the policy: look past it.
            extra_s = max(car.delay_s - _USUAL_DELAY_S, 0.0)
            drift_mps2 = (car.curvature - planned(trip.curvature)) * speed_mps**2
            drift_mps = math.sin(car.heading_error_rad - planned(trip.heading_error_rad)) * speed_mps
            drift_m = car.d - planned(trip.d) + drift_mps * extra_s + drift_mps2 * extra_s**2 / 2
            curvature -= (_URGENCY**2 * drift_m + 1.8 * _URGENCY * (drift_mps + drift_mps2 * extra_s)) / speed_mps**2
        self._action = limit_action(self._action, curvature, 0.0, speed_mps, STEP_S)
        return self._action.curvature


def run_expert(scenario: StressScenario, world: StressWorld) -> Outcome:
    return run_scenario(scenario, ExpertPilot(world), world, finish=True)
