"""`selfdrive-e2e train all`: the other commands, one after another."""

import argparse
import os
import shlex
import time
from dataclasses import astuple, dataclass
from pathlib import Path

from selfdrive_e2e.cli.data import ENCOUNTERS
from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.errors import InputError

MAX_EFFORT = 100.0
_FAR_SEED = 1_000_000  # shares no scene with the other three sets


@dataclass(frozen=True)
class _Budget:
    short_drives: int  # of 100 clips of 2.4 s: variety, for perception
    long_drives: int  # of 30 clips of 8 s, with depth: the simulator
    lane_change_drives: int  # like the short ones
    traffic_drives: int  # of 80 clips of 3.2 s: something to brake for
    encounter_drives: int  # of 40 short clips, for each kind that is too rare in the others
    ego_steps: int
    extractor_steps: int
    temporal_steps: int
    planner_steps: int
    policy_steps: int


_BUDGETS = {
    "tiny": _Budget(3, 2, 1, 1, 1, 300, 500, 150, 400, 300),
    "small": _Budget(112, 50, 18, 88, 32, 600, 24_000, 3000, 2000, 4500),
    "paper": _Budget(2000, 400, 300, 1200, 400, 600, 300_000, 30_000, 20_000, 60_000),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--preset", choices=_BUDGETS, default="small", help="default: %(default)s")
    add("--out", type=Path, metavar="DIR", help="receives drives, runs and the bundle (default: runs/PRESET)")
    add("--effort", type=float, default=1.0, help="scales data and steps, and below 1 the evaluation (default: 1)")
    add("--seed", type=int, default=0, help="default: %(default)s")


def run(args: argparse.Namespace) -> int:
    require("torch", "ray", "onnxscript")
    if not 0 < args.effort <= MAX_EFFORT or args.seed < 0:
        raise InputError(f"--effort must be above 0 and at most {MAX_EFFORT:g}, and --seed not negative")
    out, start_s = (args.out or Path("runs", args.preset)).absolute(), time.monotonic()
    if status := run_commands(_commands(out, args.preset, args.effort, args.seed), start_s):
        return status
    print(f"\nwrote {out / 'policy.bundle'} and {out / 'scores.json'} in {time.monotonic() - start_s:.0f} s")
    return 0


def run_commands(commands: list[list[object]], start_s: float) -> int:
    """Show and run each, until one fails."""
    from selfdrive_e2e.cli import main

    for command in commands:
        words = list(map(str, command))
        print(f"\n[{time.monotonic() - start_s:.0f} s] selfdrive-e2e {shlex.join(words)}", flush=True)
        if status := main(words):
            return status
    return 0


def _commands(out: Path, preset: str, effort: float, seed: int) -> list[list[object]]:
    full = _BUDGETS[preset]
    budget = _Budget(*(max(round(amount * effort), 1) for amount in astuple(full)))
    cores = os.cpu_count() or 1

    def generate(name: str, offset: int, drives: int, clips: int, *flags: object) -> list[object]:
        amount = ["--drives", drives, "--clips", max(round(clips * min(effort * 2, 1)), 8)]
        source = ["--preset", preset, "--seed", 3 * seed + offset]
        return ["data", "generate", "--out", out / name, *source, *amount, *flags]

    def train(stage: str, steps: int, *flags: object) -> list[object]:
        data = ["--data", out / "short", out / "long", out / "lane-changes", out / "traffic", out / "encounters"]
        data += ["--val", out / "held-out"]
        return ["train", stage, *data, "--out", out / stage, "--steps", steps, "--seed", seed, *flags]

    labels, bundle = ["--cache", out / "features"], out / "policy.bundle"
    from_extractor = ["--init", out / "extractor/extractor.safetensors"]
    teacher = ["--teacher", out / "planner/planner.safetensors"]
    labels += ["--rails", out / "ego/ego.safetensors"]
    subset = ["--limit", max(round(20 * effort), 1)] if effort < 1 or preset == "tiny" else []
    return [
        generate("short", 0, budget.short_drives, 100, "--no-depth"),
        generate("long", 1, budget.long_drives, 30, "--clip-frames", 40),
        generate("lane-changes", _FAR_SEED, budget.lane_change_drives, 100, "--no-depth", "--lane-changes"),
        generate("traffic", 3 * _FAR_SEED, budget.traffic_drives, 80, "--no-depth", "--traffic", "--clip-frames", 16),
        *(
            generate(
                f"encounters/{kind}", number * _FAR_SEED, budget.encounter_drives, 40, "--no-depth", "--encounter", kind
            )
            for number, kind in enumerate(ENCOUNTERS, 6)
        ),
        generate("held-out", 2, max(budget.short_drives // 50, 1), 100, "--no-depth"),
        train("ego", budget.ego_steps, "--preset", preset, "--threads", 1),
        train("extractor", budget.extractor_steps, "--preset", preset, "--threads", 1, "--batch-size", 48),
        train("temporal", budget.temporal_steps, *from_extractor, "--threads", 1, *labels),
        train("planner", budget.planner_steps, "--preset", preset, "--threads", 1),
        train("policy", budget.policy_steps, "--init", out / "temporal/policy.safetensors", *teacher, *labels),
        ["export", out / "policy/policy.safetensors", "--out", bundle],
        ["eval", "--model", bundle, "--json", out / "scores.json", "--workers", cores, *subset],
    ]
