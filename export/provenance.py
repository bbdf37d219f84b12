"""What a bundle says about where its weights came from."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import JsonValue

from selfdrive_e2e.bundle import MAX_MANIFEST_BYTES
from selfdrive_e2e.trainer.storage.ancestry import PARTS
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo

MAX_RECORD_BYTES = MAX_MANIFEST_BYTES * 3 // 4  # as indented there; the rest is for scores


def describe(info: CheckpointInfo, checkpoint_sha256: str) -> dict[str, JsonValue]:
    """The checkpoint's own record, and a one-line answer to "what has this model seen?"."""
    names = (name for drives in _drive_sets(info.provenance) for name in _values(drives, "source"))
    sources = sorted({name if isinstance(name, str) else "unknown" for name in names})
    if any(any(_values(drives, "borrowed")) for drives in _drive_sets(info.provenance)):
        sources.append("textures from real drives")
    return {
        "trained_on": "simulation only" if sources == ["generated"] else ", ".join(sources),
        "checkpoint_sha256": checkpoint_sha256,
        "stage": info.stage,
        "step": info.step,
        "training": _fitted(info.provenance),
    }


def _fitted(record: JsonValue) -> JsonValue:
    """A long ancestry loses its deepest levels, which the checkpoint keeps."""
    for depth in range(60, 0, -1):
        if len(json.dumps([[cut := _cut(record, depth)]], indent=2)) <= MAX_RECORD_BYTES:
            return cut
    return "..."


def _cut(value: JsonValue, depth: int) -> JsonValue:
    if isinstance(value, dict):
        return {name: _cut(part, depth - 1) for name, part in value.items()} if depth else "..."
    if isinstance(value, list):
        return [_cut(part, depth - 1) for part in value] if depth else "..."
    return value


def _values(drives: Mapping[str, Any], field: str) -> list[Any]:
    values = drives.get(field)
    return values if isinstance(values, list) and values else [None]


def _drive_sets(provenance: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """What the training drives of every run say of themselves, and those of the checkpoints behind it."""
    match provenance:
        case {"runs": [_, *_] as runs}:
            for run in runs:
                match run:
                    case {"data": {"train": {"provenance": dict() as drives}}}:
                        yield drives
                    case _:
                        yield {}
                match run:
                    case {"data": dict() as data}:
                        for part in (data.get(name) for name in PARTS):
                            if isinstance(part, dict) and "provenance" in part:
                                yield from _drive_sets(part["provenance"])
        case _:
            yield {}
    match provenance:
        case {"init": {"provenance": earlier}}:
            yield from _drive_sets(earlier)
