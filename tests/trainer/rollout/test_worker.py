import numpy as np
import pytest
import torch

from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.presets import SMALL, TINY
from selfdrive_e2e.trainer.rollout.replay_buffer import ReplayBuffer
from selfdrive_e2e.trainer.rollout.worker import RolloutWorker
from selfdrive_e2e.trainer.sim.stretches import usable_stretches
from selfdrive_e2e.trainer.teachers.storage import load_planner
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
    return RolloutWorker(drives, ReprojectiveSimulator, load_planner(planner), policy).roll(
        np.random.default_rng(0), 32
    )


def test_the_policy_steers_the_car_until_it_leaves_the_simulators_range(rollouts):
    assert rollouts["alive"][:, 0].all() and rollouts["alive"][:, -1].mean() < 0.3
    assert np.abs(rollouts["offset_m"][rollouts["alive"]]).max() < ReprojectiveSimulator.RANGE_M
    astray = rollouts["alive"] & (np.abs(rollouts["offset_m"]) > 1) & np.isfinite(rollouts["curvature"])
    assert astray.sum() > 50 and (rollouts["offset_m"][astray] > 0).mean() > 0.8


def test_labels_lead_back_to_the_recorded_path_in_the_policys_own_mirror(drives, planner):
    worker = RolloutWorker(drives, ReprojectiveSimulator, load_planner(planner), Policy(TINY))
    rollouts = worker.roll(np.random.default_rng(1), 48)
    offsets_m, lateral_mps2 = rollouts["offset_m"][:, 0], (rollouts["curvature"] * rollouts["speed_mps"] ** 2)[:, 0]
    recovery_mps2 = lateral_mps2 - rollouts["plan"][:, 0, 0, 7]  # less what the bend already takes
    known = np.isfinite(recovery_mps2) & (rollouts["lane_change"][:, 0, 0] == 0)  # that would drown the recovery
    assert np.corrcoef(offsets_m[known], recovery_mps2[known])[0, 1] < -0.5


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
        RolloutWorker(drives, ReprojectiveSimulator, load_planner(planner), Policy(SMALL))
