"""Footage is optional: a recipe that is not given it runs on what is left."""

from typing import Any

from selfdrive_e2e.recipes.file import RecipeFile


def absent_footage(recipe: RecipeFile) -> dict[str, str]:
    """The `footage` nodes whose `root` is an empty input, each with that input's name."""
    empty = {f"@{name}" for name, paths in recipe.inputs.items() if not paths}
    roots = {name: table.get("root") for name, table in recipe.nodes.items() if table.get("kind", name) == "footage"}
    return {name: root[1:] for name, root in roots.items() if isinstance(root, str) and root in empty}


def without_absent_footage(recipe: RecipeFile) -> RecipeFile:
    """Those nodes drop out, with each stored source, key and entry of a list that refers to one."""
    absent = absent_footage(recipe)
    references = [f"@{name}" for name in absent]

    def is_absent(value: Any) -> bool:
        return (value.get("folder") if isinstance(value, dict) else value) in references

    def pruned(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: pruned(item) for key, item in value.items() if not is_absent(item)}
        return [pruned(item) for item in value if not is_absent(item)] if isinstance(value, list) else value

    if not absent:
        return recipe
    sources = pruned(recipe.sources)
    nodes = {name: pruned(table) for name, table in recipe.nodes.items() if name not in absent}
    for table in nodes.values():
        if isinstance(mix := table.get("mix"), dict):
            table["mix"] = {
                name: weight for name, weight in mix.items() if name in sources or name not in recipe.sources
            }
    return recipe.model_copy(update={"sources": sources, "nodes": nodes})
