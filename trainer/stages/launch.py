"""From a request to a running stage: where its weights start, and which drives it sees."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from selfdrive_e2e.drives.drive import LOG_SHAPES, Drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.engine.loop import train
from selfdrive_e2e.trainer.engine.run import Run, claim_folder, validated
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.stages import ego, extractor, planner, temporal
from selfdrive_e2e.trainer.stages.features import extractor_checksum
from selfdrive_e2e.trainer.stages.request import Request, begin
from selfdrive_e2e.trainer.stages.seams import check_cameras, simulator_and_teacher
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor, load_feedforward_policy, read_info
from selfdrive_e2e.trainer.teachers.plan_model import PlanModel
from selfdrive_e2e.trainer.teachers.rails.cache import ValueCache
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.teacher import RailsTeacher
from selfdrive_e2e.trainer.teachers.storage import load_ego, load_planner

RecipeT = TypeVar("RecipeT", bound=temporal.Recipe)


def train_extractor(request: Request) -> int:
    """Write `extractor.safetensors`. Returns an exit status."""
    drives = request.drives()
    with claim_folder(request.out):
        weights_path = request.out / "extractor.safetensors"
        run = Run("extractor", weights_path, extractor.DEFAULTS, request.settings, request.device)
        config, init = begin(run, request, drives)
        model = load_extractor(request.init) if init and request.init else Extractor(config)
        probed = not run.resumed or any(name.startswith("probe.") for name in run.saved["model"])  # as it began
        return train(extractor.ExtractorStage(model, drives, run.settings, probed=probed), run)


def train_temporal(request: Request) -> int:
    """Write `policy.safetensors`. `init` is an extractor, or a policy to train further. Returns an exit status."""
    drives = request.drives()
    with claim_folder(request.out):
        run = Run("temporal", request.out / "policy.safetensors", temporal.DEFAULTS, request.settings, request.device)
        cache = request.cache or request.out / "features"
        recipe, values = _recipe_and_values(temporal.Recipe, run, request, drives, cache)
        policy = _starting_policy(run, request, drives, recipe.model_dump(exclude_none=True))
        return train(temporal.TemporalStage(policy, drives, run, cache, request.ray_address, values), run)


def train_ego(request: Request) -> int:
    """Write `ego.safetensors`. Returns an exit status."""
    drives = request.drives(ego.NEEDS)
    with claim_folder(request.out):
        run = Run("ego", request.out / "ego.safetensors", ego.DEFAULTS, request.settings, request.device)
        _, init = begin(run, request, drives)
        model = load_ego(request.init) if init and request.init else EgoModel()
        return train(ego.EgoStage(model, drives, run.settings), run)


def train_planner(request: Request) -> int:
    """Write `planner.safetensors`. Returns an exit status."""
    drives = request.drives(planner.NEEDS)
    with claim_folder(request.out):
        run = Run("planner", request.out / "planner.safetensors", planner.DEFAULTS, request.settings, request.device)
        config, init = begin(run, request, drives)
        model = load_planner(request.init) if init and request.init else PlanModel(config)
        return train(planner.PlannerStage(model, drives, run.settings), run)


def train_policy(request: Request) -> int:
    """Write `policy.safetensors`, trained on-policy from `init`. Returns an exit status."""
    from selfdrive_e2e.jobs.ray_connection import ray_connection
    from selfdrive_e2e.trainer.sim.simulator import as_simulator
    from selfdrive_e2e.trainer.sim.stretches import usable_drives

    if request.teacher is None:
        raise InputError("on-policy training needs a Plan Model, a world model or an ego model as --teacher")
    cache = request.cache or request.out / "features"
    simulator, teacher = simulator_and_teacher(request.simulator, request.teacher, cache.resolve())
    drives = request.drives()
    taught = with_world_log(drives.train) if isinstance(teacher, RailsTeacher) else drives.train
    simulated = [drive.path.resolve() for drive in usable_drives(taught.values(), as_simulator(simulator).NEEDS)]
    with claim_folder(request.out), ray_connection(request.ray_address, request.actors):
        from selfdrive_e2e.trainer.rollout.actor import Assignment
        from selfdrive_e2e.trainer.rollout.pool import ActorPool
        from selfdrive_e2e.trainer.stages import policy as on_policy

        run = Run("policy", request.out / "policy.safetensors", on_policy.DEFAULTS, request.settings, request.device)
        recipe, values = _recipe_and_values(on_policy.Recipe, run, request, drives, cache)
        policy = _starting_policy(run, request, drives, recipe.model_dump(exclude_none=True))
        check_cameras(policy.config, request.simulator, request.teacher)
        assignment = Assignment(simulated, simulator, teacher, policy, run.step)
        actors = ActorPool(assignment, request.actors, run.settings.seed)
        options = recipe.reuse, request.ray_address, values, recipe.recorded_share, request.simulator is None
        return train(on_policy.OnPolicyStage(policy, drives, run, cache, actors, *options), run)


def with_world_log(drives: Mapping[str, Drive]) -> dict[str, Drive]:
    logged = {key: drive for key, drive in drives.items() if LOG_SHAPES.keys() <= drive.arrays.keys()}
    if not logged:
        raise InputError("no drive has a world log: `selfdrive-e2e data generate --traffic` makes some")
    return logged


def _recipe_and_values(
    kind: type[RecipeT], run: Run, request: Request, drives: Selection, cache: Path
) -> tuple[RecipeT, ValueCache | None]:
    recipe = validated(kind, run.saved_recipe, request.recipe)
    if request.rails is None:
        if recipe.rails_grid:
            raise InputError("--rails-grid, given now or when the run began, needs an ego model as --rails")
        return recipe, None
    with_world_log(drives.train)
    grid = recipe.rails_grid or "speed"
    return recipe.model_copy(update={"rails_grid": grid}), ValueCache(cache, load_ego(request.rails), grid)


def _starting_policy(run: Run, request: Request, drives: Selection, recipe: Mapping[str, Any] | None = None) -> Policy:
    config, init = begin(run, request, drives, recipe=recipe, paced=request.rails is not None)
    policy = Policy(config)
    if run.resumed:
        run.restore(policy)
        if (given := request.extractor or request.init) and _differs(load_extractor(given), policy.extractor):
            raise InputError(f"{request.out} began from another extractor than {given}: choose a new --out")
        return policy
    if init is None or request.init is None:
        raise InputError(f"the {run.stage} stage starts from a trained extractor: give its checkpoint with --init")
    if init.stage == "student":
        raise InputError(
            f"{request.init} is a recurrent student; to train it further, resume its run with more --steps"
        )
    if init.stage == "extractor":
        if request.extractor:
            raise InputError("--extractor goes with a policy as --init")
        policy.extractor.load_state_dict(load_extractor(request.init).state_dict())
        policy.temporal.start_from(policy.extractor)
    else:
        # The start may lack a pacing head, which then stays new.
        policy.load_state_dict(policy.state_dict() | load_feedforward_policy(request.init).state_dict())
    if request.extractor:
        if read_info(request.extractor).preset != config.name:
            raise InputError(f"--extractor {request.extractor} is not of the {config.name} preset")
        policy.extractor.load_state_dict(load_extractor(request.extractor).state_dict())
    return policy


def _differs(first: Extractor, second: Extractor) -> bool:
    return extractor_checksum(first) != extractor_checksum(second)
