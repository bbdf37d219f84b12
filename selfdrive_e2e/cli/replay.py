"""`selfdrive-e2e replay`: run the policy over recorded footage."""

import argparse
import hashlib
import signal
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.cli import check_log, footage_options
from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.errors import InputError

if TYPE_CHECKING:
    from selfdrive_e2e.replay.terminal import Terminal
    from selfdrive_e2e.trainer.methods.video2reward.track import RewardTrack

DIFFERENT = 3  # the exit status past --tolerance: 1 is an error, and 2 a bad flag
MAX_WORKERS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", type=Path, metavar="PATH",
        help="an openpilot route, segment or ROUTE/2:3, a video, images, or a folder of recordings")  # fmt: skip
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--out", type=Path, metavar="DIR", help="gets report.html, predictions.csv, overlay.mp4 and more")
    where("--publish", nargs="?", const="zmq", choices=("zmq", "msgq"),
          help="play it in real time to a running daemon instead (default: over zmq)")  # fmt: skip
    where("--check-log", action="store_true",
          help="instead, compare a converted --model with what the route logged, and record that in it")  # fmt: skip
    add("--model", type=Path, metavar="BUNDLE", help="default: the shipped policy")
    add("--no-video", action="store_true", help="skip overlay.mp4")
    add("--mcap", action="store_true", help="also write replay.mcap, for Foxglove and PlotJuggler")
    add("--start-s", type=float, default=0.0, metavar="S", help="begin this long after the first picture")
    add("--duration-s", type=float, metavar="S", help="replay only this long")
    add("--workers", type=int, metavar="N", help="how many cores to keep busy (default: all)")
    add("--compare", type=Path, metavar="BUNDLE", help=f"run this too, and exit with {DIFFERENT} if it differs")
    add("--tolerance", type=float, metavar="MPS2", help="by more than this in either acceleration (default: 0.1)")
    add(
        "--reward",
        type=Path,
        metavar="FILE",
        help="a Video2Reward checkpoint: add its score of the driving to the report",
    )
    add("--dinov2", metavar="NAME", help="its backbone, as a hub name or a folder (default: facebook/dinov2-small)")
    footage_options.add_arguments(parser)
    add = parser.add_argument_group("a folder of recordings", "Run it again to go on where it stopped.").add_argument
    add("--batch", action="store_true", help="replay all that it holds, with an index, even if that is one recording")
    add("--ray-address", metavar="HOST:PORT", help="share them out on this Ray cluster")
    add = parser.add_argument_group("--publish zmq").add_argument
    add("--peer", metavar="HOST", help="where the daemon runs (default: 127.0.0.1)")
    add("--bind", metavar="ADDRESS", help="the local address to publish on (default: 127.0.0.1)")
    add("--ipc-dir", type=Path, metavar="DIR", help="the daemon's folder of Unix sockets, in place of TCP")


def run(args: argparse.Namespace) -> int:
    if args.publish and (args.model or args.compare):
        raise InputError("with --publish the daemon runs its own bundle, so --model and --compare do not apply")
    if args.publish != "zmq" and (args.peer or args.bind or args.ipc_dir):
        raise InputError("--peer, --bind and --ipc-dir are for --publish zmq")
    if args.tolerance is not None and not args.compare:
        raise InputError("--tolerance needs --compare")
    if (args.reward and args.publish) or (args.dinov2 and not args.reward):
        raise InputError("--reward goes with --out, and --dinov2 with --reward")
    if not args.out and (args.mcap or args.batch or args.ray_address or args.workers is not None):
        raise InputError("--mcap, --workers, --batch and --ray-address go with --out")
    if args.workers is not None and not 1 <= args.workers <= MAX_WORKERS:
        raise InputError(f"--workers must be between 1 and {MAX_WORKERS}, not {args.workers}")
    if args.mcap:
        require("mcap")
    if args.ray_address:
        require("ray")
    # Leave through the clean-up code when stopped, as on Ctrl-C.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        return check_log.run(args, DIFFERENT) if args.check_log else _publish(args) if args.publish else _write(args)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _write(args: argparse.Namespace) -> int:
    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.recordings.reader import open_footage
    from selfdrive_e2e.recordings.segments import NotOneRecording
    from selfdrive_e2e.replay import write_replay
    from selfdrive_e2e.replay.batch.recordings import count_recordings
    from selfdrive_e2e.replay.comparison import DEFAULT_TOLERANCE_MPS2
    from selfdrive_e2e.replay.out_folder import check_out_folder
    from selfdrive_e2e.replay.part import Part
    from selfdrive_e2e.replay.terminal import Terminal

    hints, part = footage_options.hints(args), Part(args.start_s, args.duration_s)
    check_out_folder(args.out)
    if args.batch or args.ray_address:
        return _write_batch(args)
    bundle, other = load_bundle(args.model), args.compare and load_bundle(args.compare)
    judge = _reward_track(args.reward, args.dinov2) if args.reward else lambda _: None
    with Terminal() as terminal:
        try:
            footage = open_footage(args.path, hints, terminal.warn)
        except NotOneRecording:
            if not args.path.is_dir():
                raise
            terminal.close()
            return _write_batch(args, terminal)
        if (count := count_recordings(args.path, hints)) > 1:
            terminal.warn(f"{args.path.name or args.path} holds {count} recordings: to replay them all, give --batch")
        terminal.introduce(footage, part)
        summary = write_replay(
            footage,
            bundle,
            args.out,
            video=not args.no_video,
            warnings=terminal.warnings,
            on_step=terminal.advance,
            compare=other,
            tolerance_mps2=DEFAULT_TOLERANCE_MPS2 if args.tolerance is None else args.tolerance,
            judge=judge,
            part=part,
            threads=args.workers,
            mcap=args.mcap,
        )
    terminal.conclude(summary, args.out)
    return DIFFERENT if other and summary["comparison"]["failures"] else 0


def _write_batch(args: argparse.Namespace, terminal: "Terminal | None" = None) -> int:
    """`terminal` has said what was noticed before the folder proved to hold several."""
    from selfdrive_e2e.jobs.workers import cores
    from selfdrive_e2e.replay.batch.job import Model, Settings
    from selfdrive_e2e.replay.batch.recordings import find_recordings
    from selfdrive_e2e.replay.batch.run import run_batch
    from selfdrive_e2e.replay.comparison import DEFAULT_TOLERANCE_MPS2, Comparison
    from selfdrive_e2e.replay.part import Part
    from selfdrive_e2e.replay.terminal import Terminal

    if not args.path.is_dir():
        raise InputError(f"--batch and --ray-address are for a folder of recordings, and {args.path} is no folder")
    if args.motion:
        raise InputError("--motion goes with one video. For several, put NAME.csv beside each NAME.mp4")
    settings = Settings(
        footage_options.hints(args),
        Part(args.start_s, args.duration_s),
        Model.at(args.model),
        args.compare and Model.at(args.compare),
        DEFAULT_TOLERANCE_MPS2 if args.tolerance is None else args.tolerance,
        video=not args.no_video,
        mcap=args.mcap,
    )
    Comparison(settings.tolerance_mps2)  # refuse a bad one once, and not for each recording
    if args.reward:
        make_judge = partial(_reward_track, args.reward.absolute(), args.dinov2)
        make_judge()
        digest = f"{hashlib.sha256(args.reward.read_bytes()).hexdigest()} {args.dinov2}"
        settings = replace(settings, make_judge=make_judge, judge_digest=digest)
    terminal = terminal or Terminal()
    recordings = find_recordings(args.path, settings.hints, terminal.warn)
    workers = args.workers or cores()
    index = run_batch(args.path, recordings, settings, args.out, workers, args.ray_address, terminal.warnings)
    statuses = {entry["status"] for entry in index["recordings"]}
    return 1 if "failed" in statuses else DIFFERENT if "differs" in statuses else 0


def _reward_track(checkpoint: Path, backbone: str | None) -> "RewardTrack":
    from selfdrive_e2e.trainer.data.pretrained import DINOV2
    from selfdrive_e2e.trainer.methods.video2reward.reward import Backbone, RewardHead
    from selfdrive_e2e.trainer.methods.video2reward.track import RewardTrack
    from selfdrive_e2e.trainer.storage.checkpoint import load_stage, read_info

    head = load_stage(checkpoint, "reward", RewardHead)
    return RewardTrack(head, Backbone(backbone or DINOV2), read_info(checkpoint).config.wide)


def _publish(args: argparse.Namespace) -> int:
    from selfdrive_e2e.firmware_shims.playback import check_transport
    from selfdrive_e2e.firmware_shims.zmq_transport import LOOPBACK, Endpoints
    from selfdrive_e2e.recordings.reader import open_footage
    from selfdrive_e2e.replay.part import Part
    from selfdrive_e2e.replay.publish import publish
    from selfdrive_e2e.replay.terminal import Terminal

    part = Part(args.start_s, args.duration_s)
    check_transport(args.publish)
    endpoints = Endpoints(args.bind or LOOPBACK, args.peer or LOOPBACK, args.ipc_dir)
    with Terminal() as terminal:
        footage = open_footage(args.path, footage_options.hints(args), terminal.warn)
        terminal.introduce(footage, part)
        delivery = publish(footage, args.publish, endpoints, terminal.advance, part)
    print(
        f"Sent {delivery.sent} frames, {delivery.late} of them late. "
        f"The daemon answered {delivery.answered}, and {delivery.valid} were valid"
    )
    if not delivery.answered:
        raise InputError("the daemon answered no frame: see its log")
    return 0
