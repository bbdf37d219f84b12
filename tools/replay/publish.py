"""Play footage in real time to a running daemon."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.firmware_shims.playback import DAEMON_TIMEOUT_S, Transport, playback
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.recordings.footage import Footage
from selfdrive_e2e.recordings.read_ahead import read_ahead
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.replay.part import WHOLE, Part

MAX_PAUSE_S = 1.0  # a missing segment becomes a pause this long, after which the daemon starts afresh
_LATE_S = 0.025
_LAST_ANSWER_S = 0.5


@dataclass
class Delivery:
    sent: int = 0
    late: int = 0  # frames that could not be decoded in time
    answered: int = 0
    valid: int = 0


def publish(
    footage: Footage, transport: Transport, endpoints: Endpoints, on_step: Callable[[], None], part: Part = WHOLE
) -> Delivery:
    """Frames keep their ids and spacing, and are stamped on this machine's clock."""
    if footage.assumptions["speed_mps"].source == "model":
        raise InputError("a daemon is not valid without the car's speed: give --speed-mps, or --motion")
    delivery, waiting = Delivery(), deque[int](maxlen=RATE_HZ)
    chosen = part.steps(footage, run_up_s=0.0)
    chosen = chain([next(chosen)], chosen)  # finding a late start may take longer than the daemon is waited for
    with playback(transport, endpoints) as car, closing(read_ahead(chosen, RATE_HZ // 2)) as steps:
        due_s, last_s, heard_s = 0.0, 0.0, time.monotonic()

        def listen_until(end_s: float) -> None:
            nonlocal heard_s
            while True:
                for time_ns, valid in car.answers(max(end_s - time.monotonic(), 0.0)):
                    heard_s = time.monotonic()
                    if time_ns in waiting:
                        waiting.remove(time_ns)
                        delivery.answered, delivery.valid = delivery.answered + 1, delivery.valid + valid
                if time.monotonic() - heard_s > DAEMON_TIMEOUT_S:
                    raise InputError(f"the daemon stopped answering after {delivery.answered} frames")
                if time.monotonic() >= end_s:
                    return

        for step in steps:
            due_s = due_s + min(step.time_s - last_s, MAX_PAUSE_S) if delivery.sent else time.monotonic()
            last_s = step.time_s
            listen_until(due_s)
            delivery.late += time.monotonic() - due_s > _LATE_S
            waiting.append(round(due_s * 1e9))
            narrow, wide = step.frames.narrow, step.frames.wide
            if transport == "msgq":
                _check_for_vision_ipc(narrow)
            stamped = FramePair(replace(narrow, time_ns=waiting[-1]), wide and replace(wide, time_ns=waiting[-1]))
            car.send(stamped, step.vehicle)
            delivery.sent += 1
            on_step()
        listen_until(time.monotonic() + _LAST_ANSWER_S)
    return delivery


def _check_for_vision_ipc(frame: Frame) -> None:
    """It carries no intrinsics, so the daemon takes them from the size."""
    try:
        camera = camera_for_size(frame.camera.width, frame.camera.height, wide=False)
    except InputError as error:
        raise InputError(f"{error}, and msgq carries no other kind: use --publish zmq") from None
    if abs(camera.focal_px / frame.camera.focal_px - 1) > 0.01:
        raise InputError(f"on msgq these frames would pass for a {camera.focal_px:g} px lens's: use --publish zmq")
