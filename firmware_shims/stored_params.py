"""`carParams` from openpilot's params store. On the bus it comes only every 50 s, and we start after the first."""

import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

import capnp

from selfdrive_e2e.firmware_shims import device
from selfdrive_e2e.firmware_shims.link import Bus
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, encode_event

_RETRY_S = 0.5
_MAX_BYTES = 2**20

_log = logging.getLogger(__name__)


def param_path(key: str) -> Path:
    """The file of one key, by openpilot's rules."""
    prefix = os.environ.get("OPENPILOT_PREFIX")
    default = device.PARAMS if device.on_comma_device() else Path.home() / f".comma{prefix or ''}" / "params"
    return Path(os.environ.get("PARAMS_ROOT", default)) / (prefix or "d") / key


class StoredCarParams:
    """A bus that also delivers the stored `CarParams`, once. openpilot writes it when it has identified the car."""

    def __init__(self, bus: Bus, path: Path) -> None:
        self._bus = bus
        self._path: Path | None = path
        self._next_try_s = 0.0
        self._parser = capnp.SchemaParser()
        self._struct = self._parser.load(str(Path(__file__).with_name("wire.capnp"))).CarParams

    def send(self, service: str, data: bytes) -> None:
        self._bus.send(service, data)

    def receive(self, timeout_s: float = 0.0) -> Iterator[tuple[str, bytes]]:
        if self._path is not None and time.monotonic() >= self._next_try_s:
            self._next_try_s = time.monotonic() + _RETRY_S
            if event := self._read(self._path):
                yield "carParams", event
        yield from self._bus.receive(timeout_s)

    def close(self) -> None:
        self._bus.close()

    def _read(self, path: Path) -> bytes | None:
        try:
            with path.open("rb") as file, self._struct.from_bytes(file.read(_MAX_BYTES)) as params:
                delays = {name: getattr(params, name) for name in ("steerActuatorDelay", "longitudinalActuatorDelay")}
        except FileNotFoundError:
            return None
        except (OSError, ValueError, *READ_ERRORS):
            self._path = None
            _log.warning("cannot read %s; waiting for carParams on the bus", path)
            return None
        self._path = None
        _log.info("read the car's delays from %s", path)
        return encode_event("carParams", 0, delays)
