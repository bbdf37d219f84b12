from dataclasses import replace

import pytest
import torch

from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.hazard_probe import HazardProbe
from selfdrive_e2e.trainer.models.losses import temporal_loss
from selfdrive_e2e.trainer.models.temporal import TemporalPolicy
from selfdrive_e2e.trainer.presets import TINY
from tests.trainer.models.examples import disturbed, frames, sequence


@pytest.fixture
def policy():
    return disturbed(TemporalPolicy(TINY))


def at(outputs, steps):
    return {name: outputs[name][:, steps] for name in ("curvature", "acceleration", "lane_lines", "plan")}


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_the_future_changes_nothing_and_the_past_does(policy):
    inputs, other = sequence(2), sequence(2)
    before = policy(**inputs)
    after = policy(**{name: torch.cat([inputs[name][:, :6], other[name][:, 6:]], dim=1) for name in inputs})
    assert_same(at(after, slice(6)), at(before, slice(6)))
    inputs["features"][:, 0] *= -1
    assert not torch.equal(policy(**inputs)["acceleration"][:, 9], before["acceleration"][:, 9])


@pytest.mark.parametrize("absent", [1, 5, 9])
def test_absent_rows_equal_a_shorter_history(policy, absent):
    inputs = sequence(2)
    short = policy(**{name: value[:, absent:] for name, value in inputs.items()})
    inputs["features"][:, :absent] = 0
    assert_same(at(policy(**inputs), slice(absent, None)), at(short, slice(None)))


def test_training_noise_does_not_make_absent_rows_present(policy):
    inputs = sequence(1)
    inputs["features"][:, :3] = 0
    first, second = policy.train()(**inputs), policy(**inputs)
    assert first["present"][0].tolist() == [False] * 3 + [True] * 7
    assert not torch.equal(first["curvature"], second["curvature"])


def test_the_cars_single_query_equals_the_last_position_in_training(policy):
    inputs = sequence(2)
    single = policy(**{name: value if name == "features" else value[:, -1:] for name, value in inputs.items()})
    assert_same(at(single, -1), at(policy(**inputs), -1))


@pytest.mark.parametrize("name", ["speed_mps", "left_hand_traffic", "action_delay_s", "lane_change_impulses"])
def test_every_conditioning_input_reaches_the_action(policy, name):
    inputs = sequence(2)
    changed = policy(**inputs | {name: inputs[name] + 1})
    assert not torch.allclose(changed["acceleration"], policy(**inputs)["acceleration"])


def test_lane_lines_never_steer(policy):
    outputs = policy(**sequence(2))
    (outputs["curvature"].sum() + outputs["acceleration"].sum()).backward()
    assert all(parameter.grad is None for parameter in policy.scene_heads.parameters())
    assert policy.embed.weight.grad.abs().sum() > 0


def test_curvature_is_bounded_at_a_standstill(policy):
    inputs = sequence(1)
    outputs = policy(**inputs | {"speed_mps": torch.zeros(1, 10)})
    assert outputs["curvature"].isfinite().all()
    assert outputs["curvature"].abs().max() < 0.2


def test_training_starts_from_the_extractors_own_lanes():
    extractor, policy = disturbed(Extractor(TINY)), TemporalPolicy(TINY).eval()
    policy.start_from(extractor)
    seen = extractor(*frames(10))
    outputs = policy(**sequence(1) | {"features": seen["features"][None]})
    assert_same(outputs["lane_lines"][0], seen["lane_lines"])


def test_training_starts_from_the_lights_and_ranges_that_the_extractors_probe_reads():
    config = replace(TINY, pacing_width=TINY.head_width // 2)
    probe, policy, inputs = disturbed(HazardProbe(config)), disturbed(TemporalPolicy(config)), sequence(1)
    policy.start_from(Extractor(config), probe)
    for name, value in probe(inputs["features"]).items():
        assert_same(policy(**inputs)[name], value)


def test_a_history_longer_than_the_cars_is_refused(policy):
    with pytest.raises(ValueError, match="at most 10"):
        policy(**sequence(1, steps=11))


def test_it_learns_an_action_that_needs_the_previous_feature():
    policy = TemporalPolicy(TINY)
    optimiser = torch.optim.Adam(policy.parameters(), 5e-3)
    for _ in range(250):
        inputs = sequence(16, steps=5)
        change = inputs["features"][..., 0].diff(prepend=torch.full((16, 1), torch.nan))
        loss, metrics = temporal_loss(policy(**inputs), {"acceleration": change})
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert metrics["acceleration_mps2"] < 0.45  # the newest feature alone scores 0.8
