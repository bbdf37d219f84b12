"""The lane-departure suite: openpilot is not engaged, and its driver lets the car drift over a line."""

import itertools
import math
from dataclasses import dataclass

from selfdrive_e2e.eval.course import HALF_TRACK_M
from selfdrive_e2e.eval.openpilot.pilot import OpenpilotPilot
from selfdrive_e2e.eval.openpilot.trials import Trial, Verdict
from selfdrive_e2e.eval.scenarios import LANE_WIDTH_M, Scenario
from selfdrive_e2e.eval.world import World
from selfdrive_e2e.roadgen.traffic import STEP_S

LATEST_M = 0.3  # of the wheel beyond the line
# openpilot gives no warning for 500 frames after a blinker, and counts its own start as one.
_CENTRED_STEPS = 500 + round(1 / STEP_S)
_LAST_OFFSET_M = LANE_WIDTH_M / 2 - HALF_TRACK_M + LATEST_M
_DRIFT_GAIN_PER_S = 2.0


@dataclass(frozen=True, kw_only=True)
class Drift(Scenario):
    drift_mps: float  # positive to the right

    @property
    def name(self) -> str:
        side = "left" if self.drift_mps < 0 else "right"
        return f"drift {side}, at {abs(self.drift_mps):.1f} m/s, {self.speed_mps:.0f} m/s"

    @property
    def steps(self) -> int:
        return _CENTRED_STEPS + round((_LAST_OFFSET_M / abs(self.drift_mps) + 2) / STEP_S)

    @property
    def scenario(self) -> Scenario:
        return self

    def run(self, pilot: OpenpilotPilot, world: World) -> Verdict:
        pilot.engages, side, alerts, most_likely = False, int(math.copysign(1, self.drift_mps)), set[str](), 0.0
        for step in range(self.steps):
            pilot.steer(world, step, 0)
            truth, drifting, warned_side = world.truth(), step >= _CENTRED_STEPS, pilot.controls.departure_side
            alerts.update(pilot.alerts)
            if warned_side or side * truth.offset_m > _LAST_OFFSET_M:
                break
            if drifting and pilot.reply and len(desires := pilot.reply.model.meta.desirePrediction):
                most_likely = max(most_likely, desires[3 if side < 0 else 4])
            lacking_mps = drifting * self.drift_mps - self.speed_mps * math.sin(truth.course_error_rad)
            world.steer(_DRIFT_GAIN_PER_S * lacking_mps / self.speed_mps**2)
        wheel_m = side * truth.offset_m + HALF_TRACK_M - LANE_WIDTH_M / 2
        fault = "no warning" if not warned_side else "a false warning" * (not drifting or warned_side != side)
        figures = {"wheel_past_line_m": wheel_m if warned_side else None, "lane_change_prob": most_likely}
        return Verdict(self.name, fault or "a take-over alert" * bool(alerts), sorted(alerts), figures)


LANE_DEPARTURE: list[Trial] = [
    Drift(0.0, 0.0, speed_mps, drift_mps=side * drift_mps)
    for side, drift_mps, speed_mps in itertools.product((-1, 1), (0.3, 0.6), (17.0, 28.0))
]
