"""From a recipe's tables to its typed nodes, each after those that it uses."""

import math
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recipes.file import RELEASED, RecipeFile
from selfdrive_e2e.recipes.footage_node import FootageNode
from selfdrive_e2e.recipes.node import Context, Node
from selfdrive_e2e.recipes.optional import without_absent_footage
from selfdrive_e2e.recipes.product_nodes import DrivesNode, ExportNode, ScoresNode
from selfdrive_e2e.recipes.stage_node import StageNode
from selfdrive_e2e.trainer.engine.device import usable_device
from selfdrive_e2e.trainer.presets import preset
from selfdrive_e2e.trainer.registry import STAGES
from selfdrive_e2e.trainer.storage.released import released_checkpoint

MAX_EFFORT = 100.0
MAX_SEED = 10**9
SUPERSEDED_NAME = "superseded"
_KINDS: dict[str, type[Node]] = {
    "drives": DrivesNode,
    "footage": FootageNode,
    "export": ExportNode,
    "scores": ScoresNode,
}


@dataclass(frozen=True)
class Options:
    out: Path
    effort: float = 1.0
    seed: int = 0
    device: str | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.effort) and 0 < self.effort <= MAX_EFFORT) or not 0 <= self.seed <= MAX_SEED:
            raise InputError(f"--effort must be above 0 and at most {MAX_EFFORT:g}, and --seed from 0 to {MAX_SEED}")
        if self.device not in (None, "auto"):
            usable_device(self.device)


def build_nodes(recipe: RecipeFile, folder: Path, options: Options) -> dict[str, Node]:
    """`folder` is the recipe's, from which its relative paths start. Every fault is found here, before any work."""
    recipe = without_absent_footage(recipe)
    if not recipe.nodes:
        raise InputError("the recipe only imports footage, and has been given none: name it with --input")
    if shared := recipe.inputs.keys() & recipe.nodes.keys():
        raise InputError(f"{min(shared)} names both an input and a node")
    folders = [SUPERSEDED_NAME, *(name.lower() for name in recipe.nodes)]
    if len(set(folders)) < len(folders):
        raise InputError(f"nodes' names must differ in more than case, and none may be {SUPERSEDED_NAME}")
    tables = {name: _with_sources(name, table, recipe) for name, table in recipe.nodes.items()}
    uses = {name: [one for one in _references(table) if one in tables] for name, table in tables.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        raise InputError(f"the recipe's nodes use each other in a circle: {' > '.join(error.args[1])}") from error

    nodes: dict[str, Node] = {}

    def paths(text: str) -> list[Path]:
        if text.startswith(RELEASED):
            return [released_checkpoint(text.removeprefix(RELEASED), "--input").absolute()]
        if not text.startswith("@"):
            return [(folder / Path(text).expanduser()).absolute()]
        if (name := text[1:]) in nodes:
            return [nodes[name].output]
        if name not in recipe.inputs:
            raise InputError(f"{text[:80]} is neither a node nor an input of the recipe")
        given = recipe.inputs[name]
        if any(one.startswith("@") for one in ([given] if isinstance(given, str) else given)):
            raise InputError(f"inputs.{name} must be paths, not other inputs or nodes")
        return [path for one in ([given] if isinstance(given, str) else given) for path in paths(one)]

    def add(name: str) -> None:
        for used in uses[name]:
            if used not in nodes:
                add(used)
        table = dict(tables[name])
        if not isinstance(kind := table.pop("kind", name), str) or kind not in _KINDS | STAGES:
            raise InputError(f"nodes.{name}.kind must be one of {', '.join([*_KINDS, *STAGES])}")
        made = {nodes[used].output: nodes[used] for used in uses[name]}
        settings = options.out.absolute(), preset(recipe.preset), options.effort, options.seed, options.device
        nodes[name] = _KINDS.get(kind, StageNode)(name, kind, table, Context(*settings, paths, made))

    for name in tables:
        if name not in nodes:
            add(name)
    outputs = [str(node.output).lower() for node in nodes.values()]
    if len(set(outputs)) < len(outputs):
        raise InputError("two nodes write the same file")
    return nodes


def _with_sources(name: str, table: dict[str, Any], recipe: RecipeFile) -> dict[str, Any]:
    """`mix` gives weights to the recipe's named sources."""
    if (mix := table.get("mix")) is None:
        return table
    if not isinstance(mix, dict) or "sources" in table or not mix.keys() <= recipe.sources.keys():
        known = ", ".join(recipe.sources) or "none"
        raise InputError(f"nodes.{name}.mix takes the place of `sources`, and weighs those of the recipe: {known}")
    sources = [recipe.sources[source] | {"weight": weight} for source, weight in sorted(mix.items()) if weight != 0]
    return {key: value for key, value in table.items() if key != "mix"} | {"sources": sources}


def _references(table: dict[str, Any]) -> list[str]:
    found, waiting = [], list[Any]([table])
    while waiting:
        value = waiting.pop(0)
        waiting += value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        if isinstance(value, str) and value.startswith("@"):
            found.append(value[1:])
    return found
