"""Steer through the wire: VisionIPC and msgq to a daemon process, and its `modelV2` back."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.eval.device_camera import DeviceWindows
from selfdrive_e2e.eval.pilots import Pilot
from selfdrive_e2e.eval.scenarios import IMPULSE_STEP, WATCHING_STEPS, Scenario
from selfdrive_e2e.eval.world import World
from selfdrive_e2e.firmware_shims.car_side import CarSide, connected_car
from selfdrive_e2e.firmware_shims.read_back import prediction_from_events
from selfdrive_e2e.roadgen.traffic import STEP_S

_BLINKER_S, _NUDGE_S = (-1.0, 3.0), (0.0, 0.3)  # from the scenario's impulse
_NUDGE_TORQUE = 150.0
_STDOUT = 1


def blinker_and_nudge(change_side: int, step: int) -> tuple[int, float]:
    """How a driver asks for a scenario's lane change: the blinker's side, and the torque, positive to the left."""
    since_impulse_s = (step - WATCHING_STEPS - IMPULSE_STEP) * STEP_S
    signal, nudge = (change_side * (start <= since_impulse_s < end) for start, end in (_BLINKER_S, _NUDGE_S))
    return signal, -nudge * _NUDGE_TORQUE


class WirePilot(Pilot):
    """Sends only what a car would. The world must render with `windows.to_draw`."""

    def __init__(self, car: CarSide, windows: DeviceWindows, scenario: Scenario) -> None:
        self._car, self._windows, self._side = car, windows, scenario.change_side

    def steer(self, world: World, step: int, change_side: int) -> float:
        """`change_side` comes too late to be of use: the blinker is on a second before it."""
        (signal, torque), engaged = blinker_and_nudge(self._side, step), step >= WATCHING_STEPS
        vehicle = replace(
            world.vehicle(),
            lateral_active=engaged,
            left_blinker=signal < 0,
            right_blinker=signal > 0,
            steering_pressed=bool(torque),
            steering_torque=torque,
        )
        self.frames = world.render(step)
        self.reply = reply = self._car.step(self._windows.whole(self.frames), vehicle)
        self.prediction = prediction_from_events(reply.event("modelV2"), reply.event("cameraOdometry"))
        if engaged and not reply.valid:
            self.disengaged = True
        return self.prediction.desired_curvature


@contextmanager
def wire_pilot(bundle: Bundle, windows: DeviceWindows, scenario: Scenario) -> Iterator[WirePilot]:
    with wired_car(bundle) as car:
        yield WirePilot(car, windows, scenario)


@contextmanager
def wired_car(bundle: Bundle) -> Iterator[CarSide]:
    """A daemon for one scenario, so that none depends on the one before."""
    with muted_stdout(), connected_car(bundle.path, "msgq") as car:
        yield car


@contextmanager
def muted_stdout() -> Iterator[None]:
    """VisionIPC's C++ server announces each start and stop there."""
    sys.stdout.flush()
    with ExitStack() as stack:
        stack.callback(os.close, stdout := os.dup(_STDOUT))
        stack.callback(os.dup2, stdout, _STDOUT)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), _STDOUT)
        yield
