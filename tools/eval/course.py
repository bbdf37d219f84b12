"""The built-in world: a generated road, and the car and cameras that are steered along it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from selfdrive_e2e.eval.world import Truth, time_ns
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.rig import Rig, Sensor
from selfdrive_e2e.roadgen.road import Floats, Road
from selfdrive_e2e.roadgen.scene import Moment, Scene
from selfdrive_e2e.roadgen.signals import Signal
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle
from selfdrive_e2e.vehicle import VehicleState

HALF_TRACK_M = 0.9
STEERING_DELAY_S = 0.25  # dead time plus lag: what the policy is told, as openpilot would measure it
STEERING_LAG_S = 0.1
_WHEELBASE_M, _UNDERSTEER_RAD_PER_MPS2, _GRAVITY_MPS2 = 2.8, 0.0025, 9.81


class Car:
    """A kinematic car, in road coordinates, whose steering answers late and gradually.

    `wind_mps2` is the wind's sideways force over the car's mass, at each metre of the road.
    """

    def __init__(
        self,
        road: Road,
        s: float,
        d: float,
        speed_mps: float,
        *,
        delay_s: float = STEERING_DELAY_S,
        gain: float = 1.0,
        wind_mps2: Floats | None = None,
    ) -> None:
        self.road, self.s, self.d, self.speed_mps, self.delay_s, self._gain = road, s, d, speed_mps, delay_s, gain
        push_mps2 = _GRAVITY_MPS2 * road.bank + (0.0 if wind_mps2 is None else wind_mps2)
        # The bicycle model's steady state with the wheel held: the tyres take up the rest of the push.
        self._pushed = push_mps2 * _UNDERSTEER_RAD_PER_MPS2 / (_WHEELBASE_M + _UNDERSTEER_RAD_PER_MPS2 * speed_mps**2)
        self.heading_error_rad = 0.0
        self._settle()

    def parallel_curvature(self, ahead_s: float = 0.0) -> float:
        """The curvature that keeps the present offset."""
        bend = self._ahead(self.road.curvature, ahead_s)
        return bend / (1 - bend * self.d)

    def holding_command(self, ahead_s: float) -> float:
        """The command that gives that curvature, in spite of steering gain, wind and bank."""
        return (self.parallel_curvature(ahead_s) - self._ahead(self._pushed, ahead_s)) / self._gain

    def offset_m(self, lane: int) -> float:
        return self.d - self._ahead(self.road.lanes_d[lane])

    def lane_slope(self, lane: int) -> float:
        """Where lanes widen, they are not quite parallel to the road."""
        centre_d = self.road.lanes_d[lane]
        return (self._ahead(centre_d, STEP_S) - self._ahead(centre_d)) / max(self.speed_mps * STEP_S, 1e-6)

    def hold(self, lane: int) -> None:
        """Advance one step at exactly the same offset."""
        offset_m = self.offset_m(lane)
        self.s += self.speed_mps * STEP_S / (1 - self._ahead(self.road.curvature) * self.d)
        self.d, self.heading_error_rad = self._ahead(self.road.lanes_d[lane]) + offset_m, self.lane_slope(lane)
        self._settle()

    def steer(self, curvature: float) -> None:
        """Advance one step."""
        self._commands.append(curvature)
        wanted = self._gain * self._commands.popleft() + self._ahead(self._pushed)
        self.curvature += (wanted - self.curvature) * -math.expm1(-STEP_S / STEERING_LAG_S)
        distance_m, bend = self.speed_mps * STEP_S, self._ahead(self.road.curvature)
        advance_m = distance_m * math.cos(self.heading_error_rad) / max(1 - bend * self.d, 0.1)
        turn = self.curvature * distance_m - bend * advance_m
        self.s += advance_m
        self.d += distance_m * math.sin(self.heading_error_rad + turn / 2)
        self.heading_error_rad += turn

    def _settle(self) -> None:
        self.curvature = self.parallel_curvature()
        dead_steps = round((self.delay_s - STEERING_LAG_S) / STEP_S)
        self._commands = deque(self.holding_command(STEERING_LAG_S + step * STEP_S) for step in range(dead_steps))

    def _ahead(self, values: Floats, ahead_s: float = 0.0) -> float:
        return float(self.road.at(values, self.s + self.speed_mps * ahead_s))


@dataclass(frozen=True)
class Course:
    scene: Scene
    rig: Rig
    cameras: tuple[Camera, Camera | None]
    traffic: Sequence[Vehicle] = ()
    signal: Signal | None = None

    def render(self, car: Car, step: int) -> FramePair:
        pose = self.rig.world_from_camera(self.scene.road, car.s, car.d, (0.0, 0.0, car.heading_error_rad))
        return self.render_from(pose, car.s, car.speed_mps, step)

    def render_from(self, pose: Floats, s: float, speed_mps: float, step: int) -> FramePair:
        """`pose` is the narrow camera's, `s` metres along the road."""
        vehicles = [vehicle.posed(step, self.scene.appearance.darkness > 0) for vehicle in self.traffic]
        vehicles += self.signal.lamps(step) if self.signal else []
        moment = Moment(s, speed_mps, vehicles=vehicles, frame=step)

        def frame(camera: Camera, sensor: Sensor, at: Floats) -> Frame:
            return Frame.from_i420(self.scene.render(camera, sensor, at, moment).i420, camera, step + 1, time_ns(step))

        narrow, wide = self.cameras
        wide_frame = None if wide is None else frame(wide, self.rig.wide, self.rig.world_from_wide(pose))
        return FramePair(frame(narrow, self.rig.narrow, pose), wide_frame)


@dataclass(frozen=True)
class BuiltInWorld:
    course: Course
    car: Car
    lane: int

    def vehicle(self) -> VehicleState:
        return VehicleState(
            speed_mps=self.car.speed_mps,
            lateral_delay_s=self.car.delay_s,
            left_hand_traffic=self.car.road.left_hand_traffic,
        )

    def render(self, step: int) -> FramePair:
        return self.course.render(self.car, step)

    def truth(self) -> Truth:
        car, lane = self.car, self.lane
        left_d, right_d = (float(car.road.at(line_d, car.s)) for line_d in car.road.lines_d[lane : lane + 2])
        return Truth(
            offset_m=car.offset_m(lane),
            course_error_rad=car.heading_error_rad - car.lane_slope(lane),
            speed_mps=car.speed_mps,
            curvature=car.curvature,
            holding_curvature=car.holding_command(car.delay_s),
            lane_width_m=right_d - left_d,
        )

    def hold(self) -> None:
        self.car.hold(self.lane)

    def steer(self, curvature: float) -> None:
        self.car.steer(curvature)
