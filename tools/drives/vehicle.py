"""A batch of randomised cars: the dynamic bicycle model behind slow, imperfect actuators, and its inverse.

Everything is planar, and positive to the right. Each array has one entry a car.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

TICK_S = 0.05
MAX_DEAD_TICKS = 9
GRAVITY_MPS2 = 9.81
_MIN_TYRE_SPEED_MPS = 0.5  # slip angles divide by speed


@dataclass(frozen=True)
class VehicleModel:
    front_m: Floats  # from the centre of mass to each axle
    rear_m: Floats
    front_grip: Floats  # cornering stiffness over mass, in m/s^2 for each radian of slip
    rear_grip: Floats
    gyration_m2: Floats  # yaw inertia over mass
    dead_ticks: NDArray[np.int64]
    steering_lag_s: Floats
    steering_gain: Floats
    wind_mps2: Floats
    bank_rad: Floats
    drive_lag_s: Floats

    @classmethod
    def random(cls, rng: np.random.Generator, count: int) -> Self:
        """Cars from a hatchback to a pickup. All understeer, as road cars do."""

        def between(low: float, high: float) -> Floats:
            return rng.uniform(low, high, count)

        wheelbase_m, front_load = between(2.5, 3.4), between(0.48, 0.6)
        front_m, rear_m, grip = wheelbase_m * (1 - front_load), wheelbase_m * front_load, between(130, 260)
        return cls(
            front_m=front_m,
            rear_m=rear_m,
            front_grip=grip * front_load,
            rear_grip=grip * (1 - front_load) * between(1.1, 1.6),
            gyration_m2=front_m * rear_m * between(0.8, 1.1),
            dead_ticks=np.floor(rng.triangular(0, 3, MAX_DEAD_TICKS + 1, count)).astype(np.int64),
            steering_lag_s=between(0.03, 0.15),
            steering_gain=rng.triangular(0.75, 1.0, 1.25, count),
            wind_mps2=rng.normal(0, 0.25, count),
            bank_rad=rng.normal(0, 0.025, count),
            drive_lag_s=between(0.15, 0.6),
        )

    @property
    def push_mps2(self) -> Floats:
        return self.wind_mps2 + GRAVITY_MPS2 * np.sin(self.bank_rad)

    @property
    def understeer(self) -> Floats:
        """The extra steering angle for each m/s^2 that the tyres must supply."""
        return (self.rear_m / self.front_grip - self.front_m / self.rear_grip) / (self.front_m + self.rear_m)

    def angle_per_curvature_m(self, speed_mps: Floats) -> Floats:
        return self.front_m + self.rear_m + self.understeer * speed_mps**2

    def command_for(self, curvature: Floats, speed_mps: Floats) -> Floats:
        """The inverse: the command under which the car settles on `curvature`, after `steering_delay_s`."""
        pushed = self.understeer * self.push_mps2 / self.angle_per_curvature_m(speed_mps)
        return (curvature - pushed) / self.steering_gain

    def steering_delay_s(self, speed_mps: Floats) -> Floats:
        """The mean time from a command to the path's answer: what openpilot measures as the lateral delay."""
        state, steering, _ = self.tyre_dynamics(speed_mps)
        settled = -np.linalg.solve(state, steering[..., None])
        moment = -np.linalg.solve(state, settled)
        tyres_s = (moment[:, 1, 0] - settled[:, 0, 0]) / settled[:, 1, 0]
        return self.dead_ticks * TICK_S + self.steering_lag_s + tyres_s

    def tyre_dynamics(self, speed_mps: Floats) -> tuple[Floats, Floats, Floats]:
        """A, b and c of d(slip, yaw rate)/dt = A (slip, yaw rate) + b steering angle + c."""
        v = np.maximum(speed_mps, _MIN_TYRE_SPEED_MPS)
        balance = self.rear_grip * self.rear_m - self.front_grip * self.front_m
        damping = self.front_grip * self.front_m**2 + self.rear_grip * self.rear_m**2
        rows = [
            [-(self.front_grip + self.rear_grip) / v, balance / v**2 - 1],
            [balance / self.gyration_m2, -damping / (self.gyration_m2 * v)],
        ]
        steering = np.stack([self.front_grip / v, self.front_grip * self.front_m / self.gyration_m2], axis=1)
        return np.moveaxis(np.array(rows), 2, 0), steering, np.stack([self.push_mps2 / v, 0 * v], axis=1)


class Vehicles:
    """The moving cars. They start settled on `curvature`, from `poses` (count, [x, y, course, speed])."""

    def __init__(self, model: VehicleModel, poses: Floats, curvature: Floats) -> None:
        self.model = model
        self.poses = poses.astype(np.float64)
        command = model.command_for(curvature, self.speed_mps)
        self._commands = np.tile(command, (MAX_DEAD_TICKS + 1, 1))  # newest first
        self._steered = command * model.steering_gain
        self._accel_mps2 = np.zeros_like(command)
        state, steering, push = model.tyre_dynamics(self.speed_mps)
        self._slip_and_yaw_rate = -np.linalg.solve(state, self._forcing(steering, push)[..., None])[..., 0]

    @property
    def speed_mps(self) -> Floats:
        return self.poses[:, 3]

    @property
    def yaw_rad(self) -> Floats:
        """Where the body points, which in a bend is not quite where it goes."""
        return self.poses[:, 2] - self._slip_and_yaw_rate[:, 0]

    def advance(self, curvature: Floats, accel_mps2: Floats, ticks: int = 1) -> None:
        """Hold the commands for `ticks`. Implicit steps stay stable at a crawl, and add no delay of their own."""
        model, cars = self.model, np.arange(len(self.poses))
        for _ in range(ticks):
            self._commands = np.vstack([curvature, self._commands[:-1]])
            due = self._commands[model.dead_ticks, cars] * model.steering_gain
            self._steered = self._steered + (due - self._steered) * TICK_S / (model.steering_lag_s + TICK_S)
            self._accel_mps2 = self._accel_mps2 + (accel_mps2 - self._accel_mps2) * TICK_S / (
                model.drive_lag_s + TICK_S
            )

            state, steering, push = model.tyre_dynamics(self.speed_mps)
            before = self._slip_and_yaw_rate
            pushed = before + TICK_S * self._forcing(steering, push)
            after = np.linalg.solve(np.eye(2) - TICK_S * state, pushed[..., None])[..., 0]
            self._slip_and_yaw_rate = after

            x, y, course, speed = self.poses.T
            rolling = np.minimum(speed / _MIN_TYRE_SPEED_MPS, 1)
            turn = (after[:, 1] * TICK_S + after[:, 0] - before[:, 0]) * rolling
            new_speed = np.maximum(speed + self._accel_mps2 * TICK_S, 0)
            distance_m, midway = (speed + new_speed) / 2 * TICK_S, course + turn / 2
            moved = x + distance_m * np.cos(midway), y + distance_m * np.sin(midway)
            self.poses = np.stack([*moved, course + turn, new_speed], axis=1)

    def _forcing(self, steering: Floats, push: Floats) -> Floats:
        return steering * (self._steered * self.model.angle_per_curvature_m(self.speed_mps))[:, None] + push
