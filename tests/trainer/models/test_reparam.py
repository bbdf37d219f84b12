import pytest
import torch
from torch import nn

from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.reparam import ChangeConv, RepConv, fuse
from selfdrive_e2e.trainer.presets import PRESETS
from tests.trainer.models.examples import disturbed, frames


@pytest.mark.parametrize("kernels", [(1,), (1, 1), (3, 1), (3, 7)])
@pytest.mark.parametrize("groups", [1, 2, 8])
@pytest.mark.parametrize(("stride", "skip"), [(1, False), (1, True), (2, False)])
def test_one_convolution_equals_its_branches(kernels, groups, stride, skip):
    branches = disturbed(RepConv(8, 8, kernels, stride, groups, skip)).double()
    x = torch.randn(2, 8, 9, 12, dtype=torch.float64)
    torch.testing.assert_close(branches.fused()(x), branches(x))


@pytest.mark.parametrize("kernels", [(3,), (3, 1)])
def test_a_change_convolution_fuses_and_starts_on_the_present_or_on_motion(kernels):
    now, past = torch.randn(2, 2, 6, 9, 12, dtype=torch.float64)
    moving, still = torch.cat([now, past], 1), torch.cat([now, now], 1)
    fresh = ChangeConv(12, 16, kernels, stride=2).double().eval()
    assert fresh(still)[:, :4].abs().max() < 1e-12 < fresh(moving)[:, :4].abs().min()
    torch.testing.assert_close(fresh(moving)[:, 4:], fresh(still)[:, 4:])
    trained = disturbed(ChangeConv(12, 16, kernels, stride=2)).double()
    torch.testing.assert_close(trained.fused()(moving), trained(moving))


@pytest.mark.parametrize("config", PRESETS.values(), ids=PRESETS)
def test_fusing_removes_every_batch_norm_and_changes_no_feature(config):
    extractor = disturbed(Extractor(config))
    fused, pictures = fuse(extractor), frames(1, config)
    assert not any(isinstance(module, nn.BatchNorm2d) for module in fused.modules())
    assert any(isinstance(module, nn.BatchNorm2d) for module in extractor.modules())
    with torch.no_grad():
        torch.testing.assert_close(fused.encode(*pictures), extractor.encode(*pictures), atol=2e-3, rtol=2e-3)


def test_the_paper_presets_stem_has_the_same_gradients_in_either_layout():
    """With PyTorch's own strided 1x1 convolution, channels last corrupts the heap at this size."""
    stem, frames, gradients = RepConv(12, 32, (3, 1), stride=2).eval(), torch.randn(8, 12, 128, 256), []
    for layout in (torch.contiguous_format, torch.channels_last):
        loss = stem.to(memory_format=layout)(frames.contiguous(memory_format=layout)).square().mean()
        gradients.append(torch.autograd.grad(loss, list(stem.parameters())))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)
