import dataclasses

import numpy as np
import pytest

from selfdrive_e2e.drives.i420 import planes_of
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.drives.track import Start, clips_of
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.rollout.worker import RolloutWorker
from selfdrive_e2e.trainer.teachers.storage import load_planner
from selfdrive_e2e.trainer.world_model.simulator import WorldSimulator


def test_any_simulator_rolls_out_with_any_teacher_and_each_has_its_own_effect(model, drives, planner, tmp_path):
    dreamer, policy = WorldSimulator(model, tmp_path), Policy(TINY)
    rollouts = [
        [
            RolloutWorker(drives[:1], simulator, teacher, policy).roll(np.random.default_rng(0), 3)
            for teacher in (load_planner(planner), dreamer)
        ]
        for simulator in (ReprojectiveSimulator, dreamer)
    ]
    for by_planner, by_dreamer in rollouts:
        np.testing.assert_array_equal(by_planner["features"], by_dreamer["features"])
        assert np.isfinite(by_planner["features"]).all() and by_planner["alive"][:, 0].all()
        np.testing.assert_array_equal(np.isfinite(by_planner["curvature"]), np.isfinite(by_dreamer["curvature"]))
        assert np.nanmax(np.abs(by_planner["curvature"] - by_dreamer["curvature"])) > 1e-5
    assert not np.array_equal(rollouts[0][0]["features"], rollouts[1][0]["features"])


@pytest.mark.parametrize("damage", [b"", b"not an array", None])
def test_a_damaged_cache_of_latents_is_made_again(model, drives, planner, tmp_path, damage):
    def features():
        worker = RolloutWorker(drives[:1], WorldSimulator(model, tmp_path), load_planner(planner), Policy(TINY))
        return worker.roll(np.random.default_rng(0), 1)["features"]

    features()
    (path,) = tmp_path.rglob("*.npy")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2] if damage is None else damage)
    features()
    assert path.read_bytes() == whole


def test_a_dream_is_black_beyond_the_sensor_that_recorded_it(model, drives, tmp_path):
    narrow = np.array(drives[0].arrays["narrow"])
    narrow[:, : TINY.narrow.height, 40:] = 0
    drive = dataclasses.replace(drives[0], arrays={**drives[0].arrays, "narrow": narrow})
    clip = next(clips_of(drive))
    views = WorldSimulator(model, tmp_path).begin([Start(drive, clip, 0)], np.random.default_rng(0))
    luma, u, v = planes_of(views.render(0, clip.track[:1], np.ones(1, bool))[0, 0])
    assert not luma[:, 40:].any() and (u[:, 20:] == 128).all() and (v[:, 20:] == 128).all()
    assert luma[:, 39].any() and (u[:, :20] != 128).any()
