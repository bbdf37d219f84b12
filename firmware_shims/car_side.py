"""The car's end of the wire, for simulators and tests: it sends frames and car state, and reads the daemon's answer.

with connected_car() as car:
    reply = car.step(frames, vehicle)
"""

import os
import shutil
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from selfdrive_e2e.firmware_shims.daemon_process import PATIENCE_S, DaemonProcess
from selfdrive_e2e.firmware_shims.link import Bus
from selfdrive_e2e.firmware_shims.raw_frames import RawFrame, encode_raw_frame
from selfdrive_e2e.firmware_shims.schema import EventReader, decode_event, encode_event
from selfdrive_e2e.firmware_shims.services import NARROW_FRAMES, PUBLISHED, SUBSCRIBED, WIDE_FRAMES
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.vehicle import VehicleState

_POLL_S = 0.05


@dataclass(frozen=True)
class Reply:
    """The daemon's three events for one step, as bytes and decoded."""

    messages: dict[str, bytes]

    def event(self, service: str) -> EventReader:
        return decode_event(self.messages[service])[1]

    @property
    def valid(self) -> bool:
        return bool(self.event("modelV2").valid)

    @property
    def model(self) -> Any:
        return self.event("modelV2").modelV2

    @property
    def odometry(self) -> Any:
        return self.event("cameraOdometry").cameraOdometry

    @property
    def desired_curvature(self) -> float:
        return float(self.model.action.desiredCurvature)

    @property
    def desired_accel(self) -> float:
        return float(self.model.action.desiredAcceleration)


def vehicle_events(vehicle: VehicleState, time_ns: int) -> dict[str, bytes]:
    """What openpilot would send. An unknown speed or calibration leaves its service out."""
    fields: dict[str, dict[str, Any]] = {
        "carControl": {"latActive": bool(vehicle.lateral_active)},
        "carParams": {"longitudinalActuatorDelay": float(vehicle.longitudinal_delay_s)},
        "driverMonitoringState": {"isRHD": bool(vehicle.left_hand_traffic)},
        "liveDelay": {"lateralDelay": float(vehicle.lateral_delay_s)},
    }
    if vehicle.speed_mps is not None:
        fields["carState"] = {
            "vEgo": float(vehicle.speed_mps),
            "gearShifter": "reverse" if vehicle.reverse_gear else "drive",
            "leftBlinker": bool(vehicle.left_blinker),
            "rightBlinker": bool(vehicle.right_blinker),
            "steeringTorque": float(vehicle.steering_torque),
            "steeringPressed": bool(vehicle.steering_pressed),
            "leftBlindspot": bool(vehicle.left_blind_spot),
            "rightBlindspot": bool(vehicle.right_blind_spot),
        }
    if (calibration := vehicle.calibration) is not None:
        fields["liveCalibration"] = {
            "calStatus": "uncalibrated" if vehicle.calibrating else "calibrated",
            "rpyCalib": list(map(float, calibration.rpy_rad)),
            "wideFromDeviceEuler": list(map(float, calibration.wide_from_device_rad)),
            "height": [float(calibration.height_m)],
        }
    return {service: encode_event(service, time_ns, payload) for service, payload in fields.items()}


class CarSide(ABC):
    """Talks to one daemon. Frames need a rising `frame_id`, and a `time_ns` that rises by 50 ms."""

    def __init__(self, bus: Bus, daemon: DaemonProcess) -> None:
        self.bus = bus
        self.daemon = daemon
        self._partial: dict[int, dict[str, bytes]] = {}  # by logMonoTime, which a step's three events share

    def step(self, frames: FramePair, vehicle: VehicleState) -> Reply:
        """Send one moment and wait for its answer. The car's state travels apart, and may take effect a step later."""
        self.send_vehicle(vehicle, frames.narrow.time_ns)
        self.send_frames(frames)
        identity = (frames.narrow.frame_id, frames.narrow.time_ns)
        return self.wait_for_reply(lambda reply: (reply.model.frameId, reply.model.timestampEof) == identity)

    def send_vehicle(self, vehicle: VehicleState, time_ns: int) -> None:
        for service, data in vehicle_events(vehicle, int(time_ns)).items():
            self.bus.send(service, data)

    def send_frames(self, frames: FramePair) -> None:
        self.send_frame(frames.narrow, frames)
        if frames.wide is not None:
            self.send_frame(frames.wide, frames, wide=True)

    @abstractmethod
    def send_frame(self, frame: Frame, rig: FramePair, *, wide: bool = False) -> None:
        """Send one camera's frame. `rig` tells which cameras there are."""

    def wait_for_reply(self, wanted: Callable[[Reply], bool] = lambda _: True) -> Reply:
        """The next reply that is `wanted`; those before it are dropped."""
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            for reply in self._whole_replies():
                if wanted(reply):
                    return reply
            if not self.daemon.running or time.monotonic() > deadline_s:
                raise self.daemon.failure("did not answer")
            self._receive(_POLL_S)

    def latest_reply(self) -> Reply | None:
        """The newest that has come since the last was taken, without waiting."""
        if not self.daemon.running:
            raise self.daemon.failure("did not answer")
        self._receive(0.0)
        return next(reversed(list(self._whole_replies())), None)

    def _receive(self, timeout_s: float) -> None:
        for service, data in self.bus.receive(timeout_s):
            self._partial.setdefault(decode_event(data)[1].logMonoTime, {})[service] = data

    def _whole_replies(self) -> Iterator[Reply]:
        for key in [key for key, messages in self._partial.items() if len(messages) == len(PUBLISHED)]:
            yield Reply(self._partial.pop(key))


class ZmqCar(CarSide):
    def __init__(self, bus: ZmqBus, daemon: DaemonProcess) -> None:
        super().__init__(bus, daemon)
        self.wait_for_reply(lambda _: bus.has_subscribers())  # the daemon reports even before it has frames

    @staticmethod
    def open_bus(endpoints: Endpoints) -> ZmqBus:
        return ZmqBus(endpoints, (*SUBSCRIBED, NARROW_FRAMES, WIDE_FRAMES), PUBLISHED)

    def send_frame(self, frame: Frame, rig: FramePair, *, wide: bool = False) -> None:
        raw = RawFrame(frame, frame.time_ns, has_wide=rig.wide is not None)
        self.bus.send(WIDE_FRAMES if wide else NARROW_FRAMES, encode_raw_frame(raw))


class MsgqCar(CarSide):
    """Frames must have the size of a known device's: VisionIPC carries no intrinsics."""

    def __init__(self, bus: Bus, daemon: DaemonProcess) -> None:
        super().__init__(bus, daemon)
        self._camerad: Any = None
        self.wait_for_reply()

    def send_frame(self, frame: Frame, rig: FramePair, *, wide: bool = False) -> None:
        if self._camerad is None:
            self.start_cameras(rig)
        self._camerad.send(frame, wide=wide)

    def start_cameras(self, like: FramePair, buffers: int = 4) -> None:
        """The first frame does this, if it has not been done."""
        from selfdrive_e2e.firmware_shims.msgq_transport import CONNECTED, VisionIpcSender

        connections = self.daemon.count(CONNECTED)
        self._camerad = VisionIpcSender(like, buffers)
        if not connections:  # after a restart, it is the new server's frames that make the daemon reconnect
            self.daemon.wait_for_log(CONNECTED)

    def stop_cameras(self) -> None:
        """The next frame starts them again."""
        if self._camerad is not None:
            self._camerad.close()
        self._camerad = None


@contextmanager
def connected_car(
    model: Path | None = None, transport: Literal["zmq", "msgq"] = "zmq", camera_timeout_s: float = 600.0
) -> Iterator[CarSide]:
    """A daemon process and a car joined to it, on endpoints that nothing else uses.

    The long camera timeout suits lock step. With msgq, this process's `OPENPILOT_PREFIX` is set meanwhile.
    """
    arguments = ["--transport", transport, "--camera-timeout-s", str(camera_timeout_s)]
    arguments += ["--allow-simulation-only"]  # no car is on these endpoints, even on a comma device
    arguments += [] if model is None else [f"--model={model}"]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sde2e")))
        if transport == "zmq":
            zmq_bus = stack.enter_context(closing(ZmqCar.open_bus(Endpoints(ipc_dir=folder))))
            yield ZmqCar(zmq_bus, stack.enter_context(DaemonProcess([*arguments, f"--ipc-dir={folder}"])))
        else:
            from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus, ring_folder  # Linux only

            stack.enter_context(openpilot_prefix(folder.name))
            stack.callback(shutil.rmtree, ring_folder(folder.name), ignore_errors=True)
            bus = stack.enter_context(closing(MsgqBus(SUBSCRIBED, PUBLISHED)))
            car = MsgqCar(bus, stack.enter_context(DaemonProcess(arguments)))
            stack.callback(car.stop_cameras)
            yield car


@contextmanager
def openpilot_prefix(prefix: str) -> Iterator[None]:
    before = os.environ.get("OPENPILOT_PREFIX")
    os.environ["OPENPILOT_PREFIX"] = prefix
    try:
        yield
    finally:
        del os.environ["OPENPILOT_PREFIX"]
        if before is not None:
            os.environ["OPENPILOT_PREFIX"] = before
