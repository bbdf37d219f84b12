"""Teachers, from their files."""

from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.storage.checkpoint import load_stage, read_checkpoint, restore
from selfdrive_e2e.trainer.teachers.plan_model import PlanModel
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel


def load_planner(path: Path | str) -> PlanModel:
    """The Plan Model, on the CPU, in evaluation mode."""
    info, tensors = read_checkpoint(path)
    if info.stage != "planner":
        raise InputError(f"{path} is of the {info.stage} stage; `selfdrive-e2e train planner` makes a Plan Model")
    return restore(path, PlanModel, info.config, tensors)


def load_ego(path: Path | str) -> EgoModel:
    """World on Rails' ego model."""
    return load_stage(path, "ego", EgoModel)
