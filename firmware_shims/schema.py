"""Read and write openpilot's events with our own schema, `wire.capnp`."""

from pathlib import Path
from typing import Any

import capnp

from selfdrive_e2e.errors import InputError

# pycapnp makes its classes at run time, so these cannot be typed more closely.
EventReader = Any
EventBuilder = Any

MAX_EVENT_BYTES = 10 * 2**20  # openpilot's largest ring

# A parser of our own keeps these types apart from openpilot's, when both are in one process.
_PARSER = capnp.SchemaParser()
Event = _PARSER.load(str(Path(__file__).with_name("wire.capnp"))).Event

_SERVICES = frozenset(name for name in Event.schema.union_fields if not name.startswith("skip"))

# Cap'n Proto checks a pointer when it is followed, so any read of a damaged event can raise one of these.
READ_ERRORS = (capnp.KjException, UnicodeDecodeError)


def decode_event(data: bytes) -> tuple[str | None, EventReader]:
    """The event's service (None if our schema skips it) and the event, whose payload is `getattr(event, service)`."""
    if not 16 <= len(data) <= MAX_EVENT_BYTES or len(data) % 8:
        raise InputError(f"{len(data)} bytes are not an openpilot event")
    try:
        event = next(iter(Event.read_multiple_bytes(data, traversal_limit_in_words=MAX_EVENT_BYTES)))
    except READ_ERRORS as error:
        raise InputError("damaged openpilot event") from error
    return service_of(event), event


def service_of(event: EventReader) -> str | None:
    try:
        name: str = event.which()
    except capnp.KjException:  # a tag past the end of our union: a later release's, or a fork's
        return None
    return name if name in _SERVICES else None


def new_event(service: str, time_ns: int, fields: dict[str, Any], valid: bool = True) -> EventBuilder:
    return Event.new_message(logMonoTime=time_ns, valid=valid, **{service: fields})


def encode_event(service: str, time_ns: int, fields: dict[str, Any], valid: bool = True) -> bytes:
    data: bytes = new_event(service, time_ns, fields, valid).to_bytes()
    return data


def enum_name(value: Any) -> str:
    """The name of an enum's value; "unknown" for one that was added after our schema."""
    try:
        return str(value)
    except (RuntimeError, capnp.KjException):
        return "unknown"
