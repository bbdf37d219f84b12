import numpy as np
import pytest
import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.checkpoint import load_planner
from selfdrive_e2e.trainer.data.drive import find_drives, open_drive
from selfdrive_e2e.trainer.data.replay_buffer import ReplayBuffer
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.presets import SMALL, TINY
from selfdrive_e2e.trainer.sim.reprojection import ReprojectiveSimulator
from selfdrive_e2e.trainer.sim.rollouts import Roller, usable_stretches
from tests.trainer.drives import make_drive


@pytest.fixture(scope="module")
def drives(long_drives):
    return [open_drive(path) for path in find_drives(long_drives)]


@pytest.fixture(scope="module")
def rollouts(drives, planner):
    """Of a policy that always pulls to the right."""
    policy = Policy(TINY)
    with torch.no_grad():
        policy.temporal.action_head.out.bias[0] = 8.0
    return Roller(drives, ReprojectiveSimulator, load_planner(planner), policy).roll(np.random.default_rng(0), 32)


def test_the_policy_steers_and_the_teacher_answers_its_errors_mirrored_or_not(rollouts):
    assert rollouts["alive"][:, 0].all() and rollouts["alive"][:, -1].mean() < 0.3
    assert np.abs(rollouts["offset_m"][rollouts["alive"]]).max() < ReprojectiveSimulator.RANGE_M
    last = rollouts["alive"].sum(axis=1) - 1
    at_end = {name: values[np.arange(32), last] for name, values in rollouts.items()}
    lost = (last < 38) & np.isfinite(at_end["curvature"])
    assert lost.sum() > 10 and (at_end["offset_m"][lost] > 0).mean() > 0.8
    assert (at_end["curvature"][lost] < 0).mean() > 0.8


def test_the_buffer_is_bounded_and_gives_only_live_windows_in_order(rollouts):
    buffer, steps = ReplayBuffer(40), np.tile(np.arange(1.0, 40), (32, 1))
    for batch in range(4):
        numbered = {"features": steps[..., None] + 0 * rollouts["features"], "batch": 0 * steps + batch}
        buffer.add(rollouts | numbered | {"step": np.where(rollouts["alive"], steps, np.nan)})
    windows = buffer.sample(np.random.default_rng(0), 500)
    assert set(windows["batch"].ravel()) == {2, 3}
    expected = windows["step"][:, -1:] + np.arange(-9, 1)
    present = windows["features"][..., 0] != 0
    assert present[:, -1].all() and present[:, 0].any()
    np.testing.assert_array_equal(windows["features"][..., 0][present], expected[present])


def test_drives_that_cannot_be_simulated_are_refused_with_the_reason(drives, planner, tmp_path):
    with pytest.raises(InputError, match="with depth"):
        usable_stretches([make_drive(tmp_path / "short")])
    with pytest.raises(InputError, match="cameras of the small preset"):
        Roller(drives, ReprojectiveSimulator, load_planner(planner), Policy(SMALL))
