"""Fit the `finetune` recipe to a user's drives, and compare the policy before and after."""

import math
from collections.abc import Mapping
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import write_json
from selfdrive_e2e.recipes.file import RecipeFile
from selfdrive_e2e.recipes.node import Node
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.data.selection import POSED, Selection, open_all
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.stages.temporal import off_policy_scores

FORMAT_VERSION = 1
PASSES = 4  # of the extractor, over the user's frames
_MAX_STEPS = {"extractor": 30_000, "policy": 8000}
_BRAKING_SOURCES = ("traffic", "lights", "streets", "passing", "following")

Scores = dict[str, dict[str, dict[str, float]]]  # by the drives, by before or after, and by the metric


def fit_recipe(recipe: RecipeFile, drives: Selection, start: PolicyConfig, imported_share: float) -> None:
    """The recipe's steps are the least. More drives get more, and the window moves on so as to pass over them all."""
    for side, part in (("train on", drives.train), ("hold out", drives.held_out)):
        if not any(map(POSED.met_by, part.values())):
            raise InputError(
                f"no drive to {side} has measured poses: import routes, or video whose motion can be followed"
            )
    recipe.preset, frames = start.name, sum(map(len, drives.train.values()))
    wanted = math.ceil(PASSES * 2 * frames / recipe.nodes["extractor"]["batch_size"])
    for name, steps in (("extractor", wanted), ("policy", wanted // 2)):
        node = recipe.nodes[name]
        node["steps"] = min(max(steps, node["steps"]), _MAX_STEPS[name])
        draws = node["steps"] * node["batch_size"] * (imported_share or 0.5) / frames
        node |= {"imported_share": imported_share, "frame_reuse": min(max(draws, 1.0), node["frame_reuse"])}
    if not start.pacing_width:  # it does not brake, so there is nothing to keep it from unlearning
        del recipe.nodes["ego"], recipe.nodes["policy"]["ego"], recipe.nodes["policy"]["recorded_share"]
        for name in _MAX_STEPS:
            mix = recipe.nodes[name]["mix"]
            recipe.nodes[name]["mix"] = {source: mix[source] for source in mix.keys() - _BRAKING_SOURCES}


def compare(start: Path, nodes: Mapping[str, Node], drives: Selection, out: Path) -> Scores:
    """Off-policy errors on held-out drives, which are written to `finetune.json` too."""
    policies = {"before": load_policy(start), "after": load_policy(nodes["policy"].output)}
    sets = {"yours": drives.scored, "generated": open_all([nodes["generated-held-out"].output])}
    scores = {
        kind: {when: off_policy_scores(policy, part, out / "features") for when, policy in policies.items()}
        for kind, part in sets.items()
    }
    write_json(out / "finetune.json", {"format_version": FORMAT_VERSION, "off_policy": scores})
    return scores
