"""Compare ways to learn from real frames, in short runs of equal length that start from the released policy.

python -m selfdrive_e2e.benchmarks.real_frames --real DIR

The footage, its set-aside part and the generated sources are the `small` recipe's. It resumes if stopped.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real.benchmark import Settings, score_entry
from selfdrive_e2e.eval.real.figures import POLICY, pooled
from selfdrive_e2e.eval.real.listing import find_entries
from selfdrive_e2e.recipes.file import RecipeFile, find_recipe, read_recipe
from selfdrive_e2e.recipes.graph import Options, build_nodes
from selfdrive_e2e.recipes.runner import run_recipe
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.trainer.storage.checkpoint import read_info

Table = dict[str, Any]

REAL_WEIGHT = 16  # beside about 93 for the generated sources: more than a long run gives it, so that it shows
# What each run changes in every generated source, whether it has real frames, and its other settings.
EXTRACTORS: dict[str, tuple[Table, bool, Table]] = {
    "version-1": ({"version": 1}, False, {}),
    "generated": ({}, False, {}),
    "borrowed": ({"borrow": "@real-train"}, False, {}),
    "labelled": ({}, True, {}),
    "consistency": ({}, True, {"consistency": True}),
    "dinov2": ({}, True, {"loss_weights": {"dinov2": 4.0}}),
}
POLICIES = {"on-policy-generated": False, "on-policy-real": True}
_FIRST_ENCOUNTERS = ("", "light", "no-light", "passing", "following")  # all that version 1 has
_SEEING = (
    "lane_y_near_m lane_prob_accuracy lead_prob_accuracy lead_relative_error speed_mps yaw_rate_dps curvature_per_km"
)
_DRIVING = "closed_loop.bends closed_loop.completed_share closed_loop.final_offset_m steering.error_mps2"


def comparison(small: RecipeFile, real: Path) -> RecipeFile:
    def sources(stage: str, changes: Table, with_real: bool) -> list[Table]:
        found = [small.sources[name] | {"weight": weight} for name, weight in small.nodes[stage]["mix"].items()]
        generated = [{key: value for key, value in one.items() if key != "borrow"} for one in found if "seed" in one]
        if changes.get("version") == 1:
            generated = [one for one in generated if one.get("encounter", "") in _FIRST_ENCOUNTERS]
        return [one | changes for one in generated] + [{"folder": "@real-train", "weight": REAL_WEIGHT}] * with_real

    nodes = {name: small.nodes[name] for name in ("real-train", "real-aside")}
    shared: Table = {"init": "released:policy", "val": "@real-aside", "lr": 0.001, "seed": 7, "window_frames": 3000}
    for name, (changes, with_real, settings) in EXTRACTORS.items():
        sizes = {"kind": "extractor", "steps": 450, "batch_size": 32, "processes": 2, "frame_reuse": 16}
        nodes[name] = shared | sizes | settings | {"sources": sources("extractor", changes, with_real)}
    for name, with_real in POLICIES.items():
        teachers = {"kind": "policy", "teacher": "released:planner", "ego": "released:ego"}
        sizes = {"steps": 500, "batch_size": 160, "frame_reuse": 64, "reuse": 5}
        nodes[name] = shared | teachers | sizes | {"sources": sources("policy", {}, with_real)}
        nodes[f"{name}-bundle"] = {"kind": "export", "checkpoint": f"@{name}"}
    return RecipeFile(inputs={"real": str(real.absolute())}, nodes=nodes)


def driving_scores(bundle: Path, aside: Path) -> dict[str, float]:
    """On the set-aside drives whose steering is worth following."""
    drives = [path for path in find_drives(aside) if "future_curvature" in open_drive(path).arrays]
    settings = Settings(load_bundle(bundle), aside)
    rows = pooled([score_entry(settings, entry).tallies for entry in find_entries(drives, Hints())]).rows()
    scores = {
        f"{row}.{name}": found[POLICY] for row in rows for name, found in rows[row].items() if POLICY in (found or ())
    }
    return {key: one["passed"] / one["total"] if "total" in one else one["value"] for key, one in scores.items()}


def _print_table(figures: str, rows: Iterable[tuple[str, dict[str, float]]]) -> None:
    lines = [["", *figures.split()], ["---"] * (1 + len(figures.split()))]
    lines += [[name, *(f"{row.get(key, float('nan')):.3f}" for key in figures.split())] for name, row in rows]
    print("", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare ways to learn from real frames.")
    parser.add_argument("--real", type=Path, required=True, metavar="DIR", help="the small recipe's input `real`")
    parser.add_argument("--out", type=Path, default=Path("runs", "real-frames"), help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="another seed needs another --out (default: %(default)s)")
    parser.add_argument("--only", nargs="+", choices=[*EXTRACTORS, *POLICIES], help="default: all")
    args = parser.parse_args()
    extractors, policies = ([name for name in kind if name in (args.only or kind)] for kind in (EXTRACTORS, POLICIES))
    try:
        options = Options(args.out, seed=args.seed)
        nodes = build_nodes(comparison(read_recipe(find_recipe("small")), args.real), Path.cwd(), options)
        goals = [nodes[name] for name in ("real-aside", *extractors, *(f"{name}-bundle" for name in policies))]
        if status := run_recipe(nodes, goals, options):
            parser.exit(status)
        driven = [(name, driving_scores(nodes[f"{name}-bundle"].output, goals[0].output)) for name in policies]
    except InputError as error:
        parser.exit(1, f"error: {error}\n")
    _print_table(_SEEING, ((name, read_info(nodes[name].output).metrics) for name in extractors))
    _print_table(_DRIVING, driven)


if __name__ == "__main__":
    main()
