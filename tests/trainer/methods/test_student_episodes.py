import numpy as np
import pytest
import torch

from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.methods.latent_distillation import student_episodes
from selfdrive_e2e.trainer.methods.latent_distillation.agent import VIEW_SHAPE, Agent
from selfdrive_e2e.trainer.methods.latent_distillation.experience import SEQUENCE_STEPS, Experience
from selfdrive_e2e.trainer.methods.latent_distillation.student import Student
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.rollout.rollout import Roads


def test_a_student_that_steers_right_sees_its_lane_go_left_and_loses_reward(long_drives):
    torch.manual_seed(0)
    student, drives = Student(TINY).eval(), [open_drive(path) for path in find_drives(long_drives)]
    student.agent.actor[-1].bias.data[:] = torch.tensor([1.0, 0, -9, -9])
    roads = Roads(drives, ReprojectiveSimulator, student.extractor, torch.device("cpu"))
    driven, usable = student_episodes.drive(student.agent, roads, np.random.default_rng(0), 8)
    cars = np.flatnonzero(usable > 5)
    last = {name: values[cars, usable[cars] - 1] for name, values in driven.items()}
    nearest_row = last["privileged"][:, : VIEW_SHAPE[2]].astype(np.float32)
    assert len(cars) > 4 and usable.max() < driven["reward"].shape[1]  # in the mirrored worlds too
    assert (last["action"][:, 0] > 0.4).all() and np.mean(nearest_row.argmax(axis=1) < 10) > 0.8
    assert last["reward"].mean() < driven["reward"][cars, 0].mean() - 0.2


def test_only_usable_steps_are_learned_from_and_none_at_all_is_an_error():
    steps, rng = {"step": np.tile(np.arange(30), (3, 1))}, np.random.default_rng(0)
    drawn = Experience(Agent(TINY), 9).sample(rng, 99, lambda _: (steps, np.array([3, 14, 13])))["step"]
    assert drawn.shape == (99, SEQUENCE_STEPS) and set(drawn[:, -1]) == {11, 12, 13}
    with pytest.raises(InputError, match="no car stays"):
        Experience(Agent(TINY), 9).sample(rng, 1, lambda _: (steps, np.array([3, 0, 11])))
