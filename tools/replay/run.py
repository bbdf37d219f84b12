"""Run a bundle over footage and write the four outputs."""

import csv
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import zstandard

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.preprocess import simd_path
from selfdrive_e2e.replay import out_folder
from selfdrive_e2e.replay.footage import Footage, Step
from selfdrive_e2e.replay.overlay import draw_overlay
from selfdrive_e2e.replay.table import COLUMNS, Totals, make_row
from selfdrive_e2e.replay.timing import RATE_HZ, STEP_NS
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
) -> dict[str, Any]:
    """Replay `footage` into the folder `out`, and return the summary. `warnings` is read when the run ends."""
    out_folder.check_out_folder(out, [*footage.files, bundle.path])
    with out_folder.staged(out) as stage:
        totals = _drive(footage, Driver(bundle), stage, video, on_step)
        summary = {
            "format": out_folder.SUMMARY_FORMAT,
            "format_version": SUMMARY_VERSION,
            "software_version": __version__,
            "model": {"file": bundle.path.name, "sha256": bundle.manifest.sha256, "simd_path": simd_path()},
            "input": {
                "kind": footage.kind,
                "first_file": str(footage.files[0]),
                "files": len(footage.files),
                "width": footage.size[0],
                "height": footage.size[1],
            },
            "assumptions": {name: asdict(assumption) for name, assumption in footage.assumptions.items()},
            "warnings": list(warnings),
            "rate_hz": RATE_HZ,
            **totals.summary(),
            "outputs": {path.name: path.stat().st_size for path in sorted(stage.iterdir())},
        }
        (stage / out_folder.SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
    return summary


def _drive(footage: Footage, driver: Driver, stage: Path, video: bool, on_step: Callable[[], None]) -> Totals:
    totals, messages = Totals(), MessageBuilder()
    height_m = footage.assumptions["height_m"].value
    with ExitStack() as stack:
        table_file = stack.enter_context((stage / out_folder.PREDICTIONS).open("w", encoding="utf-8", newline=""))
        table = csv.DictWriter(table_file, COLUMNS, lineterminator="\n")
        table.writeheader()
        # One zstd frame for the whole log: openpilot's LogReader does not read across frames.
        log_file = stack.enter_context((stage / out_folder.LOG).open("wb"))
        log = stack.enter_context(zstandard.ZstdCompressor(write_checksum=True).stream_writer(log_file))
        overlay = stack.enter_context(VideoWriter(stage / out_folder.OVERLAY)) if video else None
        for step in footage.steps():
            prediction = driver.step(step.frames, step.vehicle)
            table.writerow(make_row(step, prediction))
            totals.add(step, prediction)
            # Motion is mis-scaled when a dropped frame left the two pictures the wrong time apart.
            evenly_spaced = abs(prediction.frame_gap_s / driver.manifest.frame_gap_s - 1) < 0.1
            events = messages.build(prediction, prediction.time_ns + STEP_NS, odometry_valid=evenly_spaced)
            log.write(b"".join(events.values()))
            if overlay is not None:
                frame = step.frames.narrow
                overlay.write(draw_overlay(frame, prediction, step.vehicle, caption=_caption(step), height_m=height_m))
            on_step()
    if not totals.steps:
        raise InputError(f"no picture of {footage.files[0]} could be replayed")
    return totals


def _caption(step: Step) -> str:
    segment = "" if step.segment is None else f"segment {step.segment}, "
    return f"{step.time_s:.2f} s, {segment}frame {step.source_frame}"
