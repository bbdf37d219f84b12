"""What `eval --real` runs, prints and draws, once its flags have been checked."""

import argparse
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real.benchmark import Score, Settings, score_entry
from selfdrive_e2e.eval.real.listing import Entry
from selfdrive_e2e.eval.real.plots import closed_loop_svg
from selfdrive_e2e.eval.real.results import real_results
from selfdrive_e2e.export.detector_file import detector_path
from selfdrive_e2e.files import replacing
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.replay import VideoWriter
from selfdrive_e2e.replay.terminal import printable


def score_real(args: argparse.Namespace, bundle: Bundle, entries: Sequence[Entry]) -> dict[str, Any]:
    """Progress goes to standard error, so that the tables alone can be saved as a page."""
    detector = None
    # A drive is labelled already, and a route's log has its own leads.
    if any(isinstance(entry.source, Source) and entry.source.kind != "openpilot" for entry in entries):
        detector = detector_path(args.detector, lambda text: print(printable(text), file=sys.stderr))
    with ExitStack() as stack:
        imports = args.imports or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sde2e-real-")))
        settings = Settings(bundle, imports.absolute(), args.limit, bool(args.plots), detector)
        film = stack.enter_context(VideoWriter(args.out)).write if args.out else None
        work = partial(score_entry, settings, film=film)
        scores = list(_announced(in_workers(work, entries, args.workers), len(entries)))
    if all(score.skipped for score in scores):
        raise InputError(printable(f"nothing could be scored: {scores[0].skipped}"))
    if args.out and not any(score.runs for score in scores):
        print(f"warning: there is no stretch for the closed loop, so {args.out} is not written", file=sys.stderr)
    if args.plots:
        _write_plots(args.plots, scores)
    return real_results(scores, args.limit, detector)


def _announced(scores: Iterator[Score], count: int) -> Iterator[Score]:
    for number, score in enumerate(scores, 1):
        state = f"skipped {score.name}: {score.skipped}" if score.skipped else f"scored {score.name}"
        for line in (f"{number}/{count} {state}", *(f"  warning: {warning}" for warning in score.warnings)):
            print(printable(line), file=sys.stderr)
        yield score


def _write_plots(folder: Path, scores: Sequence[Score]) -> None:
    pictures = {"closed_loop": closed_loop_svg([(score.name, run) for score in scores for run in score.runs])}
    for number, score in enumerate(scores, 1):
        if score.plot_svg:
            pictures[f"{number:02d}-{re.sub(r'[^A-Za-z0-9.+-]+', '_', score.name)[-60:]}"] = score.plot_svg
    for name, svg in pictures.items():
        with replacing(folder / f"{name}.svg") as partial_file:
            partial_file.write_text(svg, encoding="utf-8")
