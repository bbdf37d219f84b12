"""The losses that make a lead's distance, speed and acceleration good enough to brake on.

Rates take a squared error while it is small. An absolute one asks for the median, and most leads hold their speed: a
policy that is only fairly sure that one is braking would then say that it is not.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Surface
from selfdrive_e2e.trainer.models.extractor import Maps
from selfdrive_e2e.trainer.models.focus import far_field
from selfdrive_e2e.trainer.models.hazard_probe import lead_targets
from selfdrive_e2e.trainer.models.heads import TYPICAL_SPEED_MPS, Outputs, readout
from selfdrive_e2e.trainer.models.lead_tracker import ACCEL_UNIT_MPS2, LATERAL_UNIT_M, Reading
from selfdrive_e2e.trainer.models.likelihood import binary_loss, known, laplace_loss

Labels = Mapping[str, Tensor]

DETAIL_WEIGHTS = {"lead_readings": 1.0, "far_field": 0.5, "pointers": 0.3, "visibility": 4.0}
TRACKER_WEIGHTS = {"lead_readings": 0.5, "lead_state": 1.0, "stop_line_std": 0.5}
BRAKING_MPS2, STANDING_MPS = -1.5, 0.5

# For each reading after the first: its weight, and the error up to which that is squared.
_READING_WEIGHTS, _READING_KNEES = torch.tensor([[6.0, 8.0, 0.5, 3.0, 1.0], [0.01, 0.1, 0.1, 1.0, 0.02]])
_STATE_WEIGHTS, _STATE_KNEES = torch.tensor([[6.0, 0.3, 1.2, 2.5], [0.01, 0.1, 1.0, 1.5]])  # log x, y, v, a


def _huber(found: Tensor, target: Tensor, weights: Tensor, knees: Tensor) -> Tensor:
    """Summed over the last axis. Unknown targets add nothing."""
    target, mask = known(target)
    weights, knees = weights.to(found.device), knees.to(found.device)
    return (F.huber_loss(found / knees, target / knees, reduction="none") * (weights * knees) * mask).sum(-1)


def _reading_targets(labels: Labels) -> Tensor:
    _, lateral_m, _, accel_mps2 = labels["leads"][:, 0, 0].unbind(-1)
    own_speed = labels["translation_mps"][:, 0] / TYPICAL_SPEED_MPS
    return torch.stack([*lead_targets(labels), lateral_m / LATERAL_UNIT_M, accel_mps2 / ACCEL_UNIT_MPS2, own_speed], 1)


def reading_loss(readings: Tensor, labels: Labels) -> Tensor:
    """Both arguments have one batch axis."""
    measured = readings[:, Reading.LOG_RANGE : len(Reading)]
    there = binary_loss(readings[:, Reading.LEAD_LOGIT], labels["lead_probs"][:, 0])
    return there + _huber(measured, _reading_targets(labels), _READING_WEIGHTS, _READING_KNEES).mean()


def tracker_loss(outputs: Outputs, labels: Labels, weights: Mapping[str, float]) -> dict[str, Tensor]:
    """The weighted loss of a `LeadTracker` as `tracker`, and metrics. Both arguments have one batch axis."""
    found, true = outputs["leads"][:, 0, 0], labels["leads"][:, 0, 0]
    states = [torch.cat([state[:, :1].clamp(min=1.0).log(), state[:, 1:]], dim=1) for state in (found, true)]
    loss = weights["lead_state"] * _huber(states[0], states[1], _STATE_WEIGHTS, _STATE_KNEES).mean()
    loss = loss + weights["lead_readings"] * reading_loss(outputs["lead_readings"], labels)
    if "stop_line_m" in outputs:
        line_m, scale, unit = (outputs[f"stop_line_m{part}"] for part in ("", "_scale", "_unit"))
        loss = loss + weights["stop_line_std"] * laplace_loss(line_m, scale, unit, labels["stop_line_m"])
    found, braking = found.detach(), true[:, 3] < BRAKING_MPS2
    return {
        "tracker": loss,
        "lead_speed_mps": (found - true)[:, 2].abs().nanmean(),
        "lead_accel_mps2": (found - true)[:, 3].abs().nanmean(),
        "lead_braking_reported_share": found[braking, 3].sum() / true[braking, 3].sum(),
        "standing_lead_speed_mps": found[true[:, 2] < STANDING_MPS, 2].abs().mean(),
    }


class DetailProbe(nn.Module):
    """Teaches each cell of the far field to measure the lead, and the pointers where to look. Never exported."""

    _MEASURED = (Reading.LOG_RANGE - 1, Reading.CLOSING - 1, Reading.ACCEL - 1)  # of `_reading_targets`

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.cell_head = readout(channels, 1 + len(self._MEASURED))

    def losses(self, outputs: Outputs, maps: Maps, labels: Labels, weights: Mapping[str, float]) -> dict[str, Tensor]:
        """Their weighted sum as `details`, and metrics."""
        assert maps.far_field is not None
        surface, targets, measured = labels["surface"], _reading_targets(labels), list(self._MEASURED)
        far = far_field(surface[:, 0])
        lead, other, unknown = (
            _cell_shares(far == kind) for kind in (Surface.LEAD_VEHICLE, Surface.OTHER_VEHICLE, Surface.UNKNOWN)
        )
        cells = self.cell_head(maps.far_field.flatten(2).transpose(1, 2).float())
        vehicles = F.binary_cross_entropy_with_logits(cells[..., 0] - 2, lead + other, (unknown == 0).float())
        wanted = targets[:, None, measured].expand_as(cells[..., 1:])
        errors = _huber(cells[..., 1:], wanted, _READING_WEIGHTS[measured], _READING_KNEES[measured])
        measuring = ((errors * lead).sum(1) / lead.sum(1).clamp(min=0.25)).mean()

        lamps = _cell_shares(((surface == Surface.STOP_LAMP) | (surface == Surface.GO_LAMP)).any(1))
        visibility_logits, readings = outputs["visibility_logits"], outputs["lead_readings"]
        terms = {
            "lead_readings": reading_loss(readings, labels),
            "far_field": measuring + 4 * vehicles,
            "pointers": _pointing(outputs["lead_place_logits"], lead) + _pointing(outputs["lamp_place_logits"], lamps),
            "visibility": binary_loss(visibility_logits, labels["visibility"]),
        }
        closing_error = readings.detach()[:, Reading.CLOSING] - targets[:, Reading.CLOSING - 1]
        return {
            "details": torch.stack([weights[name] * term for name, term in terms.items()]).sum(),
            "closing_error": closing_error.abs().nanmean(),
            "visibility_error": (visibility_logits.detach().sigmoid() - labels["visibility"]).abs().nanmean(),
        } | {f"loss/{name}": term.detach() for name, term in terms.items()}


def _cell_shares(marked: Tensor) -> Tensor:
    """From the surface's cells (B, h, w) to the map's (B, h * w / 4), each of which holds four."""
    return F.avg_pool2d(marked[:, None].float(), 2).flatten(1)


def _pointing(logits: Tensor, shares: Tensor) -> Tensor:
    """The surprise at the pointer's being on any marked cell, where there is one."""
    marked = shares > 0
    surprise = logits.logsumexp(1) - logits.masked_fill(~marked, -1e4).logsumexp(1)
    return (surprise * marked.any(1)).mean()
