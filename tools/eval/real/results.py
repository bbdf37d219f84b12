"""The benchmark's part of the results file."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from selfdrive_e2e import __version__
from selfdrive_e2e.eval.real.benchmark import Score
from selfdrive_e2e.eval.real.closed_loop import Run
from selfdrive_e2e.eval.real.figures import RULES_VERSION, pooled
from selfdrive_e2e.roadgen.traffic import STEP_S


def real_results(scores: Sequence[Score], limit: int | None, detector: Path | None = None) -> dict[str, Any]:
    """`footage_id` tells one set of recordings from another, without carrying their names into a bundle."""
    scored = [score for score in scores if not score.skipped]
    described = sorted((score.name, score.seconds, score.stills) for score in scored)
    return {
        "rules_version": RULES_VERSION,
        "software_version": __version__,
        "footage_id": hashlib.sha256(json.dumps(described).encode()).hexdigest()[:12],
        "seconds": round(sum(score.seconds for score in scored), 2),
        "stills": sum(score.stills for score in scored),
        "all_real": all(score.real for score in scored),
        "limit": limit,
        "detector": detector and detector.name,
        "rows": pooled(score.tallies for score in scored).rows(),
        "recordings": [_recording(score) for score in scored],
        "skipped": [{"name": score.name, "reason": score.skipped} for score in scores if score.skipped],
    }


def _recording(score: Score) -> dict[str, Any]:
    return {
        **{name: getattr(score, name) for name in ("name", "seconds", "stills", "poses", "assumptions", "warnings")},
        "rows": score.tallies.rows(),
        "runs": [_run(run) for run in score.runs],
        "checks": {check.name: check.result for check in score.checks},
    }


def _run(run: Run) -> dict[str, Any]:
    return {
        "kind": run.kind,
        "start_s": round(run.start_s, 2),
        "start_offset_m": run.start_offset_m,
        "seconds": round(run.steps * STEP_S, 2),
        "counts": run.counts,
        **{
            who: {"passed": run.passed(who), "seconds": round(len(own) * STEP_S, 2), "final_offset_m": float(own[-1])}
            for who, own in run.offsets_m.items()
        },
    }
