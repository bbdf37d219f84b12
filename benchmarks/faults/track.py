"""A car that sends one moment after another to a daemon process, and keeps what comes back."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np

from selfdrive_e2e.benchmarks.faults.limits import LimitCheck
from selfdrive_e2e.benchmarks.faults.saboteur import LEFT_U, NEUTRAL, RIGHT_U, Saboteur
from selfdrive_e2e.firmware_shims.cameras import DeviceCameras, cameras_for_size
from selfdrive_e2e.firmware_shims.car_side import CarSide, MsgqCar, connected_car, vehicle_events
from selfdrive_e2e.firmware_shims.daemon_process import PATIENCE_S
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.frames import Frame, FramePair, Plane
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.vehicle import VehicleState

Transport = Literal["msgq", "zmq"]

PERIOD_S, PERIOD_NS = 0.05, 50_000_000
CAMERAS, OTHER_CAMERAS = cameras_for_size(1344, 760), cameras_for_size(1164, 874)

_FRAMES_A_BEND = 30  # the model's wish changes sides this often, so the command is always at one limit or another
_POLL_S = 0.002


@dataclass
class Moment:
    """What the car is about to send. A fault changes it."""

    rig: FramePair  # both cameras, healthy
    narrow: Frame | None
    wide: Frame | None
    messages: dict[str, bytes]


@dataclass(frozen=True)
class Heard:
    """One message from the daemon."""

    at_s: float
    frame_id: int
    valid: bool
    curvature: float


@dataclass
class Track:
    """In real time it sends at 20 Hz. Otherwise it waits for each answer, so a busy machine changes nothing."""

    car: CarSide
    saboteur: Saboteur
    timeout_s: float
    real_time: bool
    stack: ExitStack  # for what a fault opens
    frame_id: int = 1000
    time_ns: int = field(default_factory=time.monotonic_ns)
    speed_mps: float = 20.0
    cameras: DeviceCameras = CAMERAS
    limits: LimitCheck = field(default_factory=LimitCheck)
    heard: dict[str, list[Heard]] = field(default_factory=lambda: {"modelV2": [], "cameraOdometry": []})
    last_sent: Moment | None = None
    _moments: int = 0
    _due_s: float = 0.0

    def next_moment(self) -> Moment:
        self.frame_id += 1
        self.time_ns += PERIOD_NS
        self._moments += 1
        side_u = LEFT_U if self._moments // _FRAMES_A_BEND % 2 else RIGHT_U
        narrow = self._frame(self.cameras.narrow, NEUTRAL)
        wide = self._frame(self.cameras.wide, side_u) if self.cameras.wide else None
        return Moment(FramePair(narrow, wide), narrow, wide, vehicle_events(VehicleState(self.speed_mps), self.time_ns))

    def send(self, moment: Moment) -> None:
        if self.last_sent and self.last_sent.rig.narrow.camera != moment.rig.narrow.camera:
            self.restart_cameras()  # VisionIPC has no other way to change size
        for service, data in moment.messages.items():
            self.car.bus.send(service, data)
        for frame, wide in ((moment.narrow, False), (moment.wide, True)):
            if frame is not None:
                self.car.send_frame(frame, moment.rig, wide=wide)
        self.last_sent = moment

    def restart_cameras(self) -> None:
        if isinstance(self.car, MsgqCar):
            self.car.stop_cameras()

    def play(self, moment: Moment) -> None:
        """Send a moment, and listen until the next is due."""
        messages = self.heard["modelV2"]
        start = len(messages)
        self._due_s = max(self._due_s, time.monotonic() - PERIOD_S / 2) + PERIOD_S
        self.send(moment)
        if self.real_time:
            self.listen(lambda: time.monotonic() >= self._due_s)
        else:  # a daemon that has no answer says so again and again
            self.listen(lambda: len(messages) > start + 1 or self.answers(moment, start) != [])

    def answers(self, moment: Moment, start: int) -> list[Heard]:
        return [heard for heard in self.heard["modelV2"][start:] if heard.frame_id == moment.rig.narrow.frame_id]

    def cruise(self, frames: int) -> None:
        """Drive healthily until so many messages in a row have been valid."""
        messages = self.heard["modelV2"]
        start, deadline_s = len(messages), time.monotonic() + PATIENCE_S
        while len(messages) < start + frames or not all(heard.valid for heard in messages[-frames:]):
            if not self.car.daemon.running or time.monotonic() > deadline_s:
                raise self.car.daemon.failure("did not recover")
            self.play(self.next_moment())

    def listen(self, done: Callable[[], bool]) -> None:
        """Until `done()`, or the daemon's end."""
        deadline_s, running = time.monotonic() + PATIENCE_S, True
        while running and not done():
            if time.monotonic() > deadline_s:
                raise self.car.daemon.failure("did not answer")
            running = self.car.daemon.running
            arrived = list(self.car.bus.receive(_POLL_S if self.real_time else 10 * _POLL_S))
            now_s = time.monotonic()
            for service, data in arrived:
                self.limits.check(service, data, self.speed_mps)
                if service in self.heard:
                    event = decode_event(data)[1]
                    payload = getattr(event, service)
                    curvature = payload.action.desiredCurvature if service == "modelV2" else 0.0
                    self.heard[service].append(Heard(now_s, payload.frameId, event.valid, curvature))

    def _frame(self, camera: Camera, u: int) -> Frame:
        luma = _texture(camera, self._moments % 3)
        return Frame(luma, tint(camera, u), tint(camera, NEUTRAL), camera, self.frame_id, self.time_ns, False)


@contextmanager
def open_track(saboteur: Saboteur, transport: Transport, timeout_s: float, *, real_time: bool) -> Iterator[Track]:
    with connected_car(saboteur.path, transport, timeout_s) as car, ExitStack() as stack:
        yield Track(car, saboteur, timeout_s, real_time, stack)


@cache
def tint(camera: Camera, level: int) -> Plane:
    return np.full((camera.height // 2, camera.width // 2), level, np.uint8)


@cache
def _texture(camera: Camera, seed: int) -> Plane:
    """Coarse blocks. Single random pixels would be the noise of a blind camera."""
    blocks = np.random.default_rng(seed).integers(40, 200, (48, 64), np.uint8)
    rows, columns = np.arange(camera.height) * 48 // camera.height, np.arange(camera.width) * 64 // camera.width
    luma: Plane = np.ascontiguousarray(blocks[rows][:, columns])
    return luma
