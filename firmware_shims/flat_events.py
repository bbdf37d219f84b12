"""Read the car's events without pycapnp, which takes several times as long. Their places come from `wire.capnp`."""

from types import SimpleNamespace
from typing import Any

from selfdrive_e2e.csrc.step import read_event
from selfdrive_e2e.firmware_shims.schema import MAX_EVENT_BYTES, Event
from selfdrive_e2e.firmware_shims.services import SUBSCRIBED

FLAT_SERVICES = (*SUBSCRIBED, "driverMonitoringStateV2")

_KINDS: dict[str, int | str] = {"bool": 1, "uint32": 32, "uint64": 64, "float32": "float"}


def read_flat_event(data: bytes) -> tuple[str, int, bool, SimpleNamespace] | None:
    """Its service, time, validity and payload. None leaves it to `decode_event`: it is unusual, or damaged."""
    return read_event(data, _HEADER, _PAYLOADS) if len(data) <= MAX_EVENT_BYTES else None


def _kind(field: Any) -> int | str | tuple[str, ...]:
    slot = field.proto.slot
    assert not slot.hadExplicitDefault
    if slot.type.which() == "enum":
        return tuple(sorted(field.schema.enumerants, key=field.schema.enumerants.get))
    if slot.type.which() == "list":
        assert slot.type.list.elementType.which() == "float32"
        return "floats"
    return _KINDS[str(slot.type.which())]


def _payload(service: str) -> tuple[str, int, list[tuple[str, int | str | tuple[str, ...], int]]]:
    member = Event.schema.fields[service]
    named = ((name, field) for name, field in member.schema.fields.items() if not name.startswith("pad"))
    return service, member.proto.slot.offset, [(name, _kind(field), field.proto.slot.offset) for name, field in named]


_HEADER = (
    Event.schema.fields["logMonoTime"].proto.slot.offset,
    Event.schema.fields["valid"].proto.slot.offset,
    Event.schema.node.struct.discriminantOffset,
)
_PAYLOADS = {Event.schema.fields[service].proto.discriminantValue: _payload(service) for service in FLAT_SERVICES}
