import math

import pytest
import torch
from torch.nn import functional as F

from selfdrive_e2e.trainer.models.likelihood import binary_loss, class_loss, laplace_loss, mhp_loss, surface_loss
from selfdrive_e2e.trainer.models.policy import likeliest


def minimise(loss, parameters, steps=400):
    optimiser = torch.optim.Adam(parameters, 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()


def test_the_laplace_fit_is_the_maximum_likelihood_one():
    samples = 3 * torch.empty(4000).exponential_()  # skewed, so that mean and median differ
    location, log_scale = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    minimise(lambda: laplace_loss(location, log_scale.exp(), torch.tensor(5.0), samples), [location, log_scale])
    assert location.item() == pytest.approx(samples.median().item(), rel=0.02)
    assert log_scale.exp().item() == pytest.approx((samples - samples.median()).abs().mean().item(), rel=0.02)


def test_a_hundredfold_scale_costs_a_sample_only_a_tenfold_pull():
    location = torch.zeros(2, requires_grad=True)
    laplace_loss(location, torch.tensor([0.05, 5.0]), torch.ones(2), torch.ones(2)).backward()
    assert (location.grad[0] / location.grad[1]).item() == pytest.approx(10)


def test_hypotheses_find_both_ways_round_a_fork_and_their_odds():
    label = torch.zeros(40, 33, 15)
    label[:30, :, 1], label[30:, :, 1] = 2.0, -2.0
    plans = torch.zeros(5, 33, 15)
    plans[:, :, 1] = torch.linspace(-0.5, 0.5, 5)[:, None]
    logits, scales = torch.zeros(5, requires_grad=True), torch.ones(40, 5, 33, 15)
    plans.requires_grad_()
    minimise(
        lambda: sum(mhp_loss(plans.expand(40, -1, -1, -1), scales, logits.expand(40, -1), torch.ones(33, 15), label)),
        [plans, logits],
        200,
    )
    torch.testing.assert_close(logits.softmax(0), torch.tensor([0.25, 0, 0, 0, 0.75]), atol=0.02, rtol=0)
    torch.testing.assert_close(likeliest(plans, logits), label[0], atol=0.05, rtol=0)
    torch.testing.assert_close(plans[0], label[-1], atol=0.05, rtol=0)


def test_unknown_plan_points_do_not_choose_the_winner():
    plans = torch.full((1, 5, 33, 15), 1.0)
    plans[0, 3, :10], plans[0, 3, 10:] = 0.1, 1000.0
    label = torch.zeros(1, 33, 15)
    label[:, 10:] = math.nan
    plans.requires_grad_()
    mhp_loss(plans, torch.ones_like(plans), torch.zeros(1, 5), torch.ones(33, 15), label)[0].backward()
    assert plans.grad[0].abs().sum((1, 2)).nonzero().flatten().tolist() == [3]
    assert not plans.grad[0, 3, 10:].any()


def test_class_losses_match_torchs_on_the_known_labels():
    logits, label = torch.randn(6, 3), torch.tensor([0, 2, 1, 1, math.nan, math.nan])
    torch.testing.assert_close(
        class_loss(logits, label), F.cross_entropy(logits[:4], label[:4].long(), reduction="sum") / 6
    )
    expected = F.binary_cross_entropy(logits[:4, 0].sigmoid(), label[:4] / 2, reduction="sum") / 6
    torch.testing.assert_close(binary_loss(logits[:, 0], label / 2), expected)


def test_surface_loss_is_cross_entropy_at_the_labels_resolution():
    logits, weight = torch.randn(3, 2, 8, 4, 6), torch.rand(8)
    label = torch.randint(0, 8, (3, 2, 8, 12), dtype=torch.uint8)
    label[:, :, :3] = 255
    enlarged = F.interpolate(logits.flatten(0, 1), scale_factor=2)
    expected = F.cross_entropy(enlarged, label.flatten(0, 1).long(), weight, ignore_index=255, reduction="none").mean()
    torch.testing.assert_close(surface_loss(logits, label, weight), expected)
