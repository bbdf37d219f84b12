"""What every stage's configuration has. A stage's flags, their help, and its record in a checkpoint derive from it."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import POSED, Needs
from selfdrive_e2e.trainer.data.sources import Source
from selfdrive_e2e.trainer.models.config import PolicyConfig

MAX_PROCESSES = 1024

ModelT = TypeVar("ModelT", bound=BaseModel)


class Role(Enum):
    """Marks a field. One without a mark is a setting."""

    SETTING = auto()  # a resumed run keeps it, unless it is given again
    DATA = auto()  # which drives are learned from; given at every start
    START = auto()  # a checkpoint whose weights become part of the run's, so a resumed run does not need it
    TEACHER = auto()  # a checkpoint that the run uses throughout
    MACHINE = auto()  # where and how the work is done, which does not change what is learned


@dataclass(frozen=True)
class Shorthand:
    """A flag that gives its value to `setting`, and `implies` other settings of a new run."""

    setting: str
    help: str
    implies: Mapping[str, Any] = field(default_factory=dict)


# A stage gives these their defaults.
Steps = Annotated[int, Field(ge=1, le=10**9, description="the step at which the learning rate reaches zero")]
BatchSize = Annotated[int, Field(ge=2, le=8192, description="samples in a step, for each process")]  # 2 for batch norm
LearningRate = Annotated[float, Field(gt=0, le=1, description="the peak learning rate")]
ShardFrames = Annotated[int, Field(ge=1, description="frames of --data that a process holds at once")]

# And takes those of these that it has a use for.
Preset = Annotated[str | None, Field(description="tiny, small or paper (default: small, or that of --init)")]
Cache = Annotated[Path | None, Role.MACHINE, Field(description="for what is derived from drives (default: in --out)")]
Dinov2 = Annotated[str, Role.MACHINE, Field(description="a hub name or a folder")]
LossWeights = Annotated[
    dict[str, Annotated[float, Field(ge=0, le=1000)]], Field(description="change the weights of the loss's terms")
]


class StageConfig(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    NEEDS: ClassVar[Needs] = POSED
    WEIGHTS_NAME: ClassVar[str | None] = None  # of the file that it writes, if that is not the stage's name
    CACHE_NAME: ClassVar[str] = "cache"  # the default of `cache`
    TRAINS_ACTION: ClassVar[bool] = False  # the one that ships, so real driving counts
    LOSS_WEIGHTS: ClassVar[Mapping[str, float]] = {}  # the defaults of `loss_weights`
    SHORTHANDS: ClassVar[Mapping[str, Shorthand]] = {}

    out: Annotated[Path, Role.MACHINE] = Field(description="the run's folder: weights, resume state and logs")
    data: Annotated[tuple[Path, ...], Role.DATA] = Field((), description="folders of drives")
    sources: Annotated[tuple[Source, ...], Role.DATA] = Field(
        (), max_length=64, description="sources to mix by weight, such as '{seed=1, traffic=true, weight=2}'"
    )
    val: Annotated[tuple[Path, ...], Role.DATA] = Field(
        (), description="folders of held-out drives (default: about 1 in 32 of --data)"
    )
    max_drives: Annotated[int | None, Role.DATA] = Field(None, ge=1, description="train on only the first N drives")
    init: Annotated[Path | None, Role.START] = Field(None, description="a checkpoint that a new run starts from")

    steps: Steps
    batch_size: BatchSize
    lr: LearningRate
    seed: int = Field(0, ge=0, lt=1 << 63, description="fixes the first weights and every batch")
    ema: float = Field(0.0, ge=0, lt=1, description="write a moving average of the weights, with this decay")
    processes: int = Field(1, ge=1, le=65536, description="one-thread processes, each with a batch")
    imported_share: float = Field(0.0, ge=0, le=0.9, description="repeat imported drives up to this share")
    shard_frames: ShardFrames = 300_000
    shard_steps: int = Field(2000, ge=1, description="steps before a process takes another shard of --data")
    window_frames: int = Field(24_000, ge=1, le=1_000_000, description="frames of --sources that batches draw from")
    frame_reuse: float = Field(8.0, ge=0.01, le=1e6, description="samples drawn for each frame that enters that window")

    device: Annotated[str, Role.MACHINE] = Field("auto", description="cpu, cuda or cuda:N; auto takes a GPU if it can")
    threads: Annotated[int | None, Role.MACHINE] = Field(None, ge=1, description="PyTorch's (default: one a core)")
    generators: Annotated[int | None, Role.MACHINE] = Field(
        None, ge=1, le=MAX_PROCESSES, description="processes that generate --sources (default: one a core, up to 4)"
    )
    loaders: Annotated[int | None, Role.MACHINE] = Field(
        None, ge=0, le=MAX_PROCESSES, description="processes that make batches (default: none on a CPU; up to 8)"
    )

    @model_validator(mode="after")
    def _known_loss_terms(self) -> Self:
        if unknown := self.weights.keys() - self.LOSS_WEIGHTS.keys():
            raise ValueError(f"the loss has no term {min(unknown)!r}; its terms are {', '.join(self.LOSS_WEIGHTS)}")
        return self

    @property
    def weights(self) -> dict[str, float]:
        """Of every term of the loss."""
        return {**self.LOSS_WEIGHTS, **getattr(self, "loss_weights", {})}

    @property
    def cache_folder(self) -> Path:
        return getattr(self, "cache", None) or self.out / self.CACHE_NAME

    def architecture(self, start: PolicyConfig) -> PolicyConfig:
        """That of the preset or of the weights that the run starts from, with this stage's changes."""
        return start

    @classmethod
    def fields_with(cls, *roles: Role) -> list[str]:
        marks = {name: [m for m in info.metadata if isinstance(m, Role)] for name, info in cls.model_fields.items()}
        return [name for name, found in marks.items() if (found or [Role.SETTING])[0] in roles]

    def checkpoints(self) -> dict[str, Path]:
        """Those that were given, by their fields' names."""
        return {name: path for name in self.fields_with(Role.START, Role.TEACHER) if (path := getattr(self, name))}

    def settings(self) -> dict[str, Any]:
        return self.model_dump(mode="json", include=set(self.fields_with(Role.SETTING)))

    def over(self, saved: Mapping[str, Any]) -> Self:
        """With the settings that were not given taken from `saved`."""
        kept = {name: saved[name] for name in self.fields_with(Role.SETTING) if name in saved}
        return validated(type(self), kept | {name: getattr(self, name) for name in self.model_fields_set})

    def flags(self) -> Iterator[str]:
        """The flags that repeat this run, with paths cut to their last name."""
        for name in [*self.fields_with(Role.DATA, Role.START, Role.TEACHER, Role.SETTING), "out"]:
            value = getattr(self, name)
            if isinstance(value, bool):
                yield flag(name if value else f"no_{name}")
            elif value not in (None, (), {}):
                yield flag(name)
                yield from _words(value)


def flag(field_name: str) -> str:
    return f"--{field_name.replace('_', '-')}"


def validated(kind: type[ModelT], values: Mapping[str, Any], where: str | None = None) -> ModelT:
    """A fault is named by its flag, or else by `where` and its key."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        keys = [str(key) for key in problem["loc"]]
        place = ".".join([where, *keys]) if where is not None else " ".join([*map(flag, keys[:1]), *keys[1:]])
        message = "there is no such setting" if problem["type"] == "extra_forbidden" else problem["msg"]
        message = message.removeprefix("Value error, ")
        raise InputError(f"{place.strip('.')}: {message[0].lower()}{message[1:]}".removeprefix(": ")) from error


def _words(value: Any) -> list[str]:
    if isinstance(value, tuple):
        return [word for item in value for word in _words(item)]
    if isinstance(value, dict):
        return [f"{name}={item}" for name, item in value.items()]
    if isinstance(value, BaseModel):
        fields = {
            name: _words(v)[0] if isinstance(v, Path) else v for name, v in value if name in value.model_fields_set
        }
        return ["{" + ", ".join(f"{name}={json.dumps(item)}" for name, item in fields.items()) + "}"]
    return [value.absolute().name if isinstance(value, Path) else str(value)]
