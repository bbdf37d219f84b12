"""MetaDrive as a simulator for the closed loop."""

import math
from contextlib import AbstractContextManager

from selfdrive_e2e.eval.metadrive.cameras import render
from selfdrive_e2e.eval.metadrive.car import STEERING_DELAY_S, Car
from selfdrive_e2e.eval.metadrive.maps import Map, choose_map
from selfdrive_e2e.eval.metadrive.process import Child, start_metadrive
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.eval.world import Truth, time_ns
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.vehicle import VehicleState

_SETTLING_STEPS = 60  # MetaDrive drops the car onto the road, and it is not yet turning when it lands


class MetaDriveWorld:
    def __init__(self, child: Child, cameras: tuple[Camera, Camera], road: Map, scenario: Scenario) -> None:
        self._child, self._cameras, self._road, self._start_offset_m = child, cameras, road, scenario.offset_m
        self.car = Car(child, road, scenario.offset_m, scenario.speed_mps)
        for _ in range(_SETTLING_STEPS):
            self.hold()

    def vehicle(self) -> VehicleState:
        return VehicleState(speed_mps=self.car.state.speed_mps, lateral_delay_s=STEERING_DELAY_S)

    def render(self, step: int) -> FramePair:
        return render(self._child, self._cameras, step + 1, time_ns(step))

    def truth(self) -> Truth:
        state = self.car.state
        speed_mps = max(state.speed_mps, 1.0)  # a kerb can stop the car
        return Truth(
            offset_m=state.offset_m,
            course_error_rad=math.asin(min(max(self.car.drift_mps / speed_mps, -1.0), 1.0)),
            speed_mps=state.speed_mps,
            curvature=state.yaw_rate_rps / speed_mps,
            holding_curvature=self._road.parallel_curvature(state.offset_m),
            lane_width_m=self._road.lane_width_m,
        )

    def hold(self) -> None:
        truth = self.truth()
        lateral_mps2 = self._start_offset_m - truth.offset_m - 1.8 * self.car.drift_mps
        self.steer(truth.holding_curvature + lateral_mps2 / truth.speed_mps**2)

    def steer(self, curvature: float) -> None:
        self.car.steer(curvature)


class MetaDrive(AbstractContextManager["MetaDrive"]):
    """One process, which keeps its maps. It has one car, so starting a scenario ends the one before."""

    def __init__(self, cameras: tuple[Camera, Camera], seed: int = 0) -> None:
        self._cameras, self._seed, self._child = cameras, seed, start_metadrive()

    def start(self, scenario: Scenario) -> MetaDriveWorld:
        return MetaDriveWorld(self._child, self._cameras, choose_map(scenario.curvature, self._seed), scenario)

    def __exit__(self, *_: object) -> None:
        self._child.close()
