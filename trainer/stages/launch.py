"""From a request to a running stage: where its weights start, which drives it sees, and what gets recorded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.checkpoint import (
    CheckpointInfo,
    load_ego,
    load_extractor,
    load_planner,
    load_policy,
    read_info,
)
from selfdrive_e2e.trainer.data.drive import LOG_SHAPES, Drive
from selfdrive_e2e.trainer.data.selection import Selection, select_drives
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.presets import preset
from selfdrive_e2e.trainer.rails.cache import ValueCache
from selfdrive_e2e.trainer.rails.ego import EgoModel
from selfdrive_e2e.trainer.stages import ego, extractor, planner, temporal
from selfdrive_e2e.trainer.stages.loop import train
from selfdrive_e2e.trainer.stages.run import Run, claim_folder, validated
from selfdrive_e2e.trainer.stages.seams import check_cameras, simulator_and_teacher
from selfdrive_e2e.trainer.teachers.plan_model import PlanModel
from selfdrive_e2e.trainer.teachers.rails import RailsTeacher

DEFAULT_PRESET = "small"
MAX_BOTTLENECK_BITS = 1_000_000  # as good as none

RecipeT = TypeVar("RecipeT", bound=temporal.Recipe)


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


def train_extractor(request: Request) -> int:
    """Write `extractor.safetensors`. Returns an exit status."""
    drives = select_drives(request.data, request.val, request.max_drives)
    with claim_folder(request.out):
        weights_path = request.out / "extractor.safetensors"
        run = Run("extractor", weights_path, extractor.DEFAULTS, request.settings, request.device)
        config, init = begin(run, request, drives)
        model = load_extractor(request.init) if init and request.init else Extractor(config)
        probed = not run.resumed or any(name.startswith("probe.") for name in run.saved["model"])  # as it began
        return train(extractor.ExtractorStage(model, drives, run.settings, probed=probed), run)


def train_temporal(request: Request) -> int:
    """Write `policy.safetensors`. `init` is an extractor, or a policy to train further. Returns an exit status."""
    drives = select_drives(request.data, request.val, request.max_drives)
    with claim_folder(request.out):
        run = Run("temporal", request.out / "policy.safetensors", temporal.DEFAULTS, request.settings, request.device)
        cache = request.cache or request.out / "features"
        recipe, values = _recipe_and_values(temporal.Recipe, run, request, drives, cache)
        policy = _starting_policy(run, request, drives, recipe.model_dump(exclude_none=True))
        return train(temporal.TemporalStage(policy, drives, run, cache, request.ray_address, values), run)


def train_ego(request: Request) -> int:
    """Write `ego.safetensors`. Returns an exit status."""
    drives = select_drives(request.data, request.val, request.max_drives)
    with claim_folder(request.out):
        run = Run("ego", request.out / "ego.safetensors", ego.DEFAULTS, request.settings, request.device)
        _, init = begin(run, request, drives)
        model = load_ego(request.init) if init and request.init else EgoModel()
        return train(ego.EgoStage(model, drives, run.settings), run)


def train_planner(request: Request) -> int:
    """Write `planner.safetensors`. Returns an exit status."""
    drives = select_drives(request.data, request.val, request.max_drives)
    with claim_folder(request.out):
        run = Run("planner", request.out / "planner.safetensors", planner.DEFAULTS, request.settings, request.device)
        config, init = begin(run, request, drives)
        model = load_planner(request.init) if init and request.init else PlanModel(config)
        return train(planner.PlannerStage(model, drives, run.settings), run)


def train_policy(request: Request) -> int:
    """Write `policy.safetensors`, trained on-policy from `init`. Returns an exit status."""
    from selfdrive_e2e.trainer.cluster.connection import ray_connection
    from selfdrive_e2e.trainer.sim.generator import as_simulator
    from selfdrive_e2e.trainer.sim.rollouts import usable_drives

    if request.teacher is None:
        raise InputError("on-policy training needs a Plan Model, a world model or an ego model as --teacher")
    cache = request.cache or request.out / "features"
    simulator, teacher = simulator_and_teacher(request.simulator, request.teacher, cache.resolve())
    drives = select_drives(request.data, request.val, request.max_drives)
    taught = with_world_log(drives.train) if isinstance(teacher, RailsTeacher) else drives.train
    simulated = [drive.path.resolve() for drive in usable_drives(taught.values(), as_simulator(simulator).NEEDS)]
    with claim_folder(request.out), ray_connection(request.ray_address, request.actors):
        from selfdrive_e2e.trainer.cluster.actor import Assignment
        from selfdrive_e2e.trainer.cluster.pool import ActorPool
        from selfdrive_e2e.trainer.stages import on_policy

        run = Run("policy", request.out / "policy.safetensors", on_policy.DEFAULTS, request.settings, request.device)
        recipe, values = _recipe_and_values(on_policy.Recipe, run, request, drives, cache)
        policy = _starting_policy(run, request, drives, recipe.model_dump(exclude_none=True))
        check_cameras(policy.config, request.simulator, request.teacher)
        assignment = Assignment(simulated, simulator, teacher, policy, run.step)
        actors = ActorPool(assignment, request.actors, run.settings.seed)
        options = recipe.reuse, request.ray_address, values, recipe.recorded_share
        return train(on_policy.OnPolicyStage(policy, drives, run, cache, actors, *options), run)


def with_world_log(drives: Mapping[str, Drive]) -> dict[str, Drive]:
    logged = {key: drive for key, drive in drives.items() if LOG_SHAPES.keys() <= drive.arrays.keys()}
    if not logged:
        raise InputError("no drive has a world log: `selfdrive-e2e data generate --traffic` makes some")
    return logged


def _recipe_and_values(
    kind: type[RecipeT], run: Run, request: Request, drives: Selection, cache: Path
) -> tuple[RecipeT, ValueCache | None]:
    saved = run.resumed.provenance["runs"][-1]["data"].get("recipe", {}) if run.resumed else {}
    recipe = validated(kind, saved, request.recipe)
    if request.rails is None:
        if recipe.rails_grid:
            raise InputError("--rails-grid, given now or when the run began, needs an ego model as --rails")
        return recipe, None
    with_world_log(drives.train)
    grid = recipe.rails_grid or "speed"
    return recipe.model_copy(update={"rails_grid": grid}), ValueCache(cache, load_ego(request.rails), grid)


def _starting_policy(run: Run, request: Request, drives: Selection, recipe: Mapping[str, Any] | None = None) -> Policy:
    config, init = begin(run, request, drives, recipe=recipe)
    policy = Policy(config)
    if run.resumed:
        run.restore(policy)
        if (given := request.extractor or request.init) and _differs(load_extractor(given), policy.extractor):
            raise InputError(f"{request.out} began from another extractor than {given}: choose a new --out")
        return policy
    if init is None or request.init is None:
        raise InputError(f"the {run.stage} stage starts from a trained extractor: give its checkpoint with --init")
    if init.stage == "student":
        raise InputError(f"{request.init} is a recurrent student: `selfdrive-e2e train student` trains it further")
    if init.stage == "extractor":
        if request.extractor:
            raise InputError("--extractor goes with a policy as --init")
        policy.extractor.load_state_dict(load_extractor(request.init).state_dict())
        policy.temporal.start_from(policy.extractor)
    else:
        policy.load_state_dict(load_policy(request.init).state_dict())
    if request.extractor:
        if read_info(request.extractor).preset != config.name:
            raise InputError(f"--extractor {request.extractor} is not of the {config.name} preset")
        policy.extractor.load_state_dict(load_extractor(request.extractor).state_dict())
    return policy


def begin(
    run: Run, request: Request, drives: Selection, base: Path | None = None, recipe: Mapping[str, Any] | None = None
) -> tuple[PolicyConfig, CheckpointInfo | None]:
    """Settle the model's config and record the run. A resumed run takes nothing from `init`.

    `base` is a checkpoint that stands for `init` when there is none, and `recipe` holds the stage's own flags.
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
    data = drives.describe()
    for name, path in (
        ("teacher", request.teacher),
        ("simulator", request.simulator),
        ("extractor", request.extractor),
        ("rails", request.rails),
    ):
        if path:
            data[name] = read_info(path).model_dump(mode="json", exclude={"config"})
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


def _differs(first: Extractor, second: Extractor) -> bool:
    return temporal.extractor_checksum(first) != temporal.extractor_checksum(second)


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
