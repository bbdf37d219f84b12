"""`selfdrive-e2e train all`: run a recipe."""

import argparse
from collections import defaultdict
from pathlib import Path

from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--recipe", metavar="NAME|FILE", help="tiny, small, paper, or another (default: small)")
    which.add_argument("--preset", choices=("tiny", "small", "paper"), help="that recipe, without its score thresholds")
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="receives a folder or a file for each node (default: runs/NAME)")
    add("--dry-run", action="store_true", help="print the nodes, with their time and disk, and do nothing")
    add("--effort", type=float, default=1.0, help="scales data and steps, and below 1 the evaluation (default: 1)")
    add("--seed", type=int, default=0, help="gives every stage other first weights and scenes (default: %(default)s)")
    add("--until", metavar="NODE", help="do only this node, and what it needs")
    add("--set", action="append", default=[], metavar="NODE.KEY=VALUE", help="change one setting of the recipe")
    add("--input", action="append", default=[], metavar="NAME=PATH", help="give one of the recipe's inputs")
    add("--device", help="cpu, cuda or cuda:N, for every stage (default: cuda if there is one)")


def run(args: argparse.Namespace) -> int:
    require("torch", "ray", "onnxscript")
    from selfdrive_e2e.recipes.file import find_recipe, read_recipe
    from selfdrive_e2e.recipes.graph import Options, build_nodes
    from selfdrive_e2e.recipes.optional import absent_footage
    from selfdrive_e2e.recipes.runner import describe, goals_of, missed_thresholds, run_recipe

    recipe = read_recipe(path := find_recipe(args.recipe or args.preset or "small"))
    for name, paths in _inputs(args.input).items():
        recipe.give(name, paths)
    for assignment in args.set:
        recipe.change(assignment)
    options = Options(args.out or Path("runs", path.stem), args.effort, args.seed, args.device)
    nodes = build_nodes(recipe, path.parent, options)
    if absent := absent_footage(recipe):
        flags = " ".join(f"--input {name}=DIR" for name in sorted(set(absent.values())))
        print(f"no footage is given ({flags}), so the recipe runs without {' and '.join(absent)}", flush=True)
    goals = goals_of(nodes, args.until)
    if args.dry_run:
        print(describe(nodes, goals))
        return 0
    if status := run_recipe(nodes, goals, options):
        return status
    if missed := missed_thresholds(goals):
        if args.recipe and args.effort >= 1:
            raise InputError(f"the recipe ran to its end, but {'; '.join(missed)}")
        print(f"below the thresholds, which hold for --recipe at full effort: {'; '.join(missed)}")
    return 0


def _inputs(assignments: list[str]) -> dict[str, list[Path]]:
    inputs = defaultdict(list)
    for assignment in assignments:
        name, _, path = assignment.partition("=")
        if not path:
            raise InputError(f"--input takes NAME=PATH, not {assignment[:80]!r}")
        inputs[name].append(Path(path).expanduser())
    return inputs
