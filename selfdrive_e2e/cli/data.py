"""`selfdrive-e2e data`."""

import argparse
import os
import time
from pathlib import Path

from selfdrive_e2e.cli import data_import
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen import ENCOUNTERS, VERSION

_MAX_WORKERS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    summary = "film random roads as drives; run it again to continue a stopped run"
    generate = actions.add_parser("generate", help=summary, description=summary, allow_abbrev=False)
    generate.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder that receives the drives")
    generate.add_argument("--drives", type=int, default=10, help="how many (default: %(default)s)")
    generate.add_argument("--clips", type=int, default=100, help="scenes in each drive (default: %(default)s)")
    generate.add_argument("--clip-frames", type=int, default=12, help="5 Hz frames a scene (default: %(default)s)")
    generate.add_argument("--seed", type=int, default=0, help="different seeds share no scene (default: %(default)s)")
    generate.add_argument("--preset", default="small", help="whose cameras film it (default: %(default)s)")
    generate.add_argument("--no-depth", action="store_true", help="leave out depth, which is over half the size")
    driver = generate.add_mutually_exclusive_group()
    driver.add_argument("--lane-changes", action="store_true", help="film a lane change in every scene")
    driver.add_argument("--non-expert", action="store_true", help="swerve, leave the lane and brake late")
    generate.add_argument("--traffic", action="store_true", help="film braking leads, cut-ins, queues and lights")
    generate.add_argument(
        "--encounter",
        choices=ENCOUNTERS,
        default="",
        help="film one kind of traffic alone",
    )
    generate.add_argument("--borrow", type=Path, metavar="DIR", help="real drives that lend textures and backdrops")
    generate.add_argument("--no-codecs", action="store_true", help="put no clip through H.264 or HEVC")
    generate.add_argument(
        "--generator-version", type=int, default=VERSION, metavar="N", help="an earlier one (default: %(default)s)"
    )
    summary = "turn recordings into drives; run it again to continue a stopped run"
    importing = actions.add_parser("import", help=summary, description=summary, allow_abbrev=False)
    data_import.add_import_arguments(importing)
    for action in (generate, importing):
        action.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="processes (default: one a core)")
        action.add_argument("--ray-address", metavar="HOST:PORT", help="work on this Ray cluster instead")
    summary = "list drives' labels, or draw one's labels and reprojections over its frames"
    data_import.add_inspect_arguments(
        actions.add_parser("inspect", help=summary, description=summary, allow_abbrev=False)
    )


def run(args: argparse.Namespace) -> int:
    if not 1 <= getattr(args, "workers", 1) <= _MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {_MAX_WORKERS}, not {args.workers}")
    return {"generate": _generate, "import": data_import.run_import, "inspect": data_import.run_inspect}[args.action](
        args
    )


def _generate(args: argparse.Namespace) -> int:
    from selfdrive_e2e.roadgen.borrow import open_library
    from selfdrive_e2e.roadgen.generate import DriveSpec, generate_drives
    from selfdrive_e2e.trainer.presets import preset

    for flag, most in {"drives": 100_000, "clips": 100_000, "clip_frames": 3000}.items():
        if not 1 <= getattr(args, flag) <= most:
            raise InputError(f"--{flag.replace('_', '-')} must be from 1 to {most}, not {getattr(args, flag)}")
    if (args.traffic or args.encounter) and args.lane_changes:
        raise InputError("--traffic and --encounter have no lane changes, so they cannot go with --lane-changes")
    config = preset(args.preset)
    cameras = config.narrow, config.wide
    switches = not args.no_depth, args.lane_changes, args.non_expert, args.traffic, args.encounter
    look = args.generator_version, args.borrow, not args.no_codecs
    spec = DriveSpec(cameras, args.seed, args.clips, args.clip_frames, *switches, *look)
    if args.borrow:
        open_library(args.borrow)  # refused here, before anything is written
    args.out.mkdir(parents=True, exist_ok=True)
    start_s = time.monotonic()
    for done, path in enumerate(generate_drives(args.out, spec, args.drives, args.workers, args.ray_address), 1):
        left_s = (time.monotonic() - start_s) / done * (args.drives - done)
        print(f"{done}/{args.drives} {path}, about {left_s:.0f} s left", flush=True)
    return 0
