"""What a training command asks for, and how a run records it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import POSED, Needs, Selection, select_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.presets import preset
from selfdrive_e2e.trainer.storage.ancestry import PARTS
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, read_info

DEFAULT_PRESET = "small"
MAX_BOTTLENECK_BITS = 1_000_000  # as good as none


@dataclass(frozen=True)
class Request:
    """The flags of `selfdrive-e2e train`. `settings` holds fields of `run.Settings`, where None means not given."""

    out: Path
    data: Sequence[Path]
    val: Sequence[Path] = ()
    init: Path | None = None
    preset: str | None = None
    max_drives: int | None = None
    cache: Path | None = None
    device: str = "cpu"
    teacher: Path | None = None
    actors: int = 1
    ray_address: str | None = None
    bottleneck_bits: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    simulator: Path | None = None  # a world model; None reprojects
    tokenizer: Path | None = None
    unposed: Sequence[Path] = ()
    size: str | None = None
    lora_rank: int | None = None
    recipe: Mapping[str, Any] = field(default_factory=dict)  # like `settings`, for the stage's own flags
    extractor: Path | None = None  # in place of `init`'s
    fsdp: bool = False
    rails: Path | None = None  # an ego model, with which recorded frames get action values
    dinov2: str | None = None

    def drives(self, needs: Needs = POSED) -> Selection:
        return select_drives(self.data, self.val, self.max_drives, needs)


def begin(
    run: Run,
    request: Request,
    drives: Selection,
    base: Path | None = None,
    recipe: Mapping[str, Any] | None = None,
    paced: bool = False,
) -> tuple[PolicyConfig, CheckpointInfo | None]:
    """Settle the model's config and record the run. A resumed run takes nothing from `init`.

    `base` is a checkpoint that stands for `init` when there is none, and `recipe` holds the stage's own flags.
    With `paced`, a new run's policy gets a pacing head if it has none.
    """
    start = request.init or base
    init = read_info(start) if start and not run.resumed else None
    source = run.resumed or init
    config = source.config if source else preset(request.preset or DEFAULT_PRESET)
    if request.preset not in (None, config.name):
        raise InputError(f"--preset is {request.preset}, but the weights to start from are of the {config.name} preset")
    if (bits := request.bottleneck_bits) not in (None, config.bottleneck_bits):
        if run.resumed or bits is None or not 1 <= bits <= MAX_BOTTLENECK_BITS:
            raise InputError(f"--bottleneck-bits is from 1 to {MAX_BOTTLENECK_BITS}, and fixed once a run has begun")
        config = replace(config, bottleneck_bits=bits)
    if paced and not run.resumed and not config.pacing_width:
        config = replace(config, pacing_width=config.head_width // 2)
    data = drives.describe()
    for name in PARTS:
        if path := getattr(request, name):
            data[name] = read_info(path).as_ancestor()
    if recipe:
        data["recipe"] = recipe
    run.describe(config, _command(run, request, config, recipe or {}), data, init)
    torch.manual_seed(run.settings.seed)
    print(
        f"{run.stage}, {config.name} preset, steps {run.step} to {run.settings.steps}: "
        f"{data['train']['frames']} frames of {len(drives.train)} drives, and {len(drives.held_out)} held out",
        flush=True,
    )
    return config, init


def _command(run: Run, request: Request, config: PolicyConfig, recipe: Mapping[str, Any]) -> list[str]:
    """The command that repeats this run, with every setting spelled out and paths cut to their last name."""
    words = ["selfdrive-e2e", "train", run.stage]
    paths = {
        "data": request.data,
        "val": request.val,
        "unposed": request.unposed,
        **{
            name: [path]
            for name in ("init", "extractor", "teacher", "simulator", "tokenizer", "rails")
            if (path := getattr(request, name))
        },
        "out": [request.out],
    }
    for name, given in paths.items():
        words += [f"--{name}", *(path.absolute().name for path in given)] if given else []
    values = {
        "preset": None if run.stage in ("temporal", "policy", "student", "inverse-dynamics") else config.name,
        "size": request.size,
        "lora_rank": request.lora_rank,
        "max_drives": request.max_drives,
        "bottleneck_bits": request.bottleneck_bits,
        **run.settings.model_dump(),
        **recipe,
        "threads": torch.get_num_threads(),
    }
    if run.stage == "policy":
        values |= {"processes": None, "actors": request.actors}
    for name, value in values.items():
        words += [f"--{name.replace('_', '-')}", str(value)] if value is not None else []
    return words
