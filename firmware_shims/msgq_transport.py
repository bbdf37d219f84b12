"""msgq, openpilot's shared-memory rings for events. Frames are in vision_ipc.py, whose names are also offered here."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgq

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.link import MAX_BURST
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE, Release
from selfdrive_e2e.firmware_shims.vision_ipc import CONNECTED as CONNECTED
from selfdrive_e2e.firmware_shims.vision_ipc import NARROW_STREAM as NARROW_STREAM
from selfdrive_e2e.firmware_shims.vision_ipc import SERVER as SERVER
from selfdrive_e2e.firmware_shims.vision_ipc import WIDE_STREAM as WIDE_STREAM
from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcCameras as VisionIpcCameras
from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcSender as VisionIpcSender


def ring_folder(prefix: str) -> Path:
    """Where msgq keeps the rings of one `OPENPILOT_PREFIX`."""
    return Path(f"/dev/shm/msgq_{prefix}")


def make_ring_folder(release: Release) -> None:
    """msgq does not make the folder of an `OPENPILOT_PREFIX`."""
    release.ring_path("any").parent.mkdir(exist_ok=True)


class MsgqBus:
    """`import msgq` must give a build that names its rings as `release` does: see `checkout.load_msgq`."""

    def __init__(self, publishes: Sequence[str], subscribes: Sequence[str], release: Release = DEFAULT_RELEASE) -> None:
        def size(service: str) -> dict[str, int]:  # a msgq with one size for all takes no argument for it
            return {"segment_size": release.ring_bytes(service)} if release.sized_rings else {}

        make_ring_folder(release)
        self._poller = msgq.Poller()
        try:
            self._subscribers = {s: msgq.sub_sock(s, self._poller, **size(s)) for s in subscribes}
            self._publishers = {service: msgq.pub_sock(service, **size(service)) for service in publishes}
        except msgq.IpcError as error:
            raise InputError(f"cannot open a msgq ring in /dev/shm: {error}") from error

    def send(self, service: str, data: bytes) -> None:
        try:
            self._publishers[service].send(data)
        except msgq.MultiplePublishersError as error:
            raise InputError(f"another process now publishes {service}; is openpilot's modeld running?") from error

    def receive(self, timeout_s: float = 0.0) -> Iterator[tuple[str, bytes]]:
        if timeout_s:
            self._poller.poll(math.ceil(timeout_s * 1000))
        for service, subscriber in self._subscribers.items():
            for _ in range(MAX_BURST):
                if (data := subscriber.receive(non_blocking=True)) is None:
                    break
                yield service, data

    def close(self) -> None:
        self._poller, self._subscribers, self._publishers = None, {}, {}
