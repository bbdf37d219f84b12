"""`selfdrive-e2e dream`."""

import argparse
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import check_json_destination, write_json
from selfdrive_e2e.trainer.storage.released import released_checkpoint

if TYPE_CHECKING:
    from selfdrive_e2e.trainer.world_model.dream import Sampling
    from selfdrive_e2e.trainer.world_model.model import WorldModel

FORMAT_VERSION = 1
PARTS = ("cache", "quality", "priors", "deviation", "simulator", "anchor")
_RANGES = {
    "start_s": (0, 1e6),
    "seconds": (0.2, 120),
    "offset_m": (-8, 8),
    "euler_steps": (1, 1000),
    "guidance": (0, 20),
    "temperature": (0, 2),
    "detail": (0, 1),
    "recorded_frames": (1, 10),
    "seed": (0, 2**32),
    "limit": (1, 256),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("drive", type=Path, nargs="?", metavar="DRIVE", help="a drive; with --score, a folder of held-out ones")
    add("--model", type=Path, metavar="FILE", help="a world model (default: the source folder's)")
    add("--euler-steps", type=int, default=15, metavar="N", help="for each frame (default: %(default)s)")
    add("--guidance", type=float, default=1.0, metavar="X", help="over 1 exaggerates the poses (default: %(default)s)")
    add("--temperature", type=float, default=0.2, metavar="X", help="of a frame's first noise (default: %(default)s)")
    add("--detail", type=float, default=0.3, metavar="X", help="taken from the slid anchor (default: %(default)s)")
    add("--recorded-frames", type=int, default=2, metavar="N", help="that the model is shown (default: %(default)s)")
    add("--without-priors", nargs="+", choices=("previous", "anchor", "slid"), metavar="PRIOR",
        help="withhold some of these warp priors: previous, anchor, slid")  # fmt: skip
    add("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")
    add = parser.add_argument_group("a video").add_argument
    add("--out", type=Path, default=Path("dream.mp4"), metavar="FILE", help="default: %(default)s")
    add("--clip", type=int, default=0, metavar="N", help="which of the drive's clips, from 0")
    add("--start-s", type=float, default=0.0, metavar="S", help="where in the clip the 2 s of context start")
    add("--seconds", type=float, metavar="S", help="how long to dream (default: 5, or as far as the clip goes)")
    add("--steer", choices=("recorded", "plan"), default="recorded",
        help="follow the recorded path, or let the Plan Head drive (default: %(default)s)")  # fmt: skip
    add("--offset-m", type=float, default=0.0, metavar="M",
        help="to the right of the recorded path: where the dream ends or, with --steer plan, starts")  # fmt: skip
    add("--seed", type=int, default=0, help="of the noise")
    add = parser.add_argument_group("scores").add_argument
    add("--score", action="store_true", help="score the model, on DRIVE or else on generated test drives")
    add("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=f"some of: {', '.join(PARTS)}")
    add("--limit", type=int, default=24, metavar="N", help="rollouts in each part (default: %(default)s)")
    add("--pose-net", type=Path, metavar="FILE", help="an extractor's checkpoint (default: the source folder's)")
    add("--lpips", type=Path, metavar="FILE", help="LPIPS weights, as safetensors (default: use DINOv2)")
    add("--resnet", nargs="?", const="microsoft/resnet-50", metavar="NAME",
        help="judge pictures by a ResNet, which no loss uses: a hub name or a folder (%(const)s)")  # fmt: skip
    add(
        "--dinov2",
        default="facebook/dinov2-small",
        metavar="NAME",
        help="a hub name or a folder (default: %(default)s)",
    )
    add("--json", type=Path, metavar="FILE", help="also write the scores here")
    add = parser.add_argument_group("choosing by reward, which takes --limit, --dinov2 and --json too").add_argument
    add("--choose", type=Path, nargs="+", metavar="POLICY", help="dream these checkpoints' plans, and score the choice")
    add("--manoeuvres", action="store_true", help="also offer the first plan to the left, right, slower and faster")
    add("--reward", type=Path, metavar="FILE", help="Video2Reward (default: the source folder's)")
    add("--inverse-dynamics", type=Path, metavar="FILE", help="default: the source folder's")


def run(args: argparse.Namespace) -> int:
    """A score is a result and not an error, so the exit status is 0 whatever it is."""
    _check_flags(args)
    from selfdrive_e2e.trainer.engine.device import usable_device
    from selfdrive_e2e.trainer.hardware import keep_freed_memory
    from selfdrive_e2e.trainer.world_model.dream import Sampling
    from selfdrive_e2e.trainer.world_model.storage import load_world_model

    keep_freed_memory()
    model = load_world_model(args.model or released_checkpoint("world-model", "--model")).to(usable_device(args.device))
    model.leave_out([*model.config.without_priors, *(args.without_priors or ())])
    sampling = Sampling(
        args.euler_steps, args.guidance, args.temperature, recorded_frames=args.recorded_frames, detail=args.detail
    )
    if args.choose:
        _choose(args, model, sampling)
    elif args.score:
        _score(args, model, sampling)
    else:
        _film(args, model, sampling)
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    for name, (least, most) in _RANGES.items():
        if (value := getattr(args, name)) is not None and not least <= value <= most:
            raise InputError(f"--{name.replace('_', '-')} is from {least:g} to {most:g}, not {value}")
    if (args.score and args.choose) or (not args.choose and (args.reward or args.inverse_dynamics or args.manoeuvres)):
        raise InputError("--manoeuvres, --reward and --inverse-dynamics go with --choose, and --score does not")
    if args.resnet and (args.lpips or not args.score):
        raise InputError("--resnet goes with --score, in place of --lpips")
    if args.score or args.choose:
        if args.json:
            judges = args.pose_net, args.lpips, args.reward, args.inverse_dynamics
            check_json_destination(args.json, (args.model, args.drive, *judges, *(args.choose or ())))
    elif args.drive is None:
        raise InputError("give a drive to dream from, or --score; `selfdrive-e2e data generate` makes drives")
    elif args.json or args.lpips or args.pose_net:
        raise InputError("--json, --lpips and --pose-net go with --score")
    elif args.out.suffix.lower() != ".mp4" or (args.out.exists() and not args.out.is_file()):
        raise InputError(f"--out {args.out} must be a file whose name ends in .mp4")


def _film(args: argparse.Namespace, model: "WorldModel", sampling: "Sampling") -> None:
    from selfdrive_e2e.drives.drive import open_drive
    from selfdrive_e2e.trainer.world_model.evaluation.video import render_dream

    drive = open_drive(args.drive)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    path = {name: getattr(args, name) for name in ("start_s", "seconds", "offset_m", "seed")}
    render_dream(args.out, model, drive, clip_number=args.clip, by_plan=args.steer == "plan", sampling=sampling, **path)
    print(f"wrote {args.out}")


def _score(args: argparse.Namespace, model: "WorldModel", sampling: "Sampling") -> None:
    from dataclasses import asdict

    from selfdrive_e2e.trainer.data.selection import open_all
    from selfdrive_e2e.trainer.storage.checkpoint import load_extractor
    from selfdrive_e2e.trainer.world_model.evaluation.distance import Dinov2Distance, Distance, Lpips, ResNetDistance
    from selfdrive_e2e.trainer.world_model.evaluation.pose_net import PoseNet
    from selfdrive_e2e.trainer.world_model.evaluation.score import JUDGED_PARTS, generated_test_drives, scores

    pose_net = PoseNet(load_extractor(args.pose_net or released_checkpoint("extractor", "--pose-net")))
    drives = list(open_all([args.drive]).values()) if args.drive else []
    distance: Distance | None = None
    if not JUDGED_PARTS.isdisjoint(args.only):
        if args.resnet:
            distance = ResNetDistance(args.resnet)
        else:
            distance = Lpips(args.lpips) if args.lpips else Dinov2Distance(args.dinov2)
    results: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "size": model.config.name,
        "sampling": asdict(sampling),
        "without_priors": list(model.config.without_priors),
    }
    with tempfile.TemporaryDirectory() as folder:
        if not drives:
            print("generating test drives", flush=True)
            drives = generated_test_drives(Path(folder), model.cameras, args.limit, os.cpu_count() or 1)
        for part in scores(model, drives, pose_net, distance, sampling, args.only, args.limit):
            results |= part
            for name, value in part.items():
                print(f"{name}: {_brief(value)}", flush=True)
    if args.json:
        write_json(args.json, results)


def _choose(args: argparse.Namespace, model: "WorldModel", sampling: "Sampling") -> None:
    from dataclasses import asdict

    from selfdrive_e2e.trainer.checkpoint import load_policy
    from selfdrive_e2e.trainer.data.selection import open_all
    from selfdrive_e2e.trainer.methods.video2reward.choice import Judges, choice_scores, generated_choice_drives
    from selfdrive_e2e.trainer.methods.video2reward.inverse_dynamics import InverseDynamics
    from selfdrive_e2e.trainer.methods.video2reward.manoeuvres import MANOEUVRES
    from selfdrive_e2e.trainer.methods.video2reward.reward import Backbone, RewardHead
    from selfdrive_e2e.trainer.storage.checkpoint import load_stage

    policies = {f"{number} {path.stem}": load_policy(path) for number, path in enumerate(args.choose, 1)}
    reward = load_stage(args.reward or released_checkpoint("reward", "--reward"), "reward", RewardHead)
    reader = args.inverse_dynamics or released_checkpoint("inverse-dynamics", "--inverse-dynamics")
    judges = Judges(Backbone(args.dinov2), reward, load_stage(reader, "inverse-dynamics", InverseDynamics))
    with tempfile.TemporaryDirectory() as folder:
        dreams = len(policies) + 3 + len(MANOEUVRES) * args.manoeuvres
        print(f"dreaming up to {args.limit} scenes, {dreams} times each", flush=True)
        drives = list(open_all([args.drive]).values()) if args.drive else []
        drives = drives or generated_choice_drives(Path(folder), model.cameras, args.limit, os.cpu_count() or 1)
        results = choice_scores(model, sampling, judges, policies, drives, args.limit, manoeuvres=args.manoeuvres)
    for name, value in results.items():
        print(f"{name}: {_brief(value)}")
    if args.json:
        write_json(args.json, {"format_version": FORMAT_VERSION, "sampling": asdict(sampling), **results})


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{name} {_brief(item)}" for name, item in value.items()) + ")"
    if isinstance(value, list):
        return f"{value[0]:.3g} to {value[-1]:.3g}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
