"""What a bundle says about where its weights came from."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import JsonValue

from selfdrive_e2e.trainer.checkpoint import CheckpointInfo


def describe(info: CheckpointInfo, checkpoint_sha256: str) -> dict[str, JsonValue]:
    """The checkpoint's own record, and a one-line answer to "what has this model seen?"."""
    sources = sorted(set(_sources(info.provenance)))
    return {
        "trained_on": "simulation only" if sources == ["generated"] else ", ".join(sources),
        "checkpoint_sha256": checkpoint_sha256,
        "stage": info.stage,
        "step": info.step,
        "training": info.provenance,
    }


def _sources(provenance: Mapping[str, Any]) -> Iterator[str]:
    """The `source` of the training drives of every run, and of the checkpoints that it started or learned from."""
    match provenance:
        case {"runs": [_, *_] as runs}:
            for run in runs:
                match run:
                    case {"data": {"train": {"provenance": {"source": [_, *_] as sources}}}}:
                        yield from (source if isinstance(source, str) else "unknown" for source in sources)
                    case _:
                        yield "unknown"
                match run:
                    case {"data": {"teacher": {"provenance": taught}}}:
                        yield from _sources(taught)
        case _:
            yield "unknown"
    match provenance:
        case {"init": {"provenance": earlier}}:
            yield from _sources(earlier)
