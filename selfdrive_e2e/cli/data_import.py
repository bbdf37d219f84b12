"""`selfdrive-e2e data import` and `data inspect`."""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.cli import footage_options
from selfdrive_e2e.errors import InputError

if TYPE_CHECKING:
    from selfdrive_e2e.drives.importing.job import Outcome
    from selfdrive_e2e.drives.importing.teacher import Teacher

SOME_SKIPPED = 3  # the exit status with --strict


def add_import_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", type=Path, nargs="+", metavar="PATH", help="routes, data sets or videos, or folders of them")
    add("--out", type=Path, required=True, metavar="DIR", help="folder that receives the drives")
    add("--preset", default="small", help="whose cameras they are stored in (default: %(default)s)")
    depth = parser.add_mutually_exclusive_group().add_argument
    depth("--no-depth", action="store_true", help="leave out depth, which only reprojection needs")
    depth("--depth-model", type=Path, metavar="ONNX", help="estimate depth with this (default: multi-view stereo)")
    add("--detector", metavar="detr|none|ONNX", help="finds vehicles, for leads (default: detr, if it can be had)")
    add("--teacher", type=Path, metavar="BUNDLE", help="label lanes, edges and leads with it; PATH may be drives")
    add("--left-hand-traffic", action="store_true", help="the cars keep left (default: as logged, else right)")
    add("--simulated", action="store_true", help="the footage was not filmed on a real road")
    add("--strict", action="store_true", help=f"exit with {SOME_SKIPPED} if anything was skipped")
    add("--start-s", type=float, default=0.0, metavar="S", help="use a video from this time on (default: 0)")
    add("--end-s", type=float, metavar="S", help="and up to this one (default: its end)")
    add("--rate-hz", type=int, default=5, metavar="HZ", help="frames a second to store: 5, 10 or 20 (default: 5)")
    add("--no-steering", action="store_true", help="the driving is no example to follow: only learn to see from it")
    add("--credit", default="", metavar="TEXT", help="the footage's source and licence, for the drives' provenance")
    footage_options.add_arguments(parser)


def add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", type=Path, metavar="DRIVE", help="a drive, or a folder of them to list")
    add(
        "--out", type=Path, metavar="FILE", help="a .png or .jpg of four frames, or an .mp4 of all (default: only list)"
    )
    add("--offset-m", type=float, default=1.0, metavar="M", help="how far aside to reproject (default: 1)")


def run_import(args: argparse.Namespace) -> int:
    from selfdrive_e2e.drives.importing.relabel import find_copies, relabel
    from selfdrive_e2e.drives.importing.teacher import Teacher
    from selfdrive_e2e.jobs.workers import in_workers

    if args.out.exists() and not args.out.is_dir():
        raise InputError(f"--out {args.out} is a file, not a folder")
    teacher = Teacher.open(args.teacher) if args.teacher else None
    if teacher and (copies := find_copies([path.absolute() for path in args.paths], args.out.absolute())):
        print(f"Labelling copies of {len(copies)} drives", flush=True)
        outcomes = in_workers(partial(relabel, teacher), copies, args.workers, args.ray_address)
        return _report(outcomes, len(copies), args.strict)
    return _import_recordings(args, teacher)


def _import_recordings(args: argparse.Namespace, teacher: "Teacher | None") -> int:
    from dataclasses import replace

    from selfdrive_e2e.drives.importing.curation import Curation
    from selfdrive_e2e.drives.importing.discovery import find_sources
    from selfdrive_e2e.drives.importing.job import Options, import_source, load_depth_model
    from selfdrive_e2e.export.detector_file import detector_path
    from selfdrive_e2e.jobs.workers import in_workers
    from selfdrive_e2e.replay.terminal import printable
    from selfdrive_e2e.trainer.presets import preset

    config, hints = preset(args.preset), footage_options.hints(args)
    curation = Curation(args.start_s, args.end_s, args.rate_hz, not args.no_steering, credit=args.credit)
    model = args.depth_model and args.depth_model.absolute()
    if model:
        load_depth_model(model)
    paths = [path.absolute() for path in args.paths]
    sources = find_sources(paths, lambda text: print(printable(f"warning: {text}"), file=sys.stderr), hints.stream)
    if hints.motion and [source.kind for source in sources] not in (["video"], ["udacity"]):
        raise InputError("--motion goes with one video. For several, put NAME.csv beside each NAME.mp4")
    hints = replace(hints, motion=hints.motion and hints.motion.absolute())
    cameras, out = (config.narrow, config.wide), args.out.absolute()
    # A route's log has its own leads, and a cluster's nodes share no folder but --out.
    detector, kept_in = None, out / ".detectors" if args.ray_address else None
    if any(source.kind != "openpilot" for source in sources):
        detector = detector_path(args.detector, lambda text: print(printable(text), file=sys.stderr), kept_in)
    depth, real = not args.no_depth, not args.simulated
    options = Options(out, cameras, hints, depth, model, args.left_hand_traffic, real, detector, curation, teacher)
    print(f"Importing {len(sources)} recordings of {len({source.route for source in sources})} routes", flush=True)
    outcomes = in_workers(partial(import_source, options), sources, args.workers, args.ray_address)
    return _report(outcomes, len(sources), args.strict)


def _report(outcomes: Iterable["Outcome"], count: int, strict: bool) -> int:
    from selfdrive_e2e.replay.terminal import printable

    states, start_s = Counter[str](), time.monotonic()
    for outcome in outcomes:
        states[outcome.state] += 1
        left_s = (time.monotonic() - start_s) / max(states["imported"], 1) * (count - states.total())
        line = printable(f"{states.total()}/{count} {outcome.state} {outcome.source}: {outcome.detail}")
        if outcome.state == "skipped":
            print(line, file=sys.stderr)
        else:
            print(f"{line}; about {left_s:.0f} s left", flush=True)
        for warning in outcome.warnings:
            print(printable(f"warning: {outcome.source}: {warning}"), file=sys.stderr)
    print(f"{states['imported']} imported, {states['kept']} kept from before, {states['skipped']} skipped")
    if states["skipped"] == count:
        raise InputError("nothing could be imported")
    return SOME_SKIPPED if strict and states["skipped"] else 0


def run_inspect(args: argparse.Namespace) -> int:
    from selfdrive_e2e.drives.drive import find_drives, label_shares, open_drive, verify_drive
    from selfdrive_e2e.replay.drive_inspection import write_inspection
    from selfdrive_e2e.replay.terminal import printable

    paths = find_drives(args.path)
    if not paths:
        raise InputError(f"{args.path} holds no drives")
    if args.out and len(paths) > 1:
        raise InputError(f"{args.path} holds {len(paths)} drives: with --out, name one, such as {paths[0]}")
    for drive in map(open_drive, paths):
        verify_drive(drive)
        shares, clips = label_shares(drive), len(set(drive.arrays["clip"].tolist()))
        print(printable(f"{drive.path}: {len(drive)} frames in {clips} clips, {drive.provenance}"))
        print("  labelled: " + (", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share) or "none"))
        if args.out:
            write_inspection(drive, args.out, args.offset_m)
            print(printable(f"wrote {args.out}"))
    return 0
