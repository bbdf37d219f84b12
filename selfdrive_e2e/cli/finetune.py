"""`selfdrive-e2e train finetune`: from the shipped checkpoint to a bundle that has seen your drives."""

import argparse
from pathlib import Path

from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.errors import InputError

_SHOWN = ("total", "trajectory_mae_m", "trajectory_y_mae_m", "lateral_accel_mps2", "lane_y_near_m", "lead_distance_m")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", type=Path, nargs="+", action="extend", required=True, metavar="DIR", help="your imported drives")
    add("--val", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
        help="held-out drives (default: about 1 route in 32 of --data, and at least one)")  # fmt: skip
    add("--out", type=Path, required=True, metavar="DIR", help="receives runs, policy.bundle and finetune.json")
    add("--init", type=Path, metavar="FILE", help="the policy to start from (default: the shipped one)")
    add("--teacher", type=Path, metavar="FILE", help="a Plan Model or a world model (default: the released Plan Model)")
    add("--imported-share", type=float, default=0.5, metavar="X", help="of the samples (default: 0.5)")
    add("--effort", type=float, default=1.0, help="scales generated drives, steps and the evaluation (default: 1)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="auto", help="cpu, cuda or cuda:N (default: cuda if there is one)")
    add("--dry-run", action="store_true", help="print the nodes, with their time and disk, and do nothing")


def run(args: argparse.Namespace) -> int:
    require("torch", "ray", "onnxscript")
    from selfdrive_e2e.recipes.file import find_recipe, read_recipe
    from selfdrive_e2e.recipes.finetune import compare, fit_recipe
    from selfdrive_e2e.recipes.graph import Options, build_nodes
    from selfdrive_e2e.recipes.runner import describe, goals_of, missed_thresholds, run_recipe
    from selfdrive_e2e.trainer.checkpoint import load_policy
    from selfdrive_e2e.trainer.data.selection import select_drives
    from selfdrive_e2e.trainer.engine import ranks
    from selfdrive_e2e.trainer.storage.released import released_checkpoint

    if ranks.launched():
        raise InputError("under torchrun, use `train all --recipe finetune --input drives=DIR`")
    if not 0 <= args.imported_share <= 0.9:
        raise InputError("--imported-share is from 0 to 0.9")
    if any(folder.resolve() in (args.out.resolve(), *args.out.resolve().parents) for folder in (*args.data, *args.val)):
        raise InputError("--out lies among the drives, where what it generates would pass for yours")
    options = Options(args.out, args.effort, args.seed, args.device)
    start = args.init or released_checkpoint("policy", "--init")
    teacher = args.teacher or released_checkpoint("planner", "--teacher")
    recipe, drives = read_recipe(path := find_recipe("finetune")), select_drives(args.data, args.val)
    for name, paths in {"drives": args.data, "held-out": args.val, "start": [start], "teacher": [teacher]}.items():
        recipe.give(name, paths)
    fit_recipe(recipe, drives, load_policy(start).config, args.imported_share)
    nodes = build_nodes(recipe, path.parent, options)
    goals = {*goals_of(nodes, None), nodes["generated-held-out"], nodes["policy"]}
    if args.dry_run:
        print(describe(nodes, goals))
        return 0
    if status := run_recipe(nodes, goals, options):
        return status
    for missed in missed_thresholds(goals):
        print(f"warning: {missed}")
    scores = compare(start, nodes, drives, args.out)
    print(f"\n{'Held out, off-policy':<22}" + "".join(f"{f'{k} {when}':>18}" for k in scores for when in scores[k]))
    for name in _SHOWN:
        cells = (found.get(name) for kind in scores.values() for found in kind.values())
        print(f"{name:<22}" + "".join(f"{'no label' if cell is None else f'{cell:.3f}':>18}" for cell in cells))
    print(f"\nwrote {nodes['bundle'].output} and {args.out / 'finetune.json'}")
    return 0
