"""Who steers: a bundle, or one of the controls that show the suites can be failed and passed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from selfdrive_e2e.action import Action, CollisionWarning, limit_action
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.eval.leads import Lead, published_leads, true_lead
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS
from selfdrive_e2e.eval.world import World, time_ns
from selfdrive_e2e.firmware_shims.car_side import Reply
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.prediction import LaneChangeDirection, Prediction
from selfdrive_e2e.roadgen.expert import following_accel
from selfdrive_e2e.roadgen.road import smoothstep
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.supervisor import Supervisor


class Pilot:
    """A pilot that looks leaves here what it last saw, and what it made of it."""

    frames: FramePair | None = None
    prediction: Prediction | None = None
    disengaged = False  # as openpilot would be by now, which ends and fails the scenario
    alerts: Sequence[str] = ()  # openpilot's take-over alerts in the last step, which fail it too
    has_cruise_control = False
    reply: Reply | None = None  # to the last step's frames, if the pilot is at the other end of a wire

    @cached_property
    def _collision_warning(self) -> CollisionWarning:
        return CollisionWarning()

    def steer(self, world: World, step: int, change_side: int) -> float:
        """The curvature to command. `change_side` is not zero for one step, to start a lane change."""
        raise NotImplementedError

    def pace(self, world: World) -> tuple[float, bool]:
        """After `steer`: the acceleration to command, and whether to hold the car still."""
        return (self.prediction.desired_accel, self.prediction.should_stop) if self.prediction else (0.0, False)

    def leads(self, world: World) -> Sequence[Lead | None]:
        """After `steer`: the leads that it publishes."""
        return published_leads(self.prediction, world.truth().speed_mps) if self.prediction else ()

    def warns_of_collision(self) -> bool:
        """Once after each `steer`: whether it publishes `hardBrakePredicted`, which openpilot shows as "BRAKE!"."""
        if self.reply:
            return bool(self.reply.model.meta.hardBrakePredicted)
        return self.prediction is not None and self._collision_warning.update(self.prediction)


class PolicyPilot(Pilot):
    """Gives the policy pixels and the car's declared state, and nothing else of the simulator.

    A bundle that checks itself is supervised as in the daemon, and an invalid step disengages. The frozen control is
    not: it has to fail by its steering.
    """

    def __init__(self, bundle: Bundle, *, frozen: bool = False) -> None:
        self._driver, self._frozen = Driver(bundle), frozen
        self._supervisor = Supervisor(self._driver) if bundle.manifest.checks_itself and not frozen else None

    def steer(self, world: World, step: int, change_side: int) -> float:
        if self._frozen and self.frames is not None:
            narrow, wide, stamp = self.frames.narrow, self.frames.wide, time_ns(step)
            self.frames = FramePair(replace(narrow, time_ns=stamp), wide and replace(wide, time_ns=stamp))
        else:
            self.frames = world.render(step)
        if change_side:
            self._driver.request_lane_change(LaneChangeDirection.LEFT if change_side < 0 else LaneChangeDirection.RIGHT)
        if self._supervisor:
            self.prediction = self._supervisor.step(self.frames, world.vehicle()).prediction
            self.disengaged |= step >= WATCHING_STEPS and not self.prediction.valid
        else:
            self.prediction = self._driver.step(self.frames, world.vehicle())
        return self.prediction.desired_curvature


class StraightPilot(Pilot):
    def steer(self, world: World, step: int, change_side: int) -> float:
        return 0.0


class TrueStatePilot(Pilot):
    """Reads the simulator's state, under the same limits as the policy."""

    def __init__(self) -> None:
        self._action, self._side, self._impulse_step = Action(), 0, 0

    def steer(self, world: World, step: int, change_side: int) -> float:
        if change_side:
            self._side, self._impulse_step = change_side, step
        truth = world.truth()
        target_m = self._side * truth.lane_width_m * float(smoothstep((step - self._impulse_step) * STEP_S / 4))
        urgency = min(1.0, 0.3 / world.vehicle().lateral_delay_s)  # slow steering rings if it is hurried
        drift_mps = truth.speed_mps * math.sin(truth.course_error_rad)
        lateral_mps2 = urgency**2 * (target_m - truth.offset_m) - 1.8 * urgency * drift_mps
        curvature = truth.holding_curvature + lateral_mps2 / max(truth.speed_mps, 4.0) ** 2
        self._action = limit_action(self._action, curvature, 0.0, truth.speed_mps, STEP_S)
        return self._action.curvature

    def pace(self, world: World) -> tuple[float, bool]:
        truth = world.truth()
        ahead = (truth.gap_m, truth.lead_speed_mps), (truth.stop_line_m, 0.0)
        return min(following_accel(truth.speed_mps, gap_m, speed_mps, 1.2) for gap_m, speed_mps in ahead), False

    def leads(self, world: World) -> Sequence[Lead | None]:
        return [true_lead(world.truth())]


PILOTS: dict[str, Callable[[Bundle], Pilot]] = {
    "policy": PolicyPilot,
    "frozen": lambda bundle: PolicyPilot(bundle, frozen=True),
    "straight": lambda _: StraightPilot(),
    "true-state": lambda _: TrueStatePilot(),
}
