"""`selfdrive-e2e demo`."""

import argparse
from pathlib import Path

from selfdrive_e2e.errors import InputError

_MAX_SECONDS = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("demo"), metavar="DIR", help="receives demo.mp4 (default: %(default)s)")
    add("--model", type=Path, metavar="BUNDLE", help="default: the shipped one")
    add("--seconds", type=float, default=20.0, help="how long to drive (default: %(default)s)")
    add("--seed", type=int, default=0, help="chooses the road and its scenery (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    """Exits 1 if a wheel crossed a line that it should not have."""
    from rich.console import Console
    from rich.progress import track

    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.eval.demo import run_demo

    if not 1 <= args.seconds <= _MAX_SECONDS:
        raise InputError(f"--seconds must be from 1 to {_MAX_SECONDS}, not {args.seconds}")
    rate_hz = load_bundle(args.model).manifest.rate_hz
    args.out.mkdir(parents=True, exist_ok=True)
    video_path = args.out / "demo.mp4"
    driving = run_demo(video_path, args.model, args.seconds, args.seed)
    steps = list(track(driving, "Driving", round(args.seconds * rate_hz), console=Console(stderr=True)))
    offsets_m = [step.offset_m for step in steps if step.offset_m is not None]
    rms_m = (sum(offset**2 for offset in offsets_m) / len(offsets_m)) ** 0.5
    print(f"{len(steps)} steps through the daemon, {sum(step.valid for step in steps)} valid")
    print(f"offset from the lane's centre: {rms_m:.2f} m RMS, {max(map(abs, offsets_m)):.2f} m at most")
    print(f"wrote {video_path}")
    departure = next((step for step in steps if step.departed), None)
    if departure:
        print(f"the car was outside its lane at {departure.time_s:.1f} s")
    return int(departure is not None)
