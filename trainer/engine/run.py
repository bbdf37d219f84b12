"""A run's folder: its settings, how far it has come, and the record of everything that went into it."""

import fcntl
import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from torch import Tensor, nn

from selfdrive_e2e import __version__
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.real_driving import merged
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.supervision import Supervision
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.storage.ancestry import each_ancestor_once
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, read_checkpoint, write_checkpoint

RESUME_NAME = "resume.safetensors"
MAX_FORKS = 64
ACTION_STAGES = ("temporal", "policy")  # they train the action that ships, from the weights that `init` had for it

FlagsT = TypeVar("FlagsT", bound=BaseModel)


class Settings(BaseModel):
    """Named after their flags."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    steps: int = Field(ge=1, le=10**9)
    batch_size: int = Field(ge=2, le=8192)  # batch normalisation needs two samples
    lr: float = Field(gt=0, le=1)
    seed: int = Field(default=0, ge=0, lt=1 << 63)
    ema: float = Field(default=0.0, ge=0, lt=1)
    processes: int = Field(default=1, ge=1, le=65536)  # under torchrun, its ranks
    imported_share: float = Field(default=0.0, ge=0, le=0.9)
    shard_frames: int = Field(default=300_000, ge=1)
    shard_steps: int = Field(default=2000, ge=1)


def validated(kind: type[FlagsT], saved: Mapping[str, Any], asked: Mapping[str, Any]) -> FlagsT:
    """What was asked for, where that is not None, and otherwise what was saved."""
    try:
        return kind(**{**saved, **{name: value for name, value in asked.items() if value is not None}})
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"--{str(problem['loc'][0]).replace('_', '-')}: {problem['msg'].lower()}") from error


class Run:
    """Resumes whatever `folder` holds. A setting is what was asked for, else what was saved, else the default."""

    def __init__(
        self, stage: str, weights_path: Path, defaults: Settings, asked: Mapping[str, Any], device: str = "cpu"
    ) -> None:
        self.stage, self.weights_path, self.folder = stage, weights_path, weights_path.parent
        self.device = usable_device(device)
        self.parts: dict[str, Any] = {}  # the configs of a tokenizer and a world model, where the run has them
        self.supervision = Supervision()  # a stage that trains the action puts its own here
        self.resumed: CheckpointInfo | None = None
        self.saved: dict[str, dict[str, Tensor]] = defaultdict(dict)
        chosen = defaults.model_dump()
        if (self.folder / RESUME_NAME).exists():
            self.resumed, tensors = read_checkpoint(self.folder / RESUME_NAME)
            if self.resumed.stage != stage:
                raise InputError(f"{self.folder} holds a run of the {self.resumed.stage} stage: choose another --out")
            for key, tensor in tensors.items():
                part, _, name = key.partition(":")
                self.saved[part][name] = tensor
            if "model" not in self.saved or not self.resumed.provenance.get("runs"):
                raise InputError(f"{self.folder / RESUME_NAME} holds only weights: start from it with --init")
            chosen |= self.resumed.provenance["runs"][-1]["settings"]
        elif weights_path.exists():
            raise InputError(
                f"{weights_path} exists and cannot be resumed: choose another --out, with --init to use it"
            )
        if ranks.count() > 1:
            if asked.get("processes") not in (None, ranks.count()):
                raise InputError("under torchrun each rank is one process: leave out --processes")
            chosen["processes"] = ranks.count()
        self.settings = validated(Settings, chosen, asked)
        self.fsdp = False
        self.forks = self.settings.processes - ranks.count()
        if self.forks:
            if self.forks >= MAX_FORKS:
                raise InputError(f"--processes is at most {MAX_FORKS}: use torchrun for more")
            if self.device.type != "cpu":
                raise InputError("--processes is for training on a CPU")
            torch.set_num_threads(1)
        self.step = self._first_step = self.resumed.step if self.resumed else 0
        if self.step > self.settings.steps:
            raise InputError(f"{self.folder} is already at step {self.step}, past --steps {self.settings.steps}")

    @property
    def saved_recipe(self) -> dict[str, Any]:
        """The stage's own flags, as the run last had them."""
        return dict(self.resumed.provenance["runs"][-1]["data"].get("recipe", {})) if self.resumed else {}

    def restore(self, model: nn.Module, part: str = "model") -> None:
        try:
            model.load_state_dict(self.saved[part])
        except RuntimeError as error:
            raise InputError(f"the weights in {self.folder / RESUME_NAME} do not fit their own config") from error

    def describe(
        self, config: PolicyConfig, command: list[str], data: dict[str, Any], init: CheckpointInfo | None
    ) -> None:
        """Say what is being trained, and from what. Call this before `save`."""
        self._config = config
        self._provenance = self.resumed.provenance if self.resumed else {"runs": []}
        if init is not None and not self.resumed:
            self._provenance["init"] = init.as_ancestor()
        start = self.resumed or init
        self._real_driving = start.real_driving if start and self.stage in ACTION_STAGES else ()
        self._record = {
            "command": shlex.join(command),
            "settings": self.settings.model_dump(),
            "data": data,
            "versions": {"selfdrive-e2e": __version__, "torch": str(torch.__version__)},
        }

    def save(
        self, weights: Mapping[str, Tensor], state: Mapping[str, Mapping[str, Tensor]], metrics: dict[str, float]
    ) -> None:
        runs = list(self._provenance["runs"])
        if self.step > self._first_step or not runs:
            runs.append(self._record | {"from_step": self._first_step, "to_step": self.step})
        info = CheckpointInfo(
            stage=self.stage,
            preset=self._config.name,
            config=self._config,
            step=self.step,
            provenance=each_ancestor_once(self._provenance | {"runs": runs}),
            metrics=metrics,
            real_driving=merged([*self._real_driving, *self.supervision.records()]),
            **self.parts,
        )
        flat = {f"{part}:{name}": tensor for part, tensors in state.items() for name, tensor in tensors.items()}
        write_checkpoint(self.folder / RESUME_NAME, info, flat)
        write_checkpoint(self.weights_path, info, weights)


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Keep two trainings from overwriting each other. The lock dies with the process."""
    if ranks.rank():
        yield
        return
    new, lock_path = not folder.exists(), folder / ".lock"
    folder.mkdir(parents=True, exist_ok=True)
    with lock_path.open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"another training is writing to {folder}") from error
        try:
            yield
        finally:
            if new and list(folder.iterdir()) == [lock_path]:  # the run was refused
                lock_path.unlink()
                folder.rmdir()


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from error
    return device
