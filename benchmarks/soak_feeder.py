"""Plays a comma 3X in real time: both cameras over VisionIPC at 20 Hz, and the car over msgq at up to 100 Hz."""

import time

from selfdrive_e2e.benchmarks.frame_pool import cameras
from selfdrive_e2e.eval.device_camera import SensorWindow
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.firmware_shims.car_side import vehicle_events
from selfdrive_e2e.firmware_shims.link import Bus
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcSender
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.vehicle import VehicleState

_SPEED_MPS = 25.0
_CLIP_FRAMES = 20  # played in a loop
_BUFFERS = 18  # as many as camerad has
_TICK_NS, _TICKS_A_FRAME, _TICKS_A_CALIBRATION = 10_000_000, 5, 25


class Feeder:
    """All frames are drawn and laid out beforehand, so sending one costs a single copy."""

    def __init__(self, bus: Bus, manifest: Manifest) -> None:
        self._bus = bus
        models = (manifest.narrow_camera, manifest.wide_camera)
        narrow, wide = (SensorWindow(*pair, Calibration()) for pair in zip(cameras(), models, strict=True))
        world = Scenario(0.0, 0.0, _SPEED_MPS).build((narrow.camera, wide.camera), seed=1)

        def render(step: int) -> tuple[Frame, Frame]:
            drawn = world.render(step)
            world.hold()
            assert drawn.wide
            return narrow.whole(drawn.narrow), wide.whole(drawn.wide)

        self._sender = VisionIpcSender(FramePair(*render(0)), _BUFFERS)
        self._clip = [
            [self._sender.pack(frame, wide=bool(index)).copy() for index, frame in enumerate(render(step))]
            for step in range(1, _CLIP_FRAMES + 1)
        ]
        self.sent_ns: list[int] = []  # by frame ID: just before the second camera's frame was copied in
        self.worst_lateness_ns = 0
        self._ticks = self._start_ns = 0

    def tick(self) -> None:
        """Sleep until the next hundredth of a second, and send what is due."""
        self._start_ns = self._start_ns or time.monotonic_ns()
        due_ns = self._start_ns + self._ticks * _TICK_NS
        time.sleep(max(due_ns - time.monotonic_ns(), 0) / 1e9)
        self.worst_lateness_ns = max(self.worst_lateness_ns, time.monotonic_ns() - due_ns)

        if self._ticks % _TICKS_A_CALIBRATION:
            events = {
                "carState": encode_event("carState", due_ns, {"vEgo": _SPEED_MPS}),
                "carControl": encode_event("carControl", due_ns, {"latActive": True}),
            }
        else:  # a real calibration never stops creeping
            pitch_rad = 1e-6 * (self._ticks // _TICKS_A_CALIBRATION % 100)
            events = vehicle_events(VehicleState(_SPEED_MPS, Calibration((0.0, pitch_rad, 0.0))), due_ns)
        for service, data in events.items():
            self._bus.send(service, data)
        if self._ticks % _TICKS_A_FRAME == 0:
            frame_id = len(self.sent_ns)
            narrow, wide = self._clip[frame_id % _CLIP_FRAMES]
            self._sender.send_packed(narrow, frame_id, due_ns, wide=False)
            self.sent_ns.append(time.monotonic_ns())
            self._sender.send_packed(wide, frame_id, due_ns, wide=True)
        self._ticks += 1

    def close(self) -> None:
        self._sender.close()
