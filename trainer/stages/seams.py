"""From the files that `train policy` is given to its simulator and its teacher."""

from functools import cache
from pathlib import Path

from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.sim.simulator import GeneratorFactory, Simulator
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from selfdrive_e2e.trainer.teachers.rails.teacher import RailsTeacher
from selfdrive_e2e.trainer.teachers.storage import load_ego, load_planner
from selfdrive_e2e.trainer.teachers.teacher import SeeingTeacher, Teacher
from selfdrive_e2e.trainer.world_model.simulator import WorldSimulator
from selfdrive_e2e.trainer.world_model.storage import load_world_model


def simulator_and_teacher(
    simulator: Path | None, teacher: Path, latents: Path
) -> tuple[GeneratorFactory | Simulator, Teacher | SeeingTeacher]:
    """No `simulator` means reprojection. A world model that has both parts is loaded once."""

    @cache
    def dreamer(path: Path) -> WorldSimulator:
        return WorldSimulator(load_world_model(path), latents)

    pictures, info = dreamer(simulator) if simulator else ReprojectiveSimulator, read_info(teacher)
    if info.stage == "ego":
        return pictures, RailsTeacher(load_ego(teacher))
    return pictures, dreamer(teacher) if info.world else load_planner(teacher)


def check_cameras(policy: PolicyConfig, *checkpoints: Path | None) -> None:
    for path in filter(None, checkpoints):
        info = read_info(path)
        if info.world and (info.config.narrow, info.config.wide) != (policy.narrow, policy.wide):
            raise InputError(
                f"{path} dreams for the {info.preset} preset, and the policy is of the {policy.name} preset"
            )
