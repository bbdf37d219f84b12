import copy

import pytest
import torch
from torch import nn

from selfdrive_e2e.trainer.engine.optimizer import MOMENTUM, WEIGHT_DECAY, Optimizer, orthogonalise, rate_share


def test_orthogonalising_keeps_directions_and_evens_out_their_sizes():
    torch.manual_seed(0)
    u, _, vt = torch.linalg.svd(torch.randn(3, 16, 40), full_matrices=False)
    core = u.mT @ orthogonalise(u * torch.logspace(0, -1.5, 16) @ vt) @ vt.mT
    sizes = core.diagonal(dim1=1, dim2=2)
    assert 0.75 < sizes.min() <= sizes.max() < 1.25
    assert (core - torch.diag_embed(sizes)).abs().max() < 0.1


@pytest.mark.parametrize("shape", [(24, 64), (64, 24)])
def test_matrices_move_much_as_under_pytorchs_muon(shape):
    torch.manual_seed(0)
    ours = nn.Linear(*shape, bias=False)
    theirs, start, optimizer = copy.deepcopy(ours), ours.weight.detach().clone(), Optimizer(ours)
    reference = torch.optim.Muon(theirs.parameters(), 0.01, WEIGHT_DECAY, MOMENTUM, adjust_lr_fn="match_rms_adamw")
    for _ in range(4):
        ours.weight.grad = torch.randn_like(start)
        theirs.weight.grad = ours.weight.grad.clone()
        optimizer.step(0.01)
        reference.step()
    assert (ours.weight - theirs.weight).norm() < 0.3 * (theirs.weight - start).norm()


def test_the_rate_warms_up_holds_and_falls_to_zero():
    rates = [rate_share(step, 10_000) for step in (0, 74, 149, 6000, 8000, 10_000)]
    assert rates == pytest.approx([1 / 150, 0.5, 1, 1, 0.5, 0])
