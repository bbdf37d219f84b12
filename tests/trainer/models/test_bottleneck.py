import pytest
import torch

from selfdrive_e2e.trainer.models.bottleneck import GaussianChannel, normalise_power
from selfdrive_e2e.trainer.presets import PAPER, SMALL


@pytest.mark.parametrize(("size", "bits"), [(SMALL.feature_size, 700), (PAPER.feature_size, 700), (128, 64)])
@pytest.mark.parametrize("loudness", [0.01, 1000.0])
def test_measured_capacity_is_the_configured_one_however_loud_the_input(size, bits, loudness):
    sent = normalise_power(loudness * torch.randn(2000, size))
    noise = GaussianChannel(size, bits)(sent) - sent
    capacity = size / 2 * torch.log2(1 + sent.square().mean() / noise.square().mean())
    assert float(capacity) == pytest.approx(bits, abs=2)


def test_there_is_no_noise_outside_training():
    features = torch.randn(4, 16)
    assert torch.equal(GaussianChannel(16, 10).eval()(features), features)


@pytest.mark.parametrize("bits", [0, -1, float("nan")])
def test_a_channel_without_capacity_is_refused(bits):
    with pytest.raises(ValueError, match="positive capacity"):
        GaussianChannel(16, bits)
