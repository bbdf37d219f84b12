from pathlib import Path

import numpy as np
import pytest
import torch

from selfdrive_e2e.drives.track import placed
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.sim.situation import CURVATURE, Situation, planned
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor, read_info
from selfdrive_e2e.trainer.teachers.plan_model import model_inputs
from selfdrive_e2e.trainer.teachers.recovery import distance_after_recovery
from selfdrive_e2e.trainer.teachers.storage import load_planner

RELEASED = Path(__file__).parents[3] / "checkpoints" / "small" / "planner.safetensors"


def arc(curvature, speed_mps, steps):
    along_m = speed_mps * 0.2 * steps
    turn = curvature * along_m
    return np.stack([np.sin(turn) / curvature, (1 - np.cos(turn)) / curvature, turn, speed_mps + 0 * turn], axis=-1)


def test_training_teaches_it_to_use_the_anchor(planner):
    metrics = read_info(planner).metrics
    assert metrics["plan_y_2s_m"] < metrics["unanchored_plan_y_2s_m"] / 2
    assert metrics["recovery_error_m"] < 0.3 and metrics["unanchored_recovery_error_m"] > 1


@pytest.mark.parametrize("anchor_s", [2.0, 2.4, 4.0])
def test_the_kept_teacher_brings_displaced_cars_back_and_is_lost_without_its_anchor(anchor_s):
    tracks = [arc(a / v**2, v, np.arange(80)) for a in (-1.5, 1e-6, 0.7) for v in (10, 20, 33)]
    anchored, lost = (distance_after_recovery(load_planner(RELEASED), tracks, anchor_s, flag) for flag in (True, False))
    assert len(anchored) == 9 and anchored.max() < 0.3 and lost.mean() > 0.8


def test_its_plan_follows_a_bend_wherever_in_the_plane_it_lies():
    origins = np.array([[0, 0, 0, 0], [500.0, -80, 2.5, 0]])[:, None]
    history, anchor = (placed(arc(1 / 200, 20, steps), origins) for steps in (np.arange(-5, 1), np.arange(12, 18)))
    plans = load_planner(RELEASED).plan(Situation(history, anchor, np.full(2, 2.4)))
    np.testing.assert_allclose(plans[0], plans[1], atol=1e-3)
    np.testing.assert_allclose(planned(plans, CURVATURE, np.array([0.3, 0.7])), 1 / 200, rtol=0.04)


def test_it_plans_on_the_device_that_holds_its_weights():
    """PyTorch's meta device stands for a GPU. It has no values, so the CPU's answer is put in their place."""
    situation = Situation(
        arc(0.01, 20, np.arange(-5, 1))[None], arc(0.01, 20, np.arange(12, 18))[None], np.full(1, 2.4)
    )
    on_cpu, elsewhere, devices = load_planner(RELEASED), load_planner(RELEASED).to("meta"), set()

    def answer(_, __, inputs, ___):
        devices.update(value.device.type for value in inputs.values())
        return on_cpu(**{name: torch.from_numpy(value) for name, value in model_inputs(situation).items()})

    elsewhere.register_forward_hook(answer, with_kwargs=True)
    assert elsewhere.plan(situation).shape == (1, 33, 6) and devices == {"meta"}


@pytest.mark.parametrize("load", [load_policy, load_extractor])
def test_it_is_not_mistaken_for_a_policy(load):
    with pytest.raises(InputError, match="Plan Model"):
        load(RELEASED)
