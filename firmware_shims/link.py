"""The loop's vehicle feed and publisher, in openpilot's messages over either transport."""

import logging
import math
import time
from collections.abc import Iterator
from typing import Protocol

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.vehicle_tracker import VehicleTracker
from selfdrive_e2e.transport import Report
from selfdrive_e2e.vehicle import VehicleState

MAX_BURST = 256  # messages read from one service at a time, so that a flood cannot hold up the loop for ever
WARNING_INTERVAL_S = 10.0

_log = logging.getLogger(__name__)


class Bus(Protocol):
    """Bytes in and out, by service name."""

    def send(self, service: str, data: bytes) -> None: ...

    def receive(self, timeout_s: float = 0.0) -> Iterator[tuple[str, bytes]]:
        """What has arrived, oldest first within a service. Waits only if nothing has."""

    def close(self) -> None: ...


class BadMessageLog:
    """Says that a service's messages are being ignored, without flooding the log."""

    def __init__(self) -> None:
        self._warned_s: dict[str, float] = {}

    def warn(self, service: str, error: InputError) -> None:
        now_s = time.monotonic()
        if now_s - self._warned_s.get(service, -math.inf) >= WARNING_INTERVAL_S:
            self._warned_s[service] = now_s
            _log.warning("ignored a message on %s: %s", service, error)


class OpenpilotLink:
    def __init__(self, bus: Bus, *, drawable_blanks: bool = False) -> None:
        self._bus = bus
        self._tracker = VehicleTracker()
        self._builder = MessageBuilder(drawable_blanks=drawable_blanks)
        self._bad_messages = BadMessageLog()

    def update(self) -> None:
        """Each event replaces its service's last, so only the newest that can be read is decoded."""
        bursts: dict[str, list[bytes]] = {}
        for service, data in self._receive():
            bursts.setdefault(service, []).append(data)
        for service, burst in bursts.items():
            for data in reversed(burst):
                try:
                    self._tracker.update_from_bytes(data)
                    break
                except InputError as error:
                    self._bad_messages.warn(service, error)
            else:
                self._tracker.reject(service)

    def _receive(self) -> Iterator[tuple[str, bytes]]:
        return self._bus.receive()

    def state(self, time_ns: int) -> VehicleState:
        return self._tracker.state(time_ns)

    def fault(self, time_ns: int) -> str:
        return self._tracker.fault(time_ns)

    def publish(self, report: Report, time_ns: int) -> None:
        frame_age = max(self._tracker.camera_frame_id - report.prediction.frame_id, 0)
        for service, data in self._builder.build_report(report, time_ns, frame_age).items():
            self._bus.send(service, data)
