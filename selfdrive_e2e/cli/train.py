"""`selfdrive-e2e train STAGE`."""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from selfdrive_e2e.cli import finetune, train_all
from selfdrive_e2e.errors import InputError

_STAGES = {
    "extractor": "train the feature extractor on pairs of frames",
    "temporal": "train the temporal policy, off-policy, on a frozen extractor's features",
    "planner": "train the Plan Model, which teaches the policy",
    "tokenizer": "train the world model's image tokenizer",
    "world-model": "train the world model and its Plan Head, on a frozen tokenizer's latents",
    "ego": "fit the ego model, with which World on Rails values actions",
    "policy": "train the temporal policy on-policy, with any simulator and any teacher",
    "privileged": "train a recurrent world model and its actor-critic on bird's-eye views",
    "student": "train a recurrent camera student, pulled to the privileged teacher's states",
    "reward": "train Video2Reward to score clips, from frozen DINOv2 features",
    "inverse-dynamics": "train the model that reads a trajectory back from video",
}
_RECIPE = {
    "noise_augmentation": "share of windows whose context is secretly noised (default: 0.3)",
    "own_context": "share of steps whose windows follow the model's own frames (default: 0.3)",
    "non_expert": "share of windows from non-expert drives, if there are any (default: 0.35)",
    "pose_dropout": "share of expert windows shown without poses (default: 0.1)",
    "dynamics_weight": "weight of the dynamics-consistency loss (default: 0.1)",
    "noise_bias": "share of the noise times under 1/2 that are moved above it (default: 1/3)",
    "short_windows": "share of steps with more windows, of 0.6 s of context (default: 0.75)",
}
_OTHER_RECIPES = ("reuse", "recorded_share", "rails_grid", "perceptual")
_MAX_THREADS = _MAX_ACTORS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    stages = parser.add_subparsers(dest="stage", metavar="STAGE", required=True)
    for name, summary in _STAGES.items():
        sentence = summary[0].upper() + summary[1:]
        stage = stages.add_parser(
            name,
            help=summary,
            description=f"{sentence}. If --out holds a run, it resumes, with its settings as defaults.",
            allow_abbrev=False,
        )
        add = stage.add_argument
        add("--data", type=Path, nargs="+", action="extend", required=True, metavar="DIR", help="folders of drives")
        add("--val", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
            help="folders of held-out drives (default: about 1 in 32 of --data)")  # fmt: skip
        add("--out", type=Path, required=True, metavar="DIR", help="the run's folder: weights, resume state and logs")
        if name in ("student", "inverse-dynamics"):
            add("--init", type=Path, metavar="FILE", help="the policy whose frozen extractor it sees through")
            add("--cache", type=Path, metavar="DIR", help="where features are kept (default: features in --out)")
        elif name not in ("temporal", "policy"):
            add("--preset", help="tiny, small or paper (default: small)")
            add("--init", type=Path, metavar="FILE", help="a checkpoint whose weights a new run starts from")
        else:
            add("--init", type=Path, metavar="FILE", help="the extractor's checkpoint, or a policy's to train further")
            add("--cache", type=Path, metavar="DIR", help="where features are kept (default: features in --out)")
            add("--extractor", type=Path, metavar="FILE", help="take the extractor from this, and the rest from --init")
            add("--ray-address", metavar="HOST:PORT", help="a Ray cluster to cache features and roll out on")
            add("--bottleneck-bits", type=float, metavar="N", help="what the policy may read (default: as in --init)")
        if name in ("temporal", "policy"):
            add("--rails", type=Path, metavar="FILE", help="an ego model: learn recorded frames from action values")
            add("--rails-grid", choices=("speed", "road", "paper"),
                help="value acceleration, steering too, or both on the paper's grid (default: speed)")  # fmt: skip
        if name == "privileged":
            add("--rails", type=Path, required=True, metavar="FILE", help="the ego model that it drives")
        if name == "student":
            add("--teacher", type=Path, metavar="FILE", help="the privileged teacher (default: none, as a baseline)")
        if name == "reward":
            add("--tokenizer", type=Path, metavar="PATH", help="see half the clips through it, to judge dreams too")
            add("--cache", type=Path, metavar="DIR", help="where tokens are kept (default: tokens in --out)")
        if name in ("tokenizer", "world-model"):
            add("--perceptual", type=float, metavar="X", help="weight of a loss on DINOv2's features (default: 0)")
        if name in ("reward", "tokenizer", "world-model"):
            add("--dinov2", metavar="NAME", help="a hub name or a folder (default: facebook/dinov2-small)")
        if name == "world-model":
            _add_world_model_arguments(stage)
        if name == "policy":
            add("--teacher", type=Path, required=True, metavar="FILE", help="a Plan Model, world model or ego model")
            add("--recorded-share", type=float, metavar="X", help="of a batch, from recorded windows (default: 0.3)")
            add("--simulator", type=Path, metavar="FILE", help="a world model (default: reproject the drives)")
            add("--reuse", type=float, metavar="N", help="most windows drawn for each simulated frame (default: 4)")
            add("--actors", type=_positive, metavar="N", help="processes that roll out (default: all cores but one)")
        else:
            add("--processes", type=_positive, metavar="N", help="one-thread processes, each with a batch (default: 1)")
        add("--max-drives", type=_positive, metavar="N", help="train on only the first N drives")
        add("--steps", type=_positive, metavar="N", help="the step at which the learning rate reaches zero")
        add("--batch-size", type=_positive, metavar="N", help="samples in a step, for each process")
        add("--lr", type=float, help="the peak learning rate")
        add("--ema", type=float, metavar="DECAY", help="write a moving average of the weights, such as 0.999")
        add("--seed", type=int, help="fixes the first weights and every batch (default: 0)")
        add("--threads", type=_positive, metavar="N", help="PyTorch threads (default: one a core; 1 beside actors)")
        add("--device", default="auto", help="cpu, cuda or cuda:N (default: cuda if there is one)")
        add("--imported-share", type=float, metavar="X", help="repeat imported drives up to this share (default: 0)")
        add("--shard-frames", type=_positive, metavar="N", help="frames that a process holds (default: 300000)")
        add("--shard-steps", type=_positive, metavar="N", help="steps before it takes another shard (default: 2000)")
    summary = "Train the shipped policy further on your drives, mixed with generated ones. Run it again to resume."
    finetune.add_arguments(
        stages.add_parser("finetune", help="from your drives to a bundle", description=summary, allow_abbrev=False)
    )
    summary = "Generate drives, run every stage, export and evaluate. Run it again to resume."
    train_all.add_arguments(
        stages.add_parser("all", help="do it all, from nothing", description=summary, allow_abbrev=False)
    )


def _add_world_model_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--tokenizer", type=Path, metavar="PATH", help="its checkpoint, or a folder with Stable Diffusion's VAE")
    add("--size", help="tiny, small, 250m, 500m or 1b (default: as the preset, and 500m for paper)")
    add("--unposed", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
        help="more drives, whose poses are ignored")  # fmt: skip
    add("--cache", type=Path, metavar="DIR", help="where latents are kept (default: latents in --out)")
    add("--lora-rank", type=_positive, metavar="N", help="train only adapters of this rank, and the pose encoder")
    add("--fsdp", action="store_true", help="under torchrun, share out the weights and the optimiser among the ranks")
    switches = parser.add_argument_group("the recipe, where 0 turns a part off")
    for name, summary in _RECIPE.items():
        switches.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=summary)


def run(args: argparse.Namespace) -> int:
    if args.stage in ("all", "finetune", "policy") and "TORCHELASTIC_RUN_ID" in os.environ:
        raise InputError(f"torchrun is for the supervised stages: start `train {args.stage}` by itself")
    if args.stage in ("all", "finetune"):
        return (train_all if args.stage == "all" else finetune).run(args)

    from selfdrive_e2e.trainer.engine import ranks
    from selfdrive_e2e.trainer.engine.device import default_device, explaining_full_gpu
    from selfdrive_e2e.trainer.engine.run import Settings
    from selfdrive_e2e.trainer.hardware import prepare_to_train
    from selfdrive_e2e.trainer.stages import launch, launch_judge, launch_latent, launch_world
    from selfdrive_e2e.trainer.stages.request import Request

    prepare_to_train(min(args.threads or 1, _MAX_THREADS) if args.threads or args.stage == "policy" else None)
    actors = getattr(args, "actors", None) or max((os.cpu_count() or 1) - 1, 1)
    if actors > _MAX_ACTORS:
        raise InputError(f"--actors is at most {_MAX_ACTORS}, not {actors}")
    request = Request(
        out=args.out,
        data=args.data,
        val=args.val,
        init=args.init,
        preset=getattr(args, "preset", None),
        max_drives=args.max_drives,
        cache=getattr(args, "cache", None),
        teacher=getattr(args, "teacher", None),
        actors=actors,
        ray_address=getattr(args, "ray_address", None),
        bottleneck_bits=getattr(args, "bottleneck_bits", None),
        settings={name: getattr(args, name, None) for name in Settings.model_fields},
        simulator=getattr(args, "simulator", None),
        tokenizer=getattr(args, "tokenizer", None),
        unposed=getattr(args, "unposed", ()),
        size=getattr(args, "size", None),
        extractor=getattr(args, "extractor", None),
        fsdp=getattr(args, "fsdp", False),
        lora_rank=getattr(args, "lora_rank", None),
        recipe={name: value for name, value in vars(args).items() if name in (*_RECIPE, *_OTHER_RECIPES)},
        rails=getattr(args, "rails", None),
        dinov2=getattr(args, "dinov2", None),
    )
    stages = {
        "extractor": launch.train_extractor,
        "temporal": launch.train_temporal,
        "planner": launch.train_planner,
        "tokenizer": launch_world.train_tokenizer,
        "world-model": launch_world.train_world_model,
        "ego": launch.train_ego,
        "privileged": launch_latent.train_privileged,
        "student": launch_latent.train_student,
        "reward": launch_judge.train_reward,
        "inverse-dynamics": launch_judge.train_inverse_dynamics,
        "policy": launch.train_policy,
    }
    chosen = default_device(request) if args.device == "auto" else args.device
    with explaining_full_gpu(), ranks.joined(chosen) as device:
        return stages[args.stage](replace(request, device=device))


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)
