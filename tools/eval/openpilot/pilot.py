"""Steer and brake through openpilot: the car's sensors and cameras in, `carControl` out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from selfdrive_e2e.action import Action, limit_action
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.device_camera import DeviceWindows
from selfdrive_e2e.eval.openpilot.true_model import true_prediction
from selfdrive_e2e.eval.pilots import Pilot, TrueStatePilot
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS, Scenario
from selfdrive_e2e.eval.wire import blinker_and_nudge, muted_stdout
from selfdrive_e2e.eval.world import World
from selfdrive_e2e.firmware_shims.car_side import Reply
from selfdrive_e2e.firmware_shims.read_back import prediction_from_events
from selfdrive_e2e.firmware_shims.stack.process import Stack
from selfdrive_e2e.firmware_shims.stack.session import GRAVITY_MPS2, CarSetup, CarState, Controls, Session, open_session
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.roadgen.traffic import STEP_S

_ENGAGING_STEPS = 4  # in real time, the switch takes a few messages to reach the actuators

Damage = Callable[[FramePair], FramePair | None]  # None drops the frames


class OpenpilotPilot(Pilot):
    """The driver engages once the watching is over. Without `windows`, the true-state model stands in for the daemon.

    The world must render with `windows.to_draw`.
    """

    has_cruise_control = True
    controls: Controls

    def __init__(self, session: Session, stack: Stack, windows: DeviceWindows | None, scenario: Scenario) -> None:
        self._session, self._stack, self._windows, self._side = session, stack, windows, scenario.change_side
        self._true_pilot = TrueStatePilot()
        self._speed_mps: float | None = None
        self.damage: Damage | None = None  # what happens to the frames on their way
        self.engages = True

    def steer(self, world: World, step: int, change_side: int) -> float:
        if self._windows and step == 0:
            self._session.start_cameras(self._windows.whole(world.render(0)))
        self.controls = controls = self._session.advance(self._car_state(world, step))
        self.alerts = controls.alerts
        if self.engages and step >= WATCHING_STEPS + _ENGAGING_STEPS:
            self.disengaged = not controls.engaged
            if controls.engaged and controls.experimental != self._stack.experimental:
                raise InputError(f"this openpilot does not let Experimental Mode be {self._stack.experimental}")
        self.reply = self._see(world, step, self._windows) if self._windows else self._know(world, step, change_side)
        if self.reply:
            self.prediction = prediction_from_events(self.reply.event("modelV2"), self.reply.event("cameraOdometry"))
        return controls.curvature

    def pace(self, world: World) -> tuple[float, bool]:
        return self.controls.accel_mps2, False

    def _car_state(self, world: World, step: int) -> CarState:
        """The IMU is that of a level car."""
        truth = world.truth()
        speed_mps, (blinker_side, torque) = truth.speed_mps, blinker_and_nudge(self._side, step)
        accel_mps2 = 0.0 if self._speed_mps is None else (speed_mps - self._speed_mps) / STEP_S
        self._speed_mps = speed_mps
        return CarState(
            speed_mps=abs(speed_mps),
            accel_mps2=accel_mps2,
            curvature=truth.curvature,
            rotation_rps=(0.0, 0.0, truth.curvature * speed_mps),
            specific_force_mps2=(accel_mps2, truth.curvature * speed_mps**2, -GRAVITY_MPS2),
            cruise_on=self.engages and step >= WATCHING_STEPS,
            blinker_side=blinker_side,
            steering_torque=torque,
            reversing=speed_mps < 0,
        )

    def _see(self, world: World, step: int, windows: DeviceWindows) -> Reply | None:
        self.frames = world.render(step)
        frames = self._session.stamped(windows.whole(self.frames))
        arriving = self.damage(frames) if self.damage else frames
        return self._session.show(arriving) if arriving else None

    def _know(self, world: World, step: int, change_side: int) -> Reply:
        truth, curvature = world.truth(), self._true_pilot.steer(world, step, change_side)
        action = limit_action(Action(curvature), curvature, self._true_pilot.pace(world)[0], truth.speed_mps, STEP_S)
        return self._session.publish(true_prediction(truth, action))


@contextmanager
def openpilot_pilot(
    stack: Stack, bundle: Bundle, windows: DeviceWindows | None, scenario: Scenario, world: World
) -> Iterator[OpenpilotPilot]:
    """openpilot starts afresh for each scenario, having already learned the car's delay and the cameras' mounting."""
    vehicle = world.vehicle()
    setup = CarSetup(
        abs(scenario.speed_mps), vehicle.lateral_delay_s, vehicle.longitudinal_delay_s, vehicle.left_hand_traffic
    )
    with muted_stdout(), open_session(stack, setup, bundle.path if windows else None) as session:
        yield OpenpilotPilot(session, stack, windows, scenario)
