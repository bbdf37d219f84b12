"""The seam between the closed loop and a simulator. Right is positive."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.vehicle import VehicleState


@dataclass(frozen=True)
class Truth:
    """For scoring and for the controls. The policy never sees it."""

    offset_m: float  # from the centre of the starting lane
    course_error_rad: float  # from the lane's direction to the way the car moves
    speed_mps: float
    curvature: float  # of the car's path
    holding_curvature: float  # the command that would keep the offset, once it has acted
    lane_width_m: float
    gap_m: float = math.inf  # from the bumper to the nearest vehicle in its way
    lead_speed_mps: float = 0.0
    stop_line_m: float = math.inf  # from the bumper, while the light is not green
    lead_accel_mps2: float = 0.0


class World(Protocol):
    """One scenario under way. `hold` and `steer` each advance it by one step."""

    def vehicle(self) -> VehicleState:
        """What the policy is told: speed and steering delay."""

    def render(self, step: int) -> FramePair:
        """The cameras now, as frame `step + 1` at `time_ns(step)`. Called only if someone looks."""

    def truth(self) -> Truth: ...

    def hold(self) -> None:
        """Keep the offset, as a person does before engaging."""

    def steer(self, curvature: float) -> None: ...


@runtime_checkable
class Paced(Protocol):
    """A world in which the pilot sets the speed too."""

    def pace(self, accel_mps2: float, should_stop: bool) -> None:
        """Called before each `steer`. A blind cruise control keeps the car under its set speed."""

    def accelerate(self, accel_mps2: float) -> None:
        """In place of `pace`, for a pilot that is its own cruise control."""


def time_ns(step: int) -> int:
    return (step + 1) * round(STEP_S * 1e9)
