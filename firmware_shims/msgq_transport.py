"""msgq, openpilot's shared-memory rings for events. Frames are in vision_ipc.py, whose names are also offered here."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgq

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.link import MAX_BURST
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE, Release
from selfdrive_e2e.firmware_shims.ring_tap import header_bytes
from selfdrive_e2e.firmware_shims.services import PUBLISHED
from selfdrive_e2e.firmware_shims.vision_ipc import CONNECTED as CONNECTED
from selfdrive_e2e.firmware_shims.vision_ipc import NARROW_STREAM as NARROW_STREAM
from selfdrive_e2e.firmware_shims.vision_ipc import SERVER as SERVER
from selfdrive_e2e.firmware_shims.vision_ipc import WIDE_STREAM as WIDE_STREAM
from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcCameras as VisionIpcCameras
from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcSender as VisionIpcSender


def ring_folder(prefix: str) -> Path:
    """Where msgq keeps the rings of one `OPENPILOT_PREFIX`."""
    return Path(f"/dev/shm/msgq_{prefix}")


def prepare_rings(release: Release) -> None:
    """Make the rings' folder, and refuse rings that another build of msgq laid out: opening them would corrupt them."""
    name = f"selfdrive_e2e_probe_{os.getpid()}"
    probe = release.ring_path(name)
    probe.parent.mkdir(exist_ok=True)
    try:
        msgq.pub_sock(name)
        ours = header_bytes(probe.stat().st_size)
    except (msgq.IpcError, FileNotFoundError) as error:
        raise InputError(f"msgq cannot make a ring in {probe.parent} as openpilot {release.version}'s does") from error
    finally:
        probe.unlink(missing_ok=True)
    sizes = {service: release.ring_bytes(service) for service in (*PUBLISHED, *release.subscribed)}
    for service, ring_bytes in (sizes | {f"visionipc_{SERVER}_{release.streams[0]}": 0}).items():
        ring = release.ring_path(service)
        if ring.exists() and (size := ring.stat().st_size) and header_bytes(size, ring_bytes) % 1024 != ours:
            raise InputError(
                f"{ring} was made by another build of msgq. Give --openpilot DIR to use openpilot's own; "
                "or, if nothing is using the rings, delete them"
            )


class MsgqBus:
    """`import msgq` must give a build that names its rings as `release` does: see `checkout.load_msgq`."""

    def __init__(self, publishes: Sequence[str], subscribes: Sequence[str], release: Release = DEFAULT_RELEASE) -> None:
        def size(service: str) -> dict[str, int]:  # a msgq with one size for all takes no argument for it
            return {"segment_size": release.ring_bytes(service)} if release.sized_rings else {}

        prepare_rings(release)
        self._poller = msgq.Poller()
        try:
            self._subscribers = {s: msgq.sub_sock(release.wire_name(s), self._poller, **size(s)) for s in subscribes}
            self._publishers = {s: msgq.pub_sock(release.wire_name(s), **size(s)) for s in publishes}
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
