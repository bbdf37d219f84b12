"""A run's folder: its configuration, how far it has come, and the record of everything that went into it."""

import fcntl
import os
import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from selfdrive_e2e import __version__
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import remove_abandoned
from selfdrive_e2e.trainer.data.real_driving import merged
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import Role, StageConfig
from selfdrive_e2e.trainer.engine.device import choose_device
from selfdrive_e2e.trainer.engine.feed import Feed, generated_sources
from selfdrive_e2e.trainer.engine.supervision import Supervision
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.presets import preset
from selfdrive_e2e.trainer.storage.ancestry import PARTS, each_ancestor_once
from selfdrive_e2e.trainer.storage.checkpoint import (
    CheckpointInfo,
    building_from,
    checkpoint_hash,
    read_checkpoint,
    read_info,
    write_checkpoint,
)
from selfdrive_e2e.trainer.storage.commit import running_commit

RESUME_NAME = "resume.safetensors"
DEFAULT_PRESET = "small"
MAX_FORKS = 64
_RECORDED_AS = {"ego": "rails"}  # readers of a checkpoint's provenance know it by that name

ConfigT_co = TypeVar("ConfigT_co", bound=StageConfig, covariant=True)


def weights_path(stage: str, config: StageConfig) -> Path:
    return config.out / f"{config.WEIGHTS_NAME or stage}.safetensors"


def node_key_of(info: CheckpointInfo) -> str | None:
    """Of the recipe's node that last trained it, if one did."""
    match info.provenance:
        case {"runs": [*_, {"node": str() as key}]}:
            return key
    return None


def restore_weights_file(resume: Path, path: Path) -> None:
    """Write a run's weights again from its resume state."""
    info, tensors = read_checkpoint(resume)
    parts = _by_part(tensors)
    write_checkpoint(path, info, parts.get("average") or parts["model"])


class Run(Generic[ConfigT_co]):
    """Resumes whatever `out` holds. A setting is what was asked for, else what was saved, else the default.

    A stage calls `start` once it has chosen its drives. What it puts in `resources` is closed when the run ends.
    """

    def __init__(self, stage: str, asked: ConfigT_co, node_key: str | None = None) -> None:
        self.stage, self.folder, self.weights_path = stage, asked.out, weights_path(stage, asked)
        self.parts: dict[str, Any] = {}  # the configs of a tokenizer and a world model, where the run has them
        self.supervision = Supervision()  # a stage that trains the action puts its own here
        self.resources = ExitStack()
        self._node_key = node_key
        running_commit()  # it remembers its first answer, and the checkout may move on while the run lasts
        self.resumed, self.saved = self._read_state()
        saved = saved_settings(self.resumed) if self.resumed else {}
        if ranks.count() > 1:
            if "processes" in asked.model_fields_set and asked.processes != ranks.count():
                raise InputError("under torchrun each rank is one process: leave out --processes")
            saved["processes"] = ranks.count()
        self.config = asked.over(saved)
        self.forks = self.config.processes - ranks.count()
        self.device = choose_device(self.config.device, self.config.processes)
        if self.forks:
            if self.forks >= MAX_FORKS:
                raise InputError(f"--processes is at most {MAX_FORKS}: use torchrun for more")
            torch.set_num_threads(1)
        self.step = self._first_step = self.resumed.step if self.resumed else 0
        if self.step > self.config.steps:
            raise InputError(f"{self.folder} is already at step {self.step}, past --steps {self.config.steps}")

    @property
    def init(self) -> Path | None:
        """The checkpoint to take the first weights from. A resumed run has its own."""
        return None if self.resumed else self.config.init

    def start(self, drives: Selection, base: Path | None = None) -> PolicyConfig:
        """Settle the architecture, open the feed, and begin the record. `base` stands for `init` if there is none."""
        config, first = self.config, None if self.resumed else self.config.init or base
        init = read_info(first) if first else None
        self._architecture = architecture = self._settle_architecture(self.resumed or init)
        self.feed = Feed(config, drives, (architecture.narrow, architecture.wide), self.step)
        self.resources.callback(self.feed.close)
        self._begin_record(init)
        torch.manual_seed(config.seed)
        sources = [f"{sum(map(len, drives.train.values()))} frames of {len(drives.train)} drives"] * bool(drives.train)
        sources += [f"{len(generated_sources(config))} generated sources"] * bool(generated_sources(config))
        print(
            f"{self.stage}, {architecture.name} preset, steps {self.step} to {config.steps}: "
            f"{' and '.join(sources)}, and {len(drives.held_out)} held out",
            flush=True,
        )
        return architecture

    def building(self) -> AbstractContextManager[None]:
        """Build the model inside this. A resumed run's can then take no more memory than its saved weights justify."""
        return building_from(self.folder / RESUME_NAME, self.saved["model"]) if self.resumed else nullcontext()

    def restore(self, model: nn.Module, part: str = "model") -> None:
        try:
            model.load_state_dict(self.saved[part])
        except RuntimeError as error:
            raise InputError(f"the weights in {self.folder / RESUME_NAME} do not fit their own config") from error

    def save(
        self, weights: Mapping[str, Tensor], state: Mapping[str, Mapping[str, Tensor]], metrics: dict[str, float]
    ) -> None:
        runs = list(self._provenance["runs"])
        if self.step > self._first_step or not runs:
            runs.append(self._record | {"from_step": self._first_step, "to_step": self.step})
        info = CheckpointInfo(
            stage=self.stage,
            preset=self._architecture.name,
            config=self._architecture,
            step=self.step,
            provenance=each_ancestor_once(self._provenance | {"runs": runs}),
            parents=self._parents,
            metrics=metrics,
            real_driving=merged([*self._real_driving, *self.supervision.records()]),
            **self.parts,
        )
        flat = {f"{part}:{name}": tensor for part, tensors in state.items() for name, tensor in tensors.items()}
        write_checkpoint(self.folder / RESUME_NAME, info, flat)
        write_checkpoint(self.weights_path, info, weights)

    def _read_state(self) -> tuple[CheckpointInfo | None, dict[str, dict[str, Tensor]]]:
        if (resume := self.folder / RESUME_NAME).exists():
            info, tensors = read_checkpoint(resume)
            if info.stage != self.stage:
                raise InputError(f"{self.folder} holds a run of the {info.stage} stage: choose another --out")
            if "model" not in (saved := _by_part(tensors)) or not info.provenance.get("runs"):
                raise InputError(f"{resume} holds only weights: start from it with --init")
            return info, saved
        if not self.weights_path.exists():
            return None, {}
        if self._node_key is None or node_key_of(read_info(self.weights_path)) != self._node_key:
            raise InputError(
                f"{self.weights_path} exists and cannot be resumed: choose another --out, with --init to use it"
            )
        print(f"going on from {self.weights_path} with a new optimiser, since {RESUME_NAME} is not there", flush=True)
        info, tensors = read_checkpoint(self.weights_path)
        return info, {"model": tensors}

    def _settle_architecture(self, source: CheckpointInfo | None) -> PolicyConfig:
        named = getattr(self.config, "preset", None)
        start = source.config if source else preset(named or DEFAULT_PRESET)
        if named not in (None, start.name):
            raise InputError(f"--preset is {named}, but the weights to start from are of the {start.name} preset")
        architecture = self.config.architecture(start)
        if self.resumed and architecture != start:
            raise InputError(f"the architecture is fixed once a run has begun, and {self.folder} has another")
        return architecture

    def _begin_record(self, init: CheckpointInfo | None) -> None:
        config, start = self.config, self.resumed or init
        self._provenance = self.resumed.provenance if self.resumed else {"runs": []}
        if init:
            self._provenance["init"] = init.as_ancestor()
        self._real_driving = start.real_driving if start and config.TRAINS_ACTION else ()
        unused = config.fields_with(Role.START) if self.resumed else ()
        used = {name: path for name, path in config.checkpoints().items() if name not in unused and path.is_file()}
        earlier = self.resumed.parents if self.resumed else {}
        self._parents = earlier | {name: checkpoint_hash(path) for name, path in used.items()}
        words = ["selfdrive-e2e", "train", self.stage, *config.flags(), "--threads", str(torch.get_num_threads())]
        parts = {_RECORDED_AS.get(name, name): path for name, path in used.items()}
        data = self.feed.describe() | {name: read_info(parts[name]).as_ancestor() for name in PARTS if name in parts}
        settings = config.settings()
        common = {name: settings.pop(name) for name in (*StageConfig.model_fields, "preset") if name in settings}
        own = {name: value for name, value in settings.items() if value not in (None, {})}
        self._record = {
            "command": shlex.join(words),
            "settings": common,
            "data": data | ({"recipe": own} if own else {}),
            "versions": {"selfdrive-e2e": __version__, "torch": str(torch.__version__)},
            **({"node": self._node_key} if self._node_key else {}),
        }


def _by_part(tensors: Mapping[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    parts: dict[str, dict[str, Tensor]] = defaultdict(dict)
    for key, tensor in tensors.items():
        part, _, name = key.partition(":")
        parts[part][name] = tensor
    return dict(parts)


def saved_settings(info: CheckpointInfo) -> dict[str, Any]:
    """The format keeps those that every stage has under `settings`, and the stage's own under `data.recipe`."""
    match info.provenance["runs"]:
        case [*_, {"settings": dict() as settings, "data": {"recipe": dict() as own}}]:
            return settings | own
        case [*_, {"settings": dict() as settings}]:
            return dict(settings)
    raise InputError(f"{RESUME_NAME} has no record of its run's settings: start from its weights with --init")


_held_locks: set[int] = set()


def _drop_locks() -> None:
    """A forked worker can outlive a killed learner by a moment, and must not keep the next run out."""
    while _held_locks:
        os.close(_held_locks.pop())


os.register_at_fork(after_in_child=_drop_locks)


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Keep two trainings from overwriting each other. The lock dies with the process."""
    if ranks.rank():
        yield
        return
    new, lock_path = not folder.exists(), folder / ".lock"
    folder.mkdir(parents=True, exist_ok=True)
    lock = os.open(lock_path, os.O_WRONLY | os.O_CREAT, 0o666)
    _held_locks.add(lock)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"another training is writing to {folder}") from error
        remove_abandoned(folder)
        try:
            yield
        finally:
            if new and list(folder.iterdir()) == [lock_path]:  # the run was refused
                lock_path.unlink()
                folder.rmdir()
    finally:
        _held_locks.remove(lock)
        os.close(lock)
