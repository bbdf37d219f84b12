"""What the daemon must know of the openpilot at the other end, and the releases that it knows by number.

Beside a checkout, `checkout.release_of` reads all of this from the source. A companion computer has no checkout, and
is told with `--release`: a number from the table, and then any differences, as `describe_release` writes them.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED, VIDEO, ring_bytes

UNIFORM_RING_BYTES = 10 * 2**20
VERSION_PATTERN = r"[A-Za-z0-9_.+-]{1,64}"
SHRINKING_BRIDGE = "its bridge shrinks the rings of video and modelV2 under the processes that use them"

_NAME_PATTERN = r"[a-z][A-Za-z0-9]{0,63}"
_BRIDGED = (*PUBLISHED, *SUBSCRIBED, *VIDEO)


@dataclass(frozen=True)
class Release:
    """Every method takes a service by its name in 0.11.1."""

    version: str  # for people to read: nothing is decided by it
    sized_rings: bool = True  # each service has a size of its own
    ring_prefix: str = "msgq_"  # of the ring files
    live_delay: bool = True  # lagd runs; without it the steering delay follows from carParams
    action_accel: bool = True  # the stock model's action has an acceleration
    bridge_fault: str = ""  # why its bridge cannot serve a companion
    renamed: Mapping[str, str] = field(default_factory=dict, hash=False)
    streams: tuple[int, int] = (0, 2)  # VisionIPC's numbers for the narrow and the wide road camera

    @property
    def subscribed(self) -> tuple[str, ...]:
        return tuple(service for service in SUBSCRIBED if self.live_delay or service != "liveDelay")

    def wire_name(self, service: str) -> str:
        """What this release calls it: the name of its ring, and the name that its ZMQ port is hashed from."""
        return self.renamed.get(service, service)

    def ring_bytes(self, service: str) -> int:
        return ring_bytes(service) if self.sized_rings else UNIFORM_RING_BYTES

    def ring_path(self, service: str) -> Path:
        """Where this release's msgq keeps a ring, under this process's `OPENPILOT_PREFIX`."""
        prefix, name = os.environ.get("OPENPILOT_PREFIX"), self.wire_name(service)
        return Path(f"/dev/shm/{self.ring_prefix}{name if prefix is None else f'{prefix}/{name}'}")


RELEASES = {
    release.version: release
    for release in (
        Release("0.9.8", sized_rings=False, ring_prefix="", live_delay=False, action_accel=False),
        Release("0.9.9", sized_rings=False, ring_prefix=""),
        Release("0.10.0", sized_rings=False, ring_prefix=""),
        Release("0.10.1", sized_rings=False, ring_prefix=""),
        Release("0.10.2", sized_rings=False, ring_prefix=""),
        Release("0.10.3", bridge_fault=SHRINKING_BRIDGE),
        Release("0.11.0"),
        Release("0.11.1"),
        Release(
            "0.11.2",
            renamed={
                "liveCalibration": "extrinsicsCalibration",
                "liveDelay": "lateralDelay",
                "roadCameraState": "narrowRoadCameraState",
                "roadEncodeData": "narrowRoadEncodeData",
            },
        ),
    )
}
DEFAULT_RELEASE = RELEASES["0.10.3"]


def find_release(version: str) -> Release:
    """A release's number, with or without the "v" of its tag, and then any `,SERVICE=NAME` and `,version=LABEL`."""
    number, *changes = (part.strip() for part in version.split(","))
    release = RELEASES.get(number.lower().removeprefix("v"))
    if release is None:
        raise InputError(
            f"openpilot {number!r} is not supported by number, as {', '.join(RELEASES)} are. "
            "For any other, run `selfdrive-e2e launcher release` on the device, and give --release what it prints"
        )
    for change in changes:
        release = _changed(release, change)
    names = [release.wire_name(service) for service in _BRIDGED]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"--release gives two services the name {twice}")
    return release


def describe_release(release: Release) -> str:
    """The shortest text from which `find_release` learns all that a companion needs to know of `release`."""
    alike = [known for known in RELEASES.values() if known.action_accel == release.action_accel]
    texts = [",".join([known.version, *_changes(known, release)]) for known in alike if not known.bridge_fault]
    return min(reversed(texts), key=lambda text: text.count(","))


def _changes(known: Release, release: Release) -> list[str]:
    def name(of: Release, service: str) -> str:
        return of.wire_name(service) if of.live_delay or service != "liveDelay" else ""

    changes = [f"{s}={name(release, s)}" for s in _BRIDGED if name(release, s) != name(known, s)]
    return changes if release.version == known.version else [*changes, f"version={release.version}"]


def _changed(release: Release, change: str) -> Release:
    key, equals, value = (part.strip() for part in change.partition("="))
    if key == "version" and re.fullmatch(VERSION_PATTERN, value):
        return replace(release, version=value)
    if key == "liveDelay" and equals and not value:
        return replace(release, live_delay=False)
    if key in _BRIDGED and re.fullmatch(_NAME_PATTERN, value):
        live_delay = release.live_delay or key == "liveDelay"
        return replace(release, live_delay=live_delay, renamed={**release.renamed, key: value})
    raise InputError(
        f"--release has {change[:80]!r}, which is neither version=LABEL nor SERVICE=NAME for one of "
        f"{', '.join(_BRIDGED)}"
    )
