"""A node of a recipe: what it makes, what from, and the key that tells whether what is on disk is still that."""

import hashlib
import json
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel

from selfdrive_e2e.drives.drive import find_drives
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.generate import DriveSpec
from selfdrive_e2e.trainer.data.selection import open_all
from selfdrive_e2e.trainer.data.sources import Generated, Stored
from selfdrive_e2e.trainer.engine.config import validated
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.storage.checkpoint import checkpoint_hash

ModelT = TypeVar("ModelT", bound=BaseModel)

# What the generator takes on one Zen 5 core.
_SCENE_S, _FRAME_S, _PIXEL_S = 0.009, 0.0025, 1.1e-7


class State(Enum):
    MISSING = "to do"
    CHANGED = "changed"
    BEGUN = "begun"
    DONE = "done"


@dataclass(frozen=True)
class Estimate:
    """Of the work that is left, on two cores."""

    seconds: float
    kept_bytes: float
    working_bytes: float = 0.0  # freed when the node is done


@dataclass(frozen=True)
class Context:
    out: Path
    preset: PolicyConfig
    effort: float
    seed: int
    device: str | None
    paths: Callable[[str], list[Path]]  # what a path, a reference or a released checkpoint's name stands for
    used: Mapping[Path, "Node"]  # the nodes that this one refers to, by their outputs


class Node(ABC):
    PRODUCT: ClassVar[str]  # what it makes, in words

    output: Path
    key: str  # of its configuration and of all that it is made from

    def __init__(self, name: str, kind: str, table: dict[str, Any], context: Context) -> None:
        self.name, self.kind, self.context = name, kind, context

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def run(self) -> int:
        """Returns an exit status."""

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @property
    def product_key(self) -> str:
        """What the keys of the nodes that use it are made from."""
        return self.key

    @property
    def superseded(self) -> Path | None:
        """What must be moved out of the way if the node has changed. None if it is simply written again."""
        return None

    def needs(self) -> list["Node"]:
        """Those that must be done before it can run, from its present state."""
        return list(self.context.used.values())

    def built_on(self) -> list["Node"]:
        """Those whose being made again would outdate it."""
        return []

    def missed(self) -> list[str]:
        """The thresholds that it did not reach, once it is done."""
        return []

    def _configured(self, kind: type[ModelT], table: dict[str, Any]) -> ModelT:
        resolved = dict(table)
        for name in table.keys() & kind.model_fields.keys():
            annotation, place = kind.model_fields[name].annotation, f"nodes.{self.name}.{name}"
            if annotation == tuple[Path, ...]:
                texts = table[name] if isinstance(table[name], list) else [table[name]]
                resolved[name] = [path for text in texts for path in self._paths(text, place)]
            elif _takes_a_path(annotation):
                resolved[name] = self._path(table[name], place)
            elif name == "sources" and isinstance(table[name], list):
                resolved[name] = [self._source(source, place) for source in table[name]]
        return validated(kind, resolved, f"nodes.{self.name}")

    def _source(self, source: object, place: str) -> object:
        if not isinstance(source, dict):
            return source
        known = (Stored if "folder" in source else Generated).model_fields
        return source | {
            name: self._path(text, f"{place}.{name}")
            for name, text in source.items()
            if name in known and _takes_a_path(known[name].annotation)
        }

    def _paths(self, text: object, place: str) -> list[Path]:
        if not isinstance(text, str) or "\0" in text:
            raise InputError(f"{place} takes a path, or @ and the name of a node or an input")
        return self.context.paths(text)

    def _path(self, text: object, place: str) -> Path:
        if len(paths := self._paths(text, place)) != 1:
            raise InputError(f"{place} takes one path, and {text} has {len(paths)}: give it with --input")
        return paths[0]

    def _key_of(self, *parts: object) -> str:
        """A path counts as what it holds, so a key is the same on any machine."""

        def identity(path: Path) -> str:
            return self.context.used[path].product_key if path in self.context.used else content_hash(path)

        text = json.dumps([self.kind, *parts], sort_keys=True, default=identity)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def _require(self, path: Path, setting: str, product: str) -> None:
        if (used := self.context.used.get(path)) and product != used.PRODUCT:
            raise InputError(f"nodes.{self.name}.{setting} takes {product}, and @{used.name} makes {used.PRODUCT}")


def paths_in(config: BaseModel) -> dict[str, Path]:
    """Those of a source, by their fields' names."""
    return {name: value for name, value in config if isinstance(value, Path)}


def _takes_a_path(annotation: object) -> bool:
    return Path in (annotation, *typing.get_args(annotation))


def content_hash(path: Path) -> str:
    """Of an input from outside the recipe: a checkpoint, drives, or any other file or folder."""
    if path.suffix.lower() == ".safetensors" and path.is_file():
        return checkpoint_hash(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_dir() and find_drives(path):
        return hashlib.sha256("".join(sorted(open_all([path]))).encode()).hexdigest()
    digest = hashlib.sha256()
    for part in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
        with part.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def generating_s(spec: DriveSpec) -> float:
    """The time that one drive takes on one core."""
    pixels = sum(camera.width * camera.height for camera in spec.cameras)
    return spec.clips * (_SCENE_S + spec.clip_frames * (_FRAME_S + pixels * _PIXEL_S))
