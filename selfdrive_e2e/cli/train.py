"""`selfdrive-e2e train STAGE`."""

import argparse
import os
from pathlib import Path

from selfdrive_e2e.cli import train_all
from selfdrive_e2e.errors import InputError

_STAGES = {
    "extractor": "train the feature extractor on pairs of frames",
    "temporal": "train the temporal policy, off-policy, on a frozen extractor's features",
    "planner": "train the Plan Model, which teaches the policy",
    "policy": "train the temporal policy on-policy, in the reprojective simulator",
}
_MAX_THREADS = _MAX_ACTORS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    stages = parser.add_subparsers(dest="stage", metavar="STAGE", required=True)
    for name, summary in _STAGES.items():
        stage = stages.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}. If --out holds a run, it resumes, with its settings as defaults.",
            allow_abbrev=False,
        )
        add = stage.add_argument
        add("--data", type=Path, nargs="+", action="extend", required=True, metavar="DIR", help="folders of drives")
        add("--val", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
            help="folders of held-out drives (default: about 1 in 32 of --data)")  # fmt: skip
        add("--out", type=Path, required=True, metavar="DIR", help="the run's folder: weights, resume state and logs")
        if name in ("extractor", "planner"):
            add("--preset", help="tiny, small or paper (default: small)")
            add("--init", type=Path, metavar="FILE", help="a checkpoint whose weights a new run starts from")
        else:
            add("--init", type=Path, metavar="FILE", help="the extractor's checkpoint, or a policy's to train further")
            add("--cache", type=Path, metavar="DIR", help="where features are kept (default: features in --out)")
            add("--bottleneck-bits", type=float, metavar="N", help="what the policy may read (default: as in --init)")
        if name == "policy":
            add("--teacher", type=Path, required=True, metavar="FILE", help="the Plan Model's checkpoint")
            add("--actors", type=_positive, metavar="N", help="processes that roll out (default: all cores but one)")
            add("--ray-address", metavar="HOST:PORT", help="a Ray cluster to join (default: start one on loopback)")
        else:
            add("--processes", type=_positive, metavar="N", help="one-thread processes, each with a batch (default: 1)")
        add("--max-drives", type=_positive, metavar="N", help="train on only the first N drives")
        add("--steps", type=_positive, metavar="N", help="the step at which the learning rate reaches zero")
        add("--batch-size", type=_positive, metavar="N", help="samples in a step, for each process")
        add("--lr", type=float, help="the peak learning rate")
        add("--ema", type=float, metavar="DECAY", help="write a moving average of the weights, such as 0.999")
        add("--seed", type=int, help="fixes the first weights and every batch (default: 0)")
        add("--threads", type=_positive, metavar="N", help="PyTorch threads (default: one a core; 1 beside actors)")
        add("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")
    summary = "Generate drives, run every stage, export and evaluate. Run it again to resume."
    train_all.add_arguments(
        stages.add_parser("all", help="do it all, from nothing", description=summary, allow_abbrev=False)
    )


def run(args: argparse.Namespace) -> int:
    if args.stage == "all":
        return train_all.run(args)

    import torch

    from selfdrive_e2e.trainer.hardware import keep_freed_memory
    from selfdrive_e2e.trainer.stages import launch
    from selfdrive_e2e.trainer.stages.run import Settings

    keep_freed_memory()
    torch.set_flush_denormal(True)  # arithmetic on them is slow, and decaying moments get there
    if args.threads or args.stage == "policy":
        torch.set_num_threads(min(args.threads or 1, _MAX_THREADS))
    actors = getattr(args, "actors", None) or max((os.cpu_count() or 1) - 1, 1)
    if actors > _MAX_ACTORS:
        raise InputError(f"--actors is at most {_MAX_ACTORS}, not {actors}")
    request = launch.Request(
        out=args.out,
        data=args.data,
        val=args.val,
        init=args.init,
        preset=getattr(args, "preset", None),
        max_drives=args.max_drives,
        cache=getattr(args, "cache", None),
        device=args.device,
        teacher=getattr(args, "teacher", None),
        actors=actors,
        ray_address=getattr(args, "ray_address", None),
        bottleneck_bits=getattr(args, "bottleneck_bits", None),
        settings={name: getattr(args, name, None) for name in Settings.model_fields},
    )
    stages = {
        "extractor": launch.train_extractor,
        "temporal": launch.train_temporal,
        "planner": launch.train_planner,
        "policy": launch.train_policy,
    }
    return stages[args.stage](request)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)
