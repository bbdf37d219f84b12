"""A recipe's TOML file, and the changes that a command line makes to it."""

import codecs
import tomllib
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.engine.config import validated

FORMAT_VERSION = 1
MAX_BYTES = 1 << 20
MAX_NODES = 200
RELEASED = "released:"  # before the name of a checkpoint in checkpoints/small

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]  # a node's is that of its folder


class RecipeFile(BaseModel):
    """Its tables are checked when they become nodes."""

    model_config = ConfigDict(extra="forbid")

    format_version: int = FORMAT_VERSION
    preset: str = "small"
    inputs: dict[Name, str | list[str]] = Field(default_factory=dict)
    sources: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    nodes: dict[Name, dict[str, Any]] = Field(min_length=1, max_length=MAX_NODES)

    def give(self, name: str, paths: Sequence[Path]) -> None:
        """Replace an input. These paths are from the working folder, not from the recipe's."""
        if name not in self.inputs:
            raise InputError(f"the recipe has no input {name!r}; it has {', '.join(self.inputs) or 'none'}")
        self.inputs[name] = [str(path.absolute()) for path in paths]

    def change(self, assignment: str) -> None:
        """`NODE.KEY=VALUE`, where the value is TOML, or else plain text."""
        place, equals, text = assignment.partition("=")
        node, *keys = place.strip().split(".")
        if not equals or not keys or node not in self.nodes:
            raise InputError(f"--set takes NODE.KEY=VALUE, not {assignment[:80]!r}; nodes: {', '.join(self.nodes)}")
        table = self.nodes[node]
        for key in keys[:-1]:
            if not isinstance(table := table.setdefault(key, {}), dict):
                raise InputError(f"--set {place}: {key} is not a table")
        try:
            table[keys[-1]] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            table[keys[-1]] = text


def built_in_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in files(__package__).iterdir() if ".toml" in entry.name)


def find_recipe(name_or_path: str) -> Path:
    if name_or_path.lower() in built_in_names():
        return Path(str(files(__package__) / f"{name_or_path.lower()}.toml"))
    if not Path(name_or_path).is_file():
        raise InputError(f"{name_or_path} is not a file, nor one of the recipes {', '.join(built_in_names())}")
    return Path(name_or_path)


def read_recipe(path: Path) -> RecipeFile:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB, which no recipe is")
    try:
        tables = tomllib.loads(_text(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not readable TOML: {error}") from error
    if (version := tables.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version!r}, and this release reads version {FORMAT_VERSION}")
    return validated(RecipeFile, tables, "")


def _text(data: bytes) -> str:
    """TOML is UTF-8, but editors on Windows save these too."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252")
