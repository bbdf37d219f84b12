"""`selfdrive-e2e replay`: run the policy over recorded footage."""

import argparse
import signal
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "path", type=Path, metavar="PATH", help="an openpilot route or segment, a video, an image or a folder of images"
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="gets predictions.csv, summary.json, rlog.zst, overlay.mp4",
    )
    add("--model", type=Path, metavar="BUNDLE", help="default: the shipped policy")
    add("--no-video", action="store_true", help="skip overlay.mp4")
    add = parser.add_argument_group("footage that has no log", "With a log, all but --fps override it.").add_argument
    add("--focal-px", type=float, metavar="PX", help="focal length (default: a 60 deg view along the long side)")
    add("--pitch-deg", type=float, metavar="DEG", help="positive if the camera looks down (default: estimated)")
    add("--yaw-deg", type=float, metavar="DEG", help="positive if the camera looks left (default: estimated)")
    add("--height-m", type=float, metavar="M", help="camera height, for drawing (default: the policy's estimate)")
    add("--speed-mps", type=float, metavar="MPS", help="a constant speed (default: the policy's estimate)")
    add("--fps", type=float, help="pictures a second (default: the video's timestamps, else 20)")


def run(args: argparse.Namespace) -> int:
    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.replay import Hints, open_footage, write_replay
    from selfdrive_e2e.replay.out_folder import check_out_folder
    from selfdrive_e2e.replay.terminal import Terminal

    hints = Hints(args.focal_px, args.pitch_deg, args.yaw_deg, args.height_m, args.speed_mps, args.fps)
    check_out_folder(args.out)
    bundle = load_bundle(args.model)
    # Leave through the clean-up code when stopped, as on Ctrl-C.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with Terminal() as terminal:
            footage = open_footage(args.path, hints, terminal.warn)
            terminal.introduce(footage)
            summary = write_replay(
                footage, bundle, args.out, video=not args.no_video, warnings=terminal.warnings, on_step=terminal.advance
            )
    finally:
        signal.signal(signal.SIGTERM, previous)
    terminal.conclude(summary, args.out)
    return 0
