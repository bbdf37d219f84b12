"""Masked likelihoods. A label that is NaN or infinite adds nothing to a loss or its gradient.

Each loss is averaged over all elements, known or not, so that a batch with few labels cannot shout.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from selfdrive_e2e.trainer.models.heads import SURFACE_CLASSES
from selfdrive_e2e.trainer.models.policy import select

MAX_SURPRISE = 10.0  # in scales: the most that one outlier may pull on a scale
SCALE_WEIGHT = 0.5


def known(label: Tensor) -> tuple[Tensor, Tensor]:
    """The label with zeros for unknowns, and where it is known. Masking any later would leave NaN gradients."""
    mask = label.abs() < torch.inf
    return torch.where(mask, label, 0.0), mask


def laplace_loss(location: Tensor, scale: Tensor, unit: Tensor, label: Tensor, weight: Tensor | None = None) -> Tensor:
    """Laplace negative log-likelihood, as beta-NLL (Seitzer et al., 2022) with beta = 1/2.

    Plain NLL pulls on a location with 1 / scale, so it polishes easy samples and gives up on hard ones; this pulls
    with 1 / sqrt(scale). The optimum is the same: the median, and the mean absolute error. The value is the weighted
    absolute error in units, which, unlike beta-NLL's own value, falls as the model improves.
    """
    label, mask = known(label)
    error, scale = (location - label).abs() / unit, scale / unit
    fixed = scale.detach()
    scale_nll = torch.minimum(error.detach(), MAX_SURPRISE * fixed) / scale + scale.log()
    loss = error * fixed.rsqrt() + SCALE_WEIGHT * fixed.sqrt() * (scale_nll - scale_nll.detach())
    return (loss * mask if weight is None else loss * mask * (weight / weight.mean())).mean()


def mhp_loss(
    plans: Tensor, scales: Tensor, logits: Tensor, unit: Tensor, label: Tensor, weight: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Multi-hypothesis loss: the Laplace loss of the plan nearest in x and y, and the cross-entropy of choosing it."""
    position, mask = known(label[..., None, :, :2])
    distance = ((plans.detach()[..., :2] - position).abs() / unit[:, :2] * mask).sum((-1, -2))  # (..., hypotheses)
    winner = distance.argmin(-1)
    choice = class_loss(logits, torch.where(mask.flatten(-3).any(-1), winner.float(), torch.nan))
    return laplace_loss(select(plans, winner), select(scales, winner), unit, label, weight), choice


def binary_loss(logits: Tensor, label: Tensor, weight: Tensor | None = None) -> Tensor:
    """Cross-entropy against probabilities."""
    label, mask = known(label)
    loss = F.binary_cross_entropy_with_logits(logits, label, reduction="none") * mask
    return (loss if weight is None else loss * (weight / weight.mean())).mean()


def class_loss(logits: Tensor, label: Tensor) -> Tensor:
    """Cross-entropy of `logits` (..., classes) against class numbers (...), held as floats."""
    chosen = label[..., None] == torch.arange(logits.shape[-1], device=logits.device)  # NaN equals no class
    return -(logits.log_softmax(-1) * chosen).sum(-1).mean()


def surface_loss(logits: Tensor, label: Tensor, class_weight: Tensor) -> Tensor:
    """Cross-entropy of `logits` (B, 2, 8, h, w) against the 2x2 pixels of `label` (B, 2, 2h, 2w) in each cell.

    A cell on a boundary learns the share of each class, which places the boundary more finely than the cell.
    """
    classes = torch.arange(SURFACE_CLASSES, device=label.device, dtype=label.dtype)[:, None, None]
    corners = [label[:, :, None, row::2, column::2].contiguous() for row in (0, 1) for column in (0, 1)]
    matches = [(corner == classes).view(torch.uint8) for corner in corners]
    share = sum(matches[1:], matches[0]).float() * (class_weight[:, None, None] / 4)
    return -(logits.log_softmax(2) * share).sum(2).mean()
