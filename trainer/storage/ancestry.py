"""A checkpoint's record nests those of the checkpoints behind it. Told each time that it is used, one would double."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

PARTS = ("teacher", "simulator", "extractor", "rails")  # in a run's data: the checkpoints that it used


def each_ancestor_once(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """An ancestor that was told earlier in the record becomes `{"same_as": id}`."""
    told: set[str] = set()

    def shortened(value: Any) -> tuple[Any, Any]:
        """`value` without repeats, and with all its ancestors as ids, which is the same however it was shortened."""
        if isinstance(value, list):
            pairs = [shortened(item) for item in value]
            return [short for short, _ in pairs], [named for _, named in pairs]
        if not isinstance(value, Mapping):
            return value, value
        parts = {name: shortened(part) for name, part in value.items() if name != "id" or not _is_ancestor(value)}
        short, named = ({name: pair[which] for name, pair in parts.items()} for which in (0, 1))
        if not _is_ancestor(value):
            return short, named
        identity = hashlib.sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()[:16]
        reference, repeated = {"same_as": identity}, identity in told
        told.add(identity)
        return reference if repeated else short | {"id": identity}, reference

    return dict(shortened(provenance)[0])


def _is_ancestor(value: Mapping[str, Any]) -> bool:
    return {"stage", "step", "provenance"} <= value.keys()
