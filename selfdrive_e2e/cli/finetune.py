"""`selfdrive-e2e train finetune`: from the shipped checkpoint to a bundle that has seen your drives."""

import argparse
import math
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.cli.data import ENCOUNTERS
from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.cli.train_all import MAX_EFFORT, run_commands
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import write_json
from selfdrive_e2e.trainer.storage.released import released_checkpoint

if TYPE_CHECKING:
    from selfdrive_e2e.trainer.data.selection import Selection
    from selfdrive_e2e.trainer.models.config import PolicyConfig

FORMAT_VERSION = 1
_FIRST_SEED = 2_000_000  # shares no scene with the kept weights' drives, or with any test's
_GENERATED_FRAMES = (12_000, 240_000)  # as many as there are of the user's, within these
_DRIVE_FRAMES = 1200
_BATCH_SIZE, _EPOCHS = 48, 4
_EXTRACTOR_STEPS, _POLICY_STEPS = (400, 30_000), (1500, 8000)
_SHOWN = ("total", "trajectory_mae_m", "trajectory_y_mae_m", "lateral_accel_mps2", "lane_y_near_m", "lead_distance_m")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", type=Path, nargs="+", action="extend", required=True, metavar="DIR", help="your imported drives")
    add("--val", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
        help="held-out drives (default: about 1 route in 32 of --data, and at least one)")  # fmt: skip
    add("--out", type=Path, required=True, metavar="DIR", help="receives runs, policy.bundle and finetune.json")
    add("--init", type=Path, metavar="FILE", help="the policy to start from (default: the shipped one)")
    add("--teacher", type=Path, metavar="FILE", help="a Plan Model or a world model (default: the kept Plan Model)")
    add("--imported-share", type=float, default=0.5, metavar="X", help="of the samples, at least (default: 0.5)")
    add("--effort", type=float, default=1.0, help="scales generated drives, steps and the evaluation (default: 1)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="auto", help="cpu, cuda or cuda:N (default: cuda if there is one)")


def run(args: argparse.Namespace) -> int:
    require("torch", "ray", "onnxscript")
    from selfdrive_e2e.trainer.checkpoint import load_policy
    from selfdrive_e2e.trainer.data.selection import POSED, select_drives
    from selfdrive_e2e.trainer.storage.checkpoint import read_info

    if not 0 < args.effort <= MAX_EFFORT or args.seed < 0 or not 0 <= args.imported_share <= 0.9:
        raise InputError(f"--effort is above 0 and to {MAX_EFFORT:g}, --imported-share 0 to 0.9, and --seed 0 or more")
    args.init = args.init or released_checkpoint("policy", "--init")
    args.teacher = args.teacher or released_checkpoint("planner", "--teacher")
    read_info(args.teacher)
    config, out, start_s = load_policy(args.init).config, args.out.absolute(), time.monotonic()
    drives = select_drives(args.data, args.val)
    for side, part in (("train on", drives.train), ("hold out", drives.held_out)):
        if not any(map(POSED.met_by, part.values())):
            raise InputError(f"no drive to {side} has measured poses: import routes, or video with a --motion table")
    if any(folder.resolve() in (out.resolve(), *out.resolve().parents) for folder in (*args.data, *args.val)):
        raise InputError("--out lies among the drives, where what it generates would pass for yours")
    _link_held_out(out / "held-out", drives)
    if status := run_commands(_commands(args, out, config, sum(map(len, drives.train.values()))), start_s):
        return status
    _report(args, out, drives)
    print(f"\nwrote {out / 'policy.bundle'} and {out / 'finetune.json'} in {time.monotonic() - start_s:.0f} s")
    return 0


def _link_held_out(folder: Path, drives: "Selection") -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for fingerprint, drive in drives.held_out.items():
        (folder / fingerprint).unlink(missing_ok=True)
        (folder / fingerprint).symlink_to(drive.path.resolve())


def _commands(args: argparse.Namespace, out: Path, config: "PolicyConfig", frames: int) -> list[list[object]]:
    def scaled(amount: float, bounds: tuple[int, int]) -> int:
        return math.ceil(min(max(amount, bounds[0]), bounds[1]) * args.effort)

    def generate(name: str, number: int, share: float, clip_frames: int, *flags: object) -> list[object]:
        wanted = share * scaled(frames, _GENERATED_FRAMES)
        clips = max(round(min(wanted, _DRIVE_FRAMES) / clip_frames), 8)
        amount = ["--drives", max(round(wanted / _DRIVE_FRAMES), 1), "--clips", clips, "--clip-frames", clip_frames]
        source = ["--preset", config.name, "--seed", _FIRST_SEED + 4 * args.seed + number]
        return ["data", "generate", "--out", out / name, *source, *amount, *flags]

    def train(stage: str, steps: int, *flags: object) -> list[object]:
        data = ["--data", *(path.absolute() for path in args.data), out / "generated"]
        data += ["--val", out / "held-out", *(path.absolute() for path in args.val)]
        common = ["--init", args.init.absolute(), "--imported-share", args.imported_share, "--device", args.device]
        return ["train", stage, *data, "--out", out / stage, *common, "--steps", steps, "--seed", args.seed, *flags]

    steps, cores, bundle = _EPOCHS * 2 * frames / _BATCH_SIZE, os.cpu_count() or 1, out / "policy.bundle"
    learned = ["--extractor", out / "extractor/extractor.safetensors", "--teacher", args.teacher.absolute()]
    for_braking: list[list[object]] = []
    if config.pacing_width:  # recorded drivers are seldom in trouble, so they alone would unteach it
        ego_data = ["--data", out / "generated", "--val", out / "generated-held-out", "--preset", config.name]
        for_braking = [
            generate("generated/traffic", _FIRST_SEED, 1.0, 14, "--no-depth", "--traffic"),
            *(
                generate(f"generated/{kind}", number * _FIRST_SEED, 0.15, 12, "--no-depth", "--encounter", kind)
                for number, kind in enumerate(ENCOUNTERS, 2)
            ),
            ["train", "ego", *ego_data, "--out", out / "ego", "--threads", 1],
        ]
        learned += ["--rails", out / "ego/ego.safetensors", "--recorded-share", 0.5]
    subset = ["--limit", math.ceil(20 * args.effort)] if args.effort < 1 else []
    return [
        generate("generated/short", 0, 0.3, 12, "--no-depth"),
        generate("generated/long", 1, 0.6, 40),
        generate("generated/lane-changes", 2, 0.1, 12, "--no-depth", "--lane-changes"),
        generate("generated-held-out", 3, 0.1, 12, "--no-depth"),
        *for_braking,
        train("extractor", scaled(steps, _EXTRACTOR_STEPS), "--lr", 3e-4, "--batch-size", _BATCH_SIZE,
              "--threads", max(cores - 1, 1)),
        train("policy", scaled(steps / 2, _POLICY_STEPS), "--lr", 5e-4, "--cache", out / "features", *learned),
        ["export", out / "policy/policy.safetensors", "--symmetric", "--out", bundle],
        ["eval", "--model", bundle, "--json", out / "scores.json", "--workers", cores, *subset],
    ]  # fmt: skip


def _report(args: argparse.Namespace, out: Path, drives: "Selection") -> None:
    from selfdrive_e2e.trainer.checkpoint import load_policy
    from selfdrive_e2e.trainer.data.selection import open_all
    from selfdrive_e2e.trainer.stages.temporal import off_policy_scores

    policies = {"before": load_policy(args.init), "after": load_policy(out / "policy/policy.safetensors")}
    sets = {"yours": drives.scored, "generated": open_all([out / "generated-held-out"])}
    scores = {
        kind: {when: off_policy_scores(policy, part, out / "features") for when, policy in policies.items()}
        for kind, part in sets.items()
    }
    write_json(out / "finetune.json", {"format_version": FORMAT_VERSION, "off_policy": scores})
    print(f"\n{'Held out, off-policy':<22}" + "".join(f"{f'{k} {w}':>18}" for k in scores for w in policies))
    for name in _SHOWN:
        cells = (found.get(name) for kind in scores.values() for found in kind.values())
        print(f"{name:<22}" + "".join(f"{'no label' if cell is None else f'{cell:.3f}':>18}" for cell in cells))
