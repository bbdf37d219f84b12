"""Run a bundle over footage, or two side by side, and write the outputs."""

import csv
import json
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import zstandard

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.preprocess import simd_path
from selfdrive_e2e.recordings.footage import Footage, Step
from selfdrive_e2e.recordings.picture import Bgr
from selfdrive_e2e.recordings.read_ahead import read_ahead
from selfdrive_e2e.recordings.timing import RATE_HZ, STEP_NS
from selfdrive_e2e.replay import out_folder
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.replay.comparison import DEFAULT_TOLERANCE_MPS2, Comparison
from selfdrive_e2e.replay.overlay import draw_overlay
from selfdrive_e2e.replay.report.moments import WorstMoments
from selfdrive_e2e.replay.report.page import write_page
from selfdrive_e2e.replay.report.timeline import step_json
from selfdrive_e2e.replay.table import COLUMNS, Totals, make_row
from selfdrive_e2e.replay.video_writer import VideoWriter
from selfdrive_e2e.supervisor import Supervisor

SUMMARY_VERSION = 1
_READ_AHEAD_STEPS = 4


def write_replay(
    footage: Footage,
    bundle: Bundle,
    out: Path,
    *,
    video: bool = True,
    warnings: Sequence[str] = (),
    on_step: Callable[[], None] = lambda: None,
    compare: Bundle | None = None,
    tolerance_mps2: float = DEFAULT_TOLERANCE_MPS2,
    judge: Callable[[Step], float | None] = lambda _: None,
) -> dict[str, Any]:
    """Replay `footage` into the folder `out`, and return the summary. `warnings` is read when the run ends.

    With `compare`, the summary's `comparison` lists as `failures` each way in which that bundle differs too much.
    `judge` scores the footage up to each step, for a track in the report.
    """
    bundles, comparison = [bundle, *filter(None, [compare])], Comparison(tolerance_mps2)
    out_folder.check_out_folder(out, [*footage.files, *(each.path for each in bundles)])
    with out_folder.staged(out) as stage, tempfile.TemporaryFile("w+", dir=stage) as timeline:
        findings = _drive(footage, bundles, comparison, stage, timeline, video, on_step, judge)
        summary = {
            "format": out_folder.SUMMARY_FORMAT,
            "format_version": SUMMARY_VERSION,
            "software_version": __version__,
            "model": _describe(bundle),
            "input": {
                "kind": footage.kind,
                "name": footage.name,
                "first_file": str(footage.files[0]),
                "files": len(footage.files),
                "width": footage.size[0],
                "height": footage.size[1],
            },
            "assumptions": {name: asdict(assumption) for name, assumption in footage.assumptions.items()},
            "warnings": list(warnings),
            "rate_hz": RATE_HZ,
            **findings,
        }
        if compare:
            summary["comparison"] = {"model": _describe(compare), **comparison.summary()}
        write_page(stage / out_folder.REPORT, summary, timeline, stage / out_folder.OVERLAY if video else None)
        written = (path for path in sorted(stage.iterdir()) if path.name in out_folder.NAMES)
        summary["outputs"] = {path.name: path.stat().st_size for path in written}
        (stage / out_folder.SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
    return summary


def _describe(bundle: Bundle) -> dict[str, str]:
    return {"file": bundle.path.name, "sha256": bundle.manifest.sha256, "simd_path": simd_path()}


class _Contestant:
    """One bundle, and its table of predictions."""

    def __init__(self, bundle: Bundle, table: TextIO) -> None:
        self._supervisor = Supervisor(Driver(bundle), recording=True)
        self._last_picture: tuple[int | None, int] | None = None
        self._table = csv.DictWriter(table, COLUMNS, lineterminator="\n")
        self._table.writeheader()

    def answer(self, step: Step) -> Answer:
        last, self._last_picture = self._last_picture, (step.segment, step.source_frame)
        start_ns = time.perf_counter_ns()
        report = self._supervisor.step(step.frames, step.vehicle, held_picture=self._last_picture == last)
        latency_ms = (time.perf_counter_ns() - start_ns) / 1e6
        answer = Answer(step, replace(report, execution_time_s=0.0), latency_ms)  # so that the log is reproducible
        self._table.writerow(make_row(step, report.prediction))
        return answer


def _drive(
    footage: Footage,
    bundles: Sequence[Bundle],
    comparison: Comparison,
    stage: Path,
    timeline: TextIO,
    video: bool,
    on_step: Callable[[], None],
    judge: Callable[[Step], float | None],
) -> dict[str, Any]:
    totals, moments, messages = Totals(), WorstMoments(), MessageBuilder()
    height_m = footage.assumptions["height_m"].value
    with ExitStack() as stack:
        contestants = [
            _Contestant(bundle, stack.enter_context((stage / name).open("w", encoding="utf-8", newline="")))
            for bundle, name in zip(bundles, (out_folder.PREDICTIONS, out_folder.COMPARED), strict=False)
        ]
        # One zstd frame for the whole log: openpilot's LogReader does not read across frames.
        log_file = stack.enter_context((stage / out_folder.LOG).open("wb"))
        log = stack.enter_context(zstandard.ZstdCompressor(write_checksum=True).stream_writer(log_file))
        overlay = stack.enter_context(VideoWriter(stage / out_folder.OVERLAY)) if video else None
        for step in stack.enter_context(closing(read_ahead(footage.steps(), _READ_AHEAD_STEPS))):
            answers = [contestant.answer(step) for contestant in contestants]
            answer, other = answers[0], answers[1] if len(answers) > 1 else None
            prediction = answer.prediction
            print(step_json(totals.steps, answer, other, judge(step)), file=timeline)
            totals.add(step, prediction)
            moments.add(answer, other)
            if other:
                comparison.add(answer, other)
            events = messages.build_report(answer.report, prediction.time_ns + STEP_NS)
            log.write(b"".join(events.values()))
            if overlay is not None:
                overlay.write(np.hstack([_overlay(each, height_m) for each in answers]))
            on_step()
    if not totals.steps:
        raise InputError(f"no picture of {footage.files[0]} could be replayed")
    return totals.summary() | {"worst_moments": [asdict(moment) for moment in moments.worst()]}


def _overlay(answer: Answer, height_m: float | None) -> Bgr:
    step = answer.step
    segment = "" if step.segment is None else f"segment {step.segment}, "
    caption = f"{step.time_s:.2f} s, {segment}frame {step.source_frame}"
    return draw_overlay(step.frames.narrow, answer.prediction, step.vehicle, caption=caption, height_m=height_m)
