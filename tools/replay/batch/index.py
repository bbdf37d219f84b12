"""index.json: how each recording of a batch went, and the worst moments and regressions of them all."""

import heapq
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from selfdrive_e2e import __version__
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing
from selfdrive_e2e.jobs.isolated import Failure
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.replay.batch.findings import Findings
from selfdrive_e2e.replay.batch.index_page import is_index_page, render_index
from selfdrive_e2e.replay.batch.job import REPLAYS
from selfdrive_e2e.replay.batch.recordings import Recording
from selfdrive_e2e.replay.out_folder import read_own_json
from selfdrive_e2e.replay.report.episodes import Moment
from selfdrive_e2e.replay.terminal import printable

INDEX_JSON, INDEX_PAGE = "index.json", "index.html"
FORMAT, FORMAT_VERSION = "selfdrive-e2e replay index", 1
MOST_OF_A_KIND = 25  # so that a fleet's many blind cameras hide none of its hard braking

Results = Mapping[Recording, Findings | Failure | None]  # None while it waits


def check_index_folder(out: Path) -> None:
    table, page = out / INDEX_JSON, out / INDEX_PAGE
    for path, is_ours in ((table, read_own_json(table, FORMAT)), (page, is_index_page(page))):
        if path.exists() and not is_ours:
            raise InputError(f"{path} is not a batch's, and would be overwritten: move it, or choose another --out")


def write_index(out: Path, folder: Path, results: Results, warnings: Sequence[str]) -> dict[str, Any]:
    """The page may be passed on, so it does not say where `folder` and `out` lie."""
    folder = Path(os.path.abspath(folder))

    def public(text: str) -> str:
        for path in (out.absolute(), folder):
            text = printable(text).replace(printable(f"{path}/"), printable(f"{path.name}/"))
        return text

    done = {recording: result for recording, result in results.items() if isinstance(result, Findings)}
    index = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "software_version": __version__,
        "name": printable(folder.name),
        "warnings": list(map(public, warnings)),
        "recordings": [_entry(recording, result, public) for recording, result in results.items()],
        "worst_moments": _ranked(done, lambda findings: findings.worst_moments),
    }
    if any_one := next(iter(done.values()), None):
        index["model"] = any_one.model.model_dump()
        if any_one.comparison:
            index["compared_model"] = any_one.comparison.model.model_dump()
            index["regressions"] = _ranked(done, lambda each: each.comparison.regressions if each.comparison else [])
    for file, text in ((INDEX_JSON, json.dumps(index, indent=2) + "\n"), (INDEX_PAGE, render_index(index))):
        with replacing(out / file) as partial:
            partial.write_text(text, "utf-8", "backslashreplace")
    return index


def _entry(recording: Recording, result: Findings | Failure | None, public: Callable[[str], str]) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": printable(recording.name)}
    if result is None:
        return entry | {"status": "waiting"}
    if isinstance(result, Failure):
        return entry | {"status": "failed", "error": public(result.reason)}
    return entry | {
        "status": "differs" if result.differs else "done",
        "folder": _folder(recording),
        "replayed_s": result.steps / RATE_HZ,
        "steps": result.steps,
        "valid_steps": result.valid_steps,
        "severity": max((moment.severity for moment in result.worst_moments), default=0.0),
        "differences": result.comparison.failures if result.comparison else [],
        "warnings": list(map(public, result.warnings)),
    }


def _ranked(done: Mapping[Recording, Findings], moments: Callable[[Findings], list[Moment]]) -> list[dict[str, Any]]:
    def rank(found: tuple[Recording, Moment]) -> tuple[float, float, str, float]:
        recording, moment = found
        return -moment.severity, -moment.duration_s, recording.name, moment.time_s

    kinds: dict[str, list[tuple[Recording, Moment]]] = {}
    for recording, findings in done.items():
        for moment in moments(findings):
            kinds.setdefault(moment.kind, []).append((recording, moment))
    worst = (found for kind in kinds.values() for found in heapq.nsmallest(MOST_OF_A_KIND, kind, key=rank))
    return [
        {"recording": printable(recording.name), "folder": _folder(recording), **asdict(moment)}
        for recording, moment in sorted(worst, key=rank)
    ]


def _folder(recording: Recording) -> str:
    return f"{REPLAYS}/{recording.folder_name}"
