from dataclasses import replace

import pytest
import torch

from selfdrive_e2e.trainer.data.context import HISTORY_STEPS, IMPULSE_SLOTS
from selfdrive_e2e.trainer.models.bases import LINE_DISTANCES_M
from selfdrive_e2e.trainer.models.longitudinal import _curvature
from selfdrive_e2e.trainer.models.temporal import TemporalPolicy
from selfdrive_e2e.trainer.presets import TINY


@pytest.fixture
def policy():
    torch.manual_seed(0)
    return TemporalPolicy(replace(TINY, pacing_width=16)).eval()


def predict(policy, count=8):
    features = torch.randn(count, HISTORY_STEPS, TINY.feature_size)
    car = torch.full((count, 1), 20.0), torch.zeros(count, 1), torch.full((count, 1, 2), 0.3)
    return policy(features, *car, torch.zeros(count, 1, IMPULSE_SLOTS, 2))


@torch.no_grad()
def test_with_no_lead_light_or_bend_nothing_in_the_picture_changes_the_acceleration(policy):
    heads = policy.scene_heads
    for layer in (heads.classes, heads.lines.knots, policy.pacing.hazards.out):
        layer.weight.zero_()
    policy.pacing.hazards.out.bias[3] = 50  # no light
    policy.pacing.hints[-1].weight.normal_()
    heads.classes.bias[4:7] = -50
    assert predict(policy)["acceleration"].std() < 1e-8
    heads.classes.bias[4:7] = 50
    assert predict(policy)["acceleration"].std() > 1e-4


def test_the_acceleration_does_not_train_the_readings(policy):
    predict(policy)["acceleration"].sum().backward()
    assert policy.pacing.decide[0].weight.grad.any()
    assert all(p.grad is None for p in (*policy.scene_heads.parameters(), *policy.pacing.hazards.parameters()))


def test_a_bend_is_read_apart_from_the_offset_and_the_heading():
    y_m = 0.7 + 0.03 * LINE_DISTANCES_M + LINE_DISTANCES_M**2 / 600
    assert _curvature(y_m, (11, 18, 23)).item() == pytest.approx(1 / 300, rel=1e-3)
