"""The car's end of the wire to a daemon that someone else started. Unlike `car_side`, it waits for no answer."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Literal

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.car_side import ZmqCar, vehicle_events
from selfdrive_e2e.firmware_shims.link import Bus
from selfdrive_e2e.firmware_shims.raw_frames import MAX_MESSAGE_BYTES, RawFrame, encode_raw_frame
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.firmware_shims.services import NARROW_FRAMES, PUBLISHED, SUBSCRIBED, WIDE_FRAMES
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.vehicle import VehicleState

Transport = Literal["zmq", "msgq"]
DAEMON_TIMEOUT_S = 10.0
_POLL_S = 0.05


class Playback:
    def __init__(self, bus: Bus, stack: ExitStack) -> None:
        self._bus, self._stack = bus, stack
        self._camerad: Any = None
        deadline_s = time.monotonic() + DAEMON_TIMEOUT_S
        # A daemon reports even before it has frames.
        while not (list(bus.receive(_POLL_S)) and (not isinstance(bus, ZmqBus) or bus.has_subscribers())):
            if time.monotonic() > deadline_s:
                raise InputError(
                    f"no daemon answered in {DAEMON_TIMEOUT_S:g} s: start `selfdrive-e2e daemon` first, "
                    "with the same transport and without --shadow"
                )

    def send(self, frames: FramePair, vehicle: VehicleState) -> None:
        for service, data in vehicle_events(vehicle, frames.narrow.time_ns).items():
            self._bus.send(service, data)
        for frame, wide in ((frames.narrow, False), (frames.wide, True)):
            if frame is None:
                continue
            if not isinstance(self._bus, ZmqBus):
                self._vision_ipc(frames).send(frame, wide=wide)
            elif len(data := encode_raw_frame(RawFrame(frame, frame.time_ns, bool(frames.wide)))) > MAX_MESSAGE_BYTES:
                raise InputError(f"a daemon takes frames of up to {MAX_MESSAGE_BYTES >> 20} MiB, which is room for 4K")
            else:
                self._bus.send(WIDE_FRAMES if wide else NARROW_FRAMES, data)

    def answers(self, timeout_s: float) -> Iterator[tuple[int, bool]]:
        """The frame time and validity of each modelV2 that has come."""
        for service, data in self._bus.receive(timeout_s):
            if service == "modelV2":
                event = decode_event(data)[1]
                yield event.modelV2.timestampEof, event.valid

    def _vision_ipc(self, rig: FramePair) -> Any:
        from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcSender

        self._camerad = self._camerad or self._stack.enter_context(closing(VisionIpcSender(rig)))
        return self._camerad


def check_transport(transport: Transport) -> None:
    if transport == "msgq" and not os.environ.get("OPENPILOT_PREFIX"):
        raise InputError(
            "publishing on msgq would displace a running openpilot's carState: "
            "set OPENPILOT_PREFIX to a name of your own, here and for the daemon"
        )


@contextmanager
def playback(transport: Transport, endpoints: Endpoints) -> Iterator[Playback]:
    """Waits for the daemon. On msgq, frames must have the size of a known device's."""
    check_transport(transport)
    with ExitStack() as stack:
        if transport == "zmq":
            yield Playback(stack.enter_context(closing(ZmqCar.open_bus(endpoints))), stack)
        else:
            from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus  # Linux only

            yield Playback(stack.enter_context(closing(MsgqBus(SUBSCRIBED, PUBLISHED))), stack)
