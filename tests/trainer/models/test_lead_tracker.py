from dataclasses import replace

import torch

from selfdrive_e2e.trainer.models.bases import PLAN_TIMES_S
from selfdrive_e2e.trainer.models.lead_losses import TRACKER_WEIGHTS, tracker_loss
from selfdrive_e2e.trainer.models.lead_tracker import LeadTracker
from selfdrive_e2e.trainer.models.plan_pacing import PlanPacing
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.quantisation import LEVELS, rounding_inputs
from selfdrive_e2e.trainer.presets import TINY
from tests.trainer.models.examples import disturbed, frames


def approaches(count):
    """The only feature is the logarithm of the range, over 2 s in which the lead's acceleration is steady."""
    range_m, closing_mps, accel_mps2 = 20 + 15 * torch.rand(count, 1), 2 * torch.randn(count, 1), torch.randn(count, 1)
    time_s, speed_mps = 0.2 * torch.arange(-9, 1), torch.full((count, 1), 17.0)
    ranges_m = range_m - closing_mps * time_s + 1.5 * accel_mps2 * time_s**2 / 2
    state = torch.cat([range_m, 0 * range_m, speed_mps - closing_mps, 1.5 * accel_mps2], dim=1)
    labels = {"leads": state[:, None, None].expand(-1, 3, 6, -1), "lead_probs": torch.ones(count, 3)}
    labels |= {"speed_mps": speed_mps[:, 0], "translation_mps": speed_mps.expand(-1, 3)}
    return 3 * (ranges_m.clamp(min=3) / 25).log()[..., None], speed_mps, labels


def test_speed_and_acceleration_are_learned_from_ranges_alone():
    torch.manual_seed(0)
    tracker = LeadTracker(1, 16)
    optimiser = torch.optim.Adam(tracker.parameters(), 0.01, fused=True)
    for step in range(300):
        features, speed_mps, labels = approaches(64)
        outputs = tracker(features, torch.ones(64, 10, dtype=torch.bool), features[:, -1:], speed_mps)
        found = {name: values[:, 0] for name, values in outputs.items()}
        metrics = tracker_loss(found, labels, TRACKER_WEIGHTS)
        optimiser.zero_grad(), metrics["tracker"].backward(), optimiser.step()
        optimiser.param_groups[0]["lr"] = 0.01 * (1 - step / 300)
    assert metrics["lead_speed_mps"] < 0.5  # of 1.6 by guessing
    assert metrics["lead_accel_mps2"] < 0.6  # of 1.2
    assert metrics["lead_braking_reported_share"] > 0.6


def test_the_plan_starts_as_the_action_does_and_never_reverses():
    plan = torch.randn(2, 33, 15)
    plan[..., 6] = 0.0
    paced = PlanPacing()(plan, torch.tensor([[-2.0], [-3.0]]), torch.tensor([[20.0], [2.0]]))
    soon = PLAN_TIMES_S <= 1
    time_s = PLAN_TIMES_S[soon]
    expected = torch.stack([20 * time_s - time_s**2, 20 - 2 * time_s, -2 + 0 * time_s], dim=1)
    torch.testing.assert_close(paced[0, soon][:, [0, 3, 6]], expected)
    assert paced[0, -1, 6].abs() < 0.05
    assert paced[1, -1, 3] == 0 and (paced[1, :, 0].diff() >= 0).all() and abs(paced[1, -1, 0] - 2 / 3) < 0.02
    others = [index for index in range(15) if index not in (0, 3, 6)]
    assert torch.equal(paced[..., others], plan[..., others])


def test_only_a_policy_with_a_focus_says_why_it_brakes():
    def outputs(config):
        car = torch.zeros(1, 40, 2), torch.full((1, 1), 15.0), torch.zeros(1, 1), torch.full((1, 2), 0.3)
        return disturbed(Policy(config))(*frames(1), torch.randn(1, 9, config.feature_size), *car)

    second, first = (outputs(replace(TINY, pacing_width=16, focus_channels=channels)) for channels in (16, 0))
    added = {name: tuple(second[name].shape) for name in second.keys() - first.keys()}
    assert added == {"visibility": (1, 2), "light_probs": (1, 4), "stop_line_m": (1, 1), "stop_line_m_std": (1, 1)}
    torch.testing.assert_close(second["plan_acceleration"][:, 0, :1], second["acceleration"])
    assert second["plan_velocity"][0, 0, 0] == 15


def test_rounding_leaves_eight_bits_passes_gradients_and_ends_with_its_block():
    identity, x = torch.nn.Conv2d(1, 1, 1, bias=False), torch.randn(1, 1, 64, 64, requires_grad=True)
    torch.nn.init.ones_(identity.weight)
    with rounding_inputs(identity):
        rounded = identity(x)
    rounded.sum().backward()
    assert LEVELS / 2 < len(rounded.round(decimals=4).unique()) < 2 * LEVELS and (rounded - x).abs().max() < 0.03
    assert (x.grad == 1).all() and torch.equal(identity(x), x)
