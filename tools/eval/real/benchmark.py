"""Score one entry on every row that it has the truth for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.drives.drive import DEPTH, open_drive
from selfdrive_e2e.drives.importing.job import MAX_WARNINGS, CannotWrite, Options
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.closed_loop import cameras_of
from selfdrive_e2e.eval.real.closed_loop import Run, closed_loop_tallies, run_stretch
from selfdrive_e2e.eval.real.figures import Tallies, pooled
from selfdrive_e2e.eval.real.imported import described, recording_material
from selfdrive_e2e.eval.real.listing import Entry
from selfdrive_e2e.eval.real.material import Material
from selfdrive_e2e.eval.real.open_loop import run_open_loop
from selfdrive_e2e.eval.real.plots import trace_svg
from selfdrive_e2e.eval.real.rows import open_loop_tallies
from selfdrive_e2e.eval.real.stills import still_tallies
from selfdrive_e2e.eval.real.stretches import find_stretches
from selfdrive_e2e.eval.real.truth import Truth
from selfdrive_e2e.eval.real_footage import Check, Steps, check_highway, check_no_road_anywhere, check_recovery
from selfdrive_e2e.eval.suites import spread
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import STILL_S, is_image
from selfdrive_e2e.recordings.picture import Bgr
from selfdrive_e2e.recordings.reader import open_clip
from selfdrive_e2e.recordings.video import Warn
from selfdrive_e2e.vehicle import VehicleState

LOCALISED = "localiser"  # a drive's `poses`, when they come from its pictures alone


@dataclass(frozen=True)
class Settings:
    bundle: Bundle
    imports: Path  # where recordings become drives
    limit: int | None = None  # of closed-loop stretches in each entry
    plot: bool = False
    detector: Path | None = None  # labels leads, as for an import


@dataclass
class Score:
    name: str
    seconds: float = 0.0
    stills: int = 0
    poses: str | None = None
    real: bool = True
    assumptions: dict[str, object] = field(default_factory=dict)
    tallies: Tallies = field(default_factory=Tallies)
    runs: list[Run] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    plot_svg: str = ""
    warnings: list[str] = field(default_factory=list)
    skipped: str = ""  # why nothing could be scored


@dataclass(frozen=True)
class _Replayable:
    material: Material

    def __iter__(self) -> Iterator[tuple[FramePair, VehicleState]]:
        return ((step.frames, step.vehicle) for step in self.material.steps())


def score_entry(settings: Settings, entry: Entry, film: Callable[[Bgr], None] | None = None) -> Score:
    """One bad recording must not cost the scores of an hour of good ones, so its fault is a result."""
    warnings: dict[str, None] = {}
    try:
        if entry.source == "stills":
            score = _score_stills(settings.bundle, entry, warnings.setdefault)
        else:
            score = _score_footage(settings, entry, warnings.setdefault, film)
    except CannotWrite:
        raise
    except (InputError, OSError) as error:
        score = Score(entry.name, skipped=str(error))
    return replace(score, warnings=list(warnings)[:MAX_WARNINGS])


def _score_stills(bundle: Bundle, entry: Entry, warn: Warn) -> Score:
    if entry.hints.distortion or entry.hints.fisheye:
        raise InputError("stills are compared in their own pixels, so straighten them and their labels first")
    clip, rules = open_clip(entry.path, replace(entry.hints, fps=1 / STILL_S), warn), entry.rules
    tallies = still_tallies(bundle, clip, rules.lead_m, rules.left_hand_traffic)
    checks, count = _checks(bundle, entry, clip), sum(map(is_image, clip.files))
    return Score(entry.name, stills=count, assumptions=described(clip), tallies=tallies, checks=checks)


def _score_footage(settings: Settings, entry: Entry, warn: Warn, film: Callable[[Bgr], None] | None) -> Score:
    bundle, source, rules = settings.bundle, entry.source, entry.rules
    if isinstance(source, str):
        drive = open_drive(entry.path)
        if rules.left_hand_traffic:
            drive = replace(drive, arrays={**drive.arrays, "left_hand_traffic": np.ones(len(drive), bool)})
        material, from_route = Material.of_drive(drive), drive.provenance.get("source") == "openpilot"
        if entry.hints != Hints():
            warn("it is a drive, whose camera and motion were fixed at import, so those given for it are ignored")
        if not material.drives:
            warn("its poses are the policy's own estimate, so nothing is scored against them")
    else:
        options = Options(settings.imports, cameras_of(bundle), entry.hints, detector=settings.detector)
        options = replace(options, left_hand_traffic=rules.left_hand_traffic)
        # Other cameras, hints, detectors or releases make other drives, and must not find these.
        name = f"{__version__}-{options.digest()}-{settings.detector.stem if settings.detector else 'none'}"
        options = replace(options, out=options.out / name)
        material, from_route = recording_material(source, options, warn), source.kind == "openpilot"
    truths = [Truth.of(drive) for drive in material.drives]
    trace = run_open_loop(bundle, material, truths)
    tallies = open_loop_tallies(trace, steering=rules.steering, localised=material.poses == LOCALISED, route=from_route)
    runs = list(_closed_loop(settings, entry.name, material, truths, warn, film)) if rules.steering else []
    return Score(
        entry.name,
        trace.seconds,
        poses=material.poses,
        real=material.real,
        assumptions=material.assumptions,
        tallies=pooled([tallies, closed_loop_tallies(runs)]),
        runs=runs,
        checks=_checks(bundle, entry, _Replayable(material)),
        plot_svg=trace_svg(entry.name, trace) if settings.plot else "",
    )


def _closed_loop(
    settings: Settings,
    name: str,
    material: Material,
    truths: list[Truth],
    warn: Warn,
    film: Callable[[Bgr], None] | None,
) -> Iterator[Run]:
    stretches = []
    for drive, times_s, truth in zip(material.drives, material.frame_times_s, truths, strict=True):
        if all(depth in drive.arrays for depth in DEPTH):
            offsets_s = times_s - drive.arrays["time_s"]
            found = find_stretches(drive, truth)
            stretches += [(one, one.start_s + float(offsets_s[one.path.frames[0]])) for one in found]
        else:
            warn("it has no depth, so it cannot be reprojected for the closed loop")
    for stretch, start_s in spread(stretches, settings.limit) if stretches else ():
        yield from run_stretch(settings.bundle, stretch, start_s, name, film)


def _checks(bundle: Bundle, entry: Entry, steps: Steps) -> list[Check]:
    wanted, checks = set[str](entry.rules.checks), []
    if wanted & {"lane", "calm", "mirror"}:
        checks += [check for check in check_highway(bundle, steps) if check.name in wanted]
    if "recovery" in wanted:
        checks += check_recovery(bundle, steps)
    if "no_road" in wanted:
        checks += check_no_road_anywhere(bundle, steps)
    return checks
