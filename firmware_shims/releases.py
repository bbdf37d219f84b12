"""The openpilot releases that the daemon can serve, and how they differ.

Service names, ZMQ ports and VisionIPC stream numbers are the same in all of them: see services.py.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.services import SUBSCRIBED, ring_bytes

UNIFORM_RING_BYTES = 10 * 2**20
MODELD_CORE, MODELD_PRIORITY = 7, 54


@dataclass(frozen=True)
class Release:
    version: str
    sized_rings: bool  # each service has a size of its own, and ring files are named msgq_*
    live_delay: bool  # lagd runs; without it the steering delay follows from carParams
    action_accel: bool  # the stock model's action has an acceleration
    sound_bridge: bool  # the bridge opens each ring at the size that its other users gave it

    @property
    def subscribed(self) -> tuple[str, ...]:
        return tuple(service for service in SUBSCRIBED if self.live_delay or service != "liveDelay")

    def ring_bytes(self, service: str) -> int:
        return ring_bytes(service) if self.sized_rings else UNIFORM_RING_BYTES

    def ring_path(self, service: str) -> Path:
        """Where this release's msgq keeps a ring, under this process's `OPENPILOT_PREFIX`."""
        prefix = os.environ.get("OPENPILOT_PREFIX")
        name = service if prefix is None else f"{prefix}/{service}"
        return Path(f"/dev/shm/{'msgq_' if self.sized_rings else ''}{name}")


RELEASES = {
    release.version: release
    for release in (
        Release("0.9.8", sized_rings=False, live_delay=False, action_accel=False, sound_bridge=True),
        Release("0.9.9", sized_rings=False, live_delay=True, action_accel=True, sound_bridge=True),
        Release("0.10.0", sized_rings=False, live_delay=True, action_accel=True, sound_bridge=True),
        Release("0.10.1", sized_rings=False, live_delay=True, action_accel=True, sound_bridge=True),
        Release("0.10.2", sized_rings=False, live_delay=True, action_accel=True, sound_bridge=True),
        Release("0.10.3", sized_rings=True, live_delay=True, action_accel=True, sound_bridge=False),
        Release("0.11.0", sized_rings=True, live_delay=True, action_accel=True, sound_bridge=True),
        Release("0.11.1", sized_rings=True, live_delay=True, action_accel=True, sound_bridge=True),
    )
}
DEFAULT_RELEASE = RELEASES["0.10.3"]


def find_release(version: str) -> Release:
    """The release called `version`, with or without the "v" of its tag. Any other is refused."""
    name = version.strip().lower().removeprefix("v")
    if name in RELEASES:
        return RELEASES[name]
    raise InputError(f"openpilot {version!r} is not supported{_reason(name)}. Supported: {', '.join(RELEASES)}")


def _reason(name: str) -> str:
    if not re.fullmatch(r"\d{1,4}(\.\d{1,4}){2}", name):
        return ""
    if _numbers(name) > max(map(_numbers, RELEASES)):
        return ": its source was not checked, and later trees rename services that the daemon reads"
    if _numbers(name) < min(map(_numbers, RELEASES)):
        return ": it is too old"
    return ": that number is a development tree's, not a release's"


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")))
