"""Run a bundle over footage, or two side by side, and write the outputs."""

import csv
import json
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import zstandard

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.jobs.workers import cores
from selfdrive_e2e.preprocess import simd_path
from selfdrive_e2e.recordings.footage import Footage, Step
from selfdrive_e2e.recordings.picture import Bgr
from selfdrive_e2e.recordings.timing import RATE_HZ, STEP_NS
from selfdrive_e2e.replay import out_folder
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.replay.comparison import DEFAULT_TOLERANCE_MPS2, Comparison, name_beside
from selfdrive_e2e.replay.mcap_file import mcap_writer
from selfdrive_e2e.replay.overlay import draw_overlay
from selfdrive_e2e.replay.part import WHOLE, Part
from selfdrive_e2e.replay.policies import answers_to
from selfdrive_e2e.replay.report.moments import WorstMoments
from selfdrive_e2e.replay.report.page import write_page
from selfdrive_e2e.replay.report.timeline import step_json
from selfdrive_e2e.replay.table import COLUMNS, Totals, make_row
from selfdrive_e2e.replay.video_writer import VideoWriter

SUMMARY_VERSION = 1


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
    part: Part = WHOLE,
    threads: int | None = None,
    mcap: bool = False,
    fingerprint: str | None = None,
) -> dict[str, Any]:
    """Replay `footage` into the folder `out`, and return the summary. `warnings` is read when the run ends.

    With `compare`, the summary's `comparison` lists as `failures` each way in which that bundle differs too much.
    `judge` scores the footage up to each step, for a track in the report. No row depends on `threads`.
    A batch stores a `fingerprint` of the inputs in the summary, to know later that this replay is done.
    """
    bundles, comparison = [bundle, *filter(None, [compare])], Comparison(tolerance_mps2)
    out_folder.check_out_folder(out, [*footage.files, *(each.path for each in bundles)])
    with out_folder.staged(out) as stage, tempfile.TemporaryFile("w+", dir=stage) as timeline:
        with closing(answers_to(part.steps(footage), bundles, threads or cores())) as run:
            answers = (each for each in run if part.has_begun(each[0].step))
            findings = _drive(footage, answers, bool(compare), comparison, stage, timeline, video, mcap, on_step, judge)
        summary = {
            "format": out_folder.SUMMARY_FORMAT,
            "format_version": SUMMARY_VERSION,
            "software_version": __version__,
            "model": _describe(bundle, compare),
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
        if part != WHOLE:
            summary |= {"start_s": part.start_s, "duration_s": round(findings["duration_s"] - part.start_s, 3)}
        if fingerprint:
            summary["fingerprint"] = fingerprint
        if compare:
            summary["comparison"] = {"model": _describe(compare, bundle), **comparison.summary()}
        film = stage / out_folder.OVERLAY if video else None
        summary["video_in_report"] = write_page(stage / out_folder.REPORT, summary, timeline, film, footage.files)
        written = (path for path in sorted(stage.iterdir()) if path.name in out_folder.NAMES)
        summary["outputs"] = {path.name: path.stat().st_size for path in written}
        (stage / out_folder.SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
    return summary


def _describe(bundle: Bundle, other: Bundle | None) -> dict[str, str]:
    name = name_beside(bundle.path, (other or bundle).path)
    return {"file": bundle.path.name, "name": name, "sha256": bundle.manifest.sha256, "simd_path": simd_path()}


def _drive(
    footage: Footage,
    steps: Iterable[list[Answer]],
    compared: bool,
    comparison: Comparison,
    stage: Path,
    timeline: TextIO,
    video: bool,
    mcap: bool,
    on_step: Callable[[], None],
    judge: Callable[[Step], float | None],
) -> dict[str, Any]:
    totals, moments, messages = Totals(), WorstMoments(), MessageBuilder()
    height_m = footage.assumptions["height_m"].value
    with ExitStack() as stack:
        tables = []
        for name in (out_folder.PREDICTIONS, out_folder.COMPARED)[: 1 + compared]:
            file = stack.enter_context((stage / name).open("w", encoding="utf-8", newline=""))
            tables.append(csv.writer(file, lineterminator="\n"))
            tables[-1].writerow(COLUMNS)
        # One zstd frame for the whole log: openpilot's LogReader does not read across frames.
        log_file = stack.enter_context((stage / out_folder.LOG).open("wb"))
        log = stack.enter_context(zstandard.ZstdCompressor(write_checksum=True).stream_writer(log_file))
        overlay = stack.enter_context(VideoWriter(stage / out_folder.OVERLAY)) if video else None
        bag = stack.enter_context(mcap_writer(stage / out_folder.MCAP)) if mcap else None
        for answers in steps:
            rows = [make_row(each.step, each.prediction) for each in answers]
            for table, row in zip(tables, rows, strict=True):
                table.writerow(row.values())
            answer, other = answers[0], answers[1] if len(answers) > 1 else None
            step, prediction = answer.step, answer.prediction
            print(step_json(answer, other, judge(step)), file=timeline)
            totals.add(step, prediction)
            moments.add(answer)
            if other:
                comparison.add(answer, other)
            events = messages.build_report(answer.report, prediction.time_ns + STEP_NS)
            log.write(b"".join(events.values()))
            if overlay is not None:
                names = ("A, ", "B, ") if compared else ("",)
                overlay.write(
                    image := np.hstack([_overlay(*pair, height_m) for pair in zip(answers, names, strict=True)])
                )
            if bag is not None:
                bag.write(answers, rows, None if overlay is None else image)
            on_step()
    return totals.summary() | {"worst_moments": [asdict(moment) for moment in moments.worst()]}


def _overlay(answer: Answer, name: str, height_m: float | None) -> Bgr:
    step = answer.step
    segment = "" if step.segment is None else f"segment {step.segment}, "
    caption = f"{name}{step.time_s:.2f} s, {segment}frame {step.source_frame}"
    frame, prediction = step.frames.narrow, answer.prediction
    return draw_overlay(frame, prediction, step.vehicle, caption=caption, height_m=height_m, compact=True)
