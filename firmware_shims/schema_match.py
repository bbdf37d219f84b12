"""Compare a checkout's `log.capnp` with our `wire.capnp`: where each member of `Event` and each field lies.

Cap'n Proto's compiler aborts the process on a schema with an error, so the comparison runs in one of its own.
"""

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import capnp

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import Event
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED, VIDEO

TIMEOUT_S = 30.0

# Added upstream after 0.9.8, so a tree may lack them, and a fork may have put something else in their place. Any
# other field that has a new name in its old place has only been renamed.
_LATER_FIELDS = frozenset({"desiredAcceleration", "shouldStop", "lateralDelay"})
# Nobody fills or reads a deprecated field. The daemon cannot drive without these.
_VITAL_FIELDS = frozenset(
    {"vEgo", "latActive", "rpyCalib", "lateralDelay", "action", "desiredCurvature", "leadsV3", "trans", "rot", "data"}
)
_MEMBERS = (*PUBLISHED, *SUBSCRIBED, "driverMonitoringStateV2", *VIDEO)
_BITS = {"void": 0, "bool": 1, "enum": 16} | {
    f"{kind}{bits}": bits for kind in ("int", "uint", "float") for bits in (8, 16, 32, 64)
}


@dataclass
class Match:
    """How a struct of theirs differs from ours. Each entry names a field by its path."""

    conflicts: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)  # of the later fields, those that they do not have


@dataclass(frozen=True)
class SchemaMatch:
    names: dict[int, str]  # their name for each ordinal of the union
    envelope: Match  # the time, the valid flag and the union's tag
    members: dict[str, Match]  # by our name for the member


def ordinal_of(member: str) -> int:
    return int(Event.schema.fields[member].proto.ordinal.explicit)


def match_schema(log: Path, import_folders: Sequence[Path]) -> SchemaMatch:
    # As we were started: the manager puts the checkout on PYTHONPATH, and none of its code may run.
    python = [sys.executable, "-P", "-B", *["-E"] * sys.flags.ignore_environment]
    command = [*python, "-m", __name__, *(str(path.absolute()) for path in (log, *import_folders))]
    try:
        result = subprocess.run(  # in a session of its own, so that Ctrl-C does not read as a bad schema
            command, capture_output=True, text=True, errors="replace", timeout=TIMEOUT_S, start_new_session=True
        )
    except subprocess.TimeoutExpired as error:
        raise InputError(f"{log} took over {TIMEOUT_S:g} s to compile") from error
    if result.returncode:
        last_words = result.stderr.strip().rpartition("\n")[2].removeprefix("  what():").strip()
        raise InputError(f"{log} is not a schema that can be read: {last_words[-300:] or 'its compiler crashed'}")
    found = json.loads(result.stdout)
    return SchemaMatch(
        {int(ordinal): name for ordinal, name in found["names"].items()},
        Match(**found["envelope"]),
        {member: Match(**match) for member, match in found["members"].items()},
    )


def _match_events(theirs: Any) -> SchemaMatch:
    ours, envelope = Event.schema, Match()
    union = [theirs.fields[name] for name in theirs.union_fields]
    by_ordinal = {item.proto.ordinal.explicit: item for item in union if item.proto.which() == "slot"}
    if ours.node.struct.discriminantOffset != theirs.node.struct.discriminantOffset:
        envelope.conflicts.append("the tag of Event's union has moved")
    _match_struct(ours, theirs, "Event", envelope)
    members = {}
    for member in _MEMBERS:
        if (other := by_ordinal.get(ordinal_of(member))) is not None:
            mine, name = ours.fields[member], other.proto.name
            match = members[member] = Match()
            if mine.proto.discriminantValue != other.proto.discriminantValue:
                match.conflicts.append(f"{name} has another tag in Event's union")
            _match_field(mine, other, name, match)
    return SchemaMatch({ordinal: item.proto.name for ordinal, item in by_ordinal.items()}, envelope, members)


def _match_struct(ours: Any, theirs: Any, path: str, match: Match) -> None:
    candidates = sorted(_slots(theirs), key=lambda slot: slot[2])  # a live field before its deprecated namesake
    for name in (name for name in ours.non_union_fields if not name.startswith("pad")):
        mine, where = ours.fields[name], f"{path}.{name}"
        in_place = [slot for slot in candidates if _overlap(mine, slot[1])]
        named = [slot for slot in candidates if slot[0] == name]
        renamed = [slot for slot in in_place if slot[0] not in ours.fields and name not in _LATER_FIELDS]
        if found := named or renamed:
            _, other, deprecated = found[0]
            if deprecated and name in _VITAL_FIELDS:
                match.conflicts.append(f"{where} is deprecated")
            _match_field(mine, other, where, match)
        elif in_place:
            match.conflicts.append(f"{path}.{in_place[0][0]} is in the place of {name}")
        elif name in _LATER_FIELDS:
            match.absent.append(name)
        else:
            match.conflicts.append(f"{where} is missing")


def _match_field(mine: Any, other: Any, path: str, match: Match) -> None:
    slot, their_slot = mine.proto.slot, other.proto.slot
    kind, their_kind = _kind(slot.type), _kind(their_slot.type)
    if kind != their_kind:
        match.conflicts.append(f"{path} is {their_kind}, not {kind}")
    elif slot.offset != their_slot.offset:
        match.conflicts.append(f"{path} has moved")
    elif kind in _BITS and slot.defaultValue.to_dict() != their_slot.defaultValue.to_dict():
        match.conflicts.append(f"{path} has another default")  # a value is sent as its XOR with the default
    elif kind == "enum":
        theirs = other.schema.enumerants
        if moved := [name for name, number in mine.schema.enumerants.items() if theirs.get(name, number) != number]:
            match.conflicts.append(f"{path} has another number for {moved[0]}")
    elif kind == "struct":
        _match_struct(mine.schema, other.schema, path, match)
    elif kind == "list of struct":
        _match_struct(mine.schema.elementType, other.schema.elementType, path, match)


def _slots(struct: Any, *, deprecated: bool = False) -> Iterator[tuple[str, Any, bool]]:
    """Each field outside a union: its name, itself, and whether it is deprecated, by a suffix or by its group."""
    for name in struct.non_union_fields:
        item = struct.fields[name]
        if item.proto.which() == "group":
            yield from _slots(item.schema, deprecated=deprecated or name == "deprecated")
        else:
            yield name.removesuffix("DEPRECATED"), item, deprecated or name.endswith("DEPRECATED")


def _kind(type_: Any) -> str:
    kind = str(type_.which())
    return f"list of {_kind(type_.list.elementType)}" if kind == "list" else kind


def _overlap(first: Any, second: Any) -> bool:
    a, b = first.proto.slot, second.proto.slot
    a_bits, b_bits = _BITS.get(_kind(a.type)), _BITS.get(_kind(b.type))
    if a_bits is None or b_bits is None:  # pointers have a section of their own
        return a_bits == b_bits and a.offset == b.offset
    return bool(max(a.offset * a_bits, b.offset * b_bits) < min((a.offset + 1) * a_bits, (b.offset + 1) * b_bits))


def _main(log: str, *import_folders: str) -> None:
    import resource  # not on Windows

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # an abort here is an answer, and should leave no core file
    parser = capnp.SchemaParser()
    module = parser.load(log, imports=list(import_folders))
    if not hasattr(module, "Event"):
        sys.exit("it has no struct Event")
    print(json.dumps(asdict(_match_events(module.Event.schema))))


if __name__ == "__main__":
    _main(*sys.argv[1:])
