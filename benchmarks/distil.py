"""Distil a bundle into a new policy, on generated drives that have been stripped of their labels.

python -m selfdrive_e2e.benchmarks.distil --teacher BUNDLE

The drives keep only what import gets from footage: pictures, poses with what follows from them, and depth. The truth
serves to score the teacher's labels and the student. It resumes if stopped.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from selfdrive_e2e.bundle import SHIPPED_BUNDLE, load_bundle
from selfdrive_e2e.drives.drive import LOG_SHAPES, Array, Drive, open_drive, write_drive
from selfdrive_e2e.drives.importing.relabel import find_copies, relabel
from selfdrive_e2e.drives.importing.teacher import TAUGHT, Teacher
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.jobs.workers import cores, in_workers
from selfdrive_e2e.recipes.file import RecipeFile, find_recipe, read_recipe
from selfdrive_e2e.recipes.graph import Options, build_nodes
from selfdrive_e2e.recipes.runner import run_recipe

WITHHELD = (*TAUGHT, *LOG_SHAPES, "surface", "turn", "misalignment_rad")
NEAR_M = 30.0
_LONG = {"clips": 8, "clip_frames": 40, "depth": True}
# Only long clips can be driven in, and short ones give the most scenes for their cost.
DRIVES = {
    "roads": _LONG | {"seed": 3_000_001, "drives": 16},
    "lane-changes": _LONG | {"seed": 3_000_002, "drives": 8, "lane_changes": True},
    "traffic": {"seed": 3_000_003, "drives": 6, "clips": 40, "clip_frames": 14, "traffic": True},
    "glimpses": {"seed": 3_000_004, "drives": 16, "clips": 160, "clip_frames": 4},
    "held-out": {"seed": 3_000_900, "drives": 2, "clips": 40, "clip_frames": 14, "traffic": True},
}


def strip(drive: Drive, place: Path) -> None:
    arrays = {name: values for name, values in drive.arrays.items() if name not in WITHHELD}
    write_drive(place, cameras=drive.cameras, rate_hz=drive.rate_hz, arrays=arrays, provenance=drive.provenance)


def label_errors(pairs: Sequence[tuple[Drive, Drive]]) -> dict[str, tuple[float, float]]:
    """From (truth, taught) pairs: the share of true labels that the teacher gave too, and its median error on those."""
    near = LINE_DISTANCES_M <= NEAR_M
    parts: dict[str, tuple[str, Any]] = {
        "own lane's lines, m": ("lane_lines", np.s_[:, 1:3, near, 0]),
        "road edges, m": ("road_edges", np.s_[:, :, near, 0]),
        "lead's distance, m": ("leads", np.s_[:, 0, 0, 0]),
        "lead's speed, m/s": ("leads", np.s_[:, 0, 0, 2]),
    }
    found = {}
    for title, (name, part) in parts.items():
        errors: list[Array] = [np.zeros(0)]
        for truth, taught in pairs:
            if name in truth.arrays:
                true = truth.arrays[name][part]
                given = taught.arrays[name][part] if name in taught.arrays else np.nan
                errors.append(np.abs(given - true)[np.isfinite(true)])
        joined = np.concatenate(errors)
        if (known := np.isfinite(joined)).any():
            found[title] = float(known.mean()), float(np.median(joined[known]))
    return found


def _run(recipe: RecipeFile, options: Options) -> dict[str, Path]:
    nodes = build_nodes(recipe, Path.cwd(), options)
    if status := run_recipe(nodes, list(nodes.values()), options):
        raise SystemExit(status)
    return {name: node.output for name, node in nodes.items()}


def distil(teacher: Teacher, out: Path, effort: float, preset: str) -> None:
    tables = {name: table | {"kind": "drives"} for name, table in DRIVES.items()}
    truth = _run(RecipeFile(preset=preset, nodes=tables), Options(out / "truth", effort))
    held_out, pairs = truth.pop("held-out"), find_copies(list(truth.values()), out / "stripped")
    for drive, place in pairs:
        if not place.exists():
            strip(open_drive(drive), place)
    copies = [(place, out / "taught" / place.relative_to(out / "stripped")) for _, place in pairs]
    for outcome in in_workers(partial(relabel, teacher), copies, cores(), None):
        if outcome.state == "skipped":
            raise InputError(f"{outcome.source}: {outcome.detail}")
    both = [(open_drive(true), open_drive(taught)) for (true, _), (_, taught) in zip(pairs, copies, strict=True)]
    print("\n| The teacher's labels | Given | Median error |\n|---|---|---|")
    for title, (share, error) in label_errors(both).items():
        print(f"| {title} | {share:.0%} | {error:.2f} |")

    recipe = read_recipe(find_recipe("distil")).model_copy(update={"preset": preset})
    recipe.give("drives", [out / "taught"])
    recipe.give("held-out", [held_out])
    made = _run(recipe, Options(out / "student", effort))
    print("\n| The student | Passed |\n|---|---|")
    for suite, result in load_bundle(made["bundle"]).manifest.validation[-1].results.items():
        print(f"| {suite} | {result.passed}/{result.total} |")


def main() -> None:
    parser = argparse.ArgumentParser(description="Distil a bundle into a new policy, on drives without labels.")
    add = parser.add_argument
    add("--teacher", type=Path, default=SHIPPED_BUNDLE, metavar="BUNDLE", help="default: the shipped one")
    add("--out", type=Path, default=Path("runs", "distil-benchmark"), help="default: %(default)s")
    add("--effort", type=float, default=1.0, help="scales the drives and the steps (default: %(default)s)")
    add("--preset", default="small", help="the student's (default: %(default)s)")
    args = parser.parse_args()
    try:
        distil(Teacher.open(args.teacher), args.out.absolute(), args.effort, args.preset)
    except InputError as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
