"""The lead's distance, speed and acceleration, from how its readings changed over the last 2 s.

Attention averages moments, and a rate is a difference of moments. So the differences are made here, and an MLP weighs
them. Distance is a logarithm, whose change is the lead's growth in the picture, whatever its true size.
"""

from enum import IntEnum

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.data.context import HISTORY_STEPS
from selfdrive_e2e.trainer.models import bases
from selfdrive_e2e.trainer.models.heads import TYPICAL_SPEED_MPS, Outputs, Widen, laplace, readout
from selfdrive_e2e.trainer.models.longitudinal import TYPICAL_RANGE_M

LATERAL_UNIT_M = 1.5
ACCEL_UNIT_MPS2 = 2.0
FREE_READINGS = 4  # no label says what they mean


class Reading(IntEnum):
    """What one pair of frames shows."""

    LEAD_LOGIT = 0
    LOG_RANGE = 1
    CLOSING = 2  # as in `hazard_probe.lead_targets`
    LATERAL = 3
    ACCEL = 4  # from brake lights and the like
    OWN_SPEED = 5  # the range also changes because we brake, and the policy is told only its present speed


READINGS = len(Reading) + FREE_READINGS
_CHANGE_GAINS = (0.3, 5.0, 2.0, 1.0, 1.0, 4.0, *[1.0] * FREE_READINGS)  # make a telling change of order one
_LEVEL_GAINS = (0.2, *[1.0] * (READINGS - 1))


class LeadReader(nn.Module):
    def __init__(self, feature_size: int, hidden: int) -> None:
        super().__init__()
        self.widen = Widen(feature_size, hidden)
        self.out = readout(self.widen.outputs, READINGS)

    def forward(self, features: Tensor) -> Tensor:
        readings: Tensor = self.out(self.widen(features))
        return readings


class LeadTracker(nn.Module):
    """Gives `leads` as `LeadHead` does. The present lead comes from the readings alone, and its future from all."""

    def __init__(self, feature_size: int, width: int) -> None:
        super().__init__()
        self.reader_head = LeadReader(feature_size, width)
        self.mlp = nn.Sequential(
            nn.Linear((HISTORY_STEPS - 1) * (READINGS + 1) + READINGS + 1, 2 * width),
            nn.SiLU(),
            nn.Linear(2 * width, width),
            nn.SiLU(),
        )
        self.state_head = readout(width, 6)
        unit = bases.lead_unit()
        self.future_head = readout(width + feature_size, 2 * 3 * unit.numel())
        detail_unit = 0.5 * unit.repeat(3, 1, 1)
        detail_unit[0, 0] = 0
        self.unit = nn.Buffer(unit, persistent=False)
        self.detail_unit = nn.Buffer(detail_unit.flatten(), persistent=False)
        self.kinematics = nn.Buffer(bases.lead_kinematics().flatten(1).repeat(1, 3), persistent=False)
        self.change_gains = nn.Buffer(torch.tensor(_CHANGE_GAINS), persistent=False)
        self.level_gains = nn.Buffer(torch.tensor(_LEVEL_GAINS), persistent=False)

    def forward(self, features: Tensor, present: Tensor, scene: Tensor, speed_mps: Tensor) -> Outputs:
        """`features` (B, T, D) and `present` (B, T) are the whole window's. The others are of its last Q positions."""
        readings, queries = self.reader_head(features), speed_mps.shape[1]
        now, before = readings[:, -queries:], _before(readings, queries)  # (B, Q, K) and (B, Q, 9, K)
        known = _before(present[..., None].float(), queries)
        changes = (self.change_gains * (before - now[:, :, None])).tanh() * known
        v = speed_mps[..., None] / TYPICAL_SPEED_MPS
        hidden = self.mlp(torch.cat([changes.flatten(2), known.flatten(2), self.level_gains * now, v], dim=-1))

        nearer, aside, growth, standing, closing, accel = self.state_head(hidden).split(1, dim=-1)
        log_range = now[..., Reading.LOG_RANGE : Reading.LOG_RANGE + 1] + 0.1 * nearer
        range_m = TYPICAL_RANGE_M * log_range.clamp(-3, 2).exp()
        lateral_m = LATERAL_UNIT_M * (now[..., Reading.LATERAL : Reading.LATERAL + 1] + aside)
        lead_mps = speed_mps[..., None] * (1 - 0.3 * standing) - 0.15 * growth * range_m - 2 * closing
        state = torch.cat([range_m, lateral_m, lead_mps, ACCEL_UNIT_MPS2 * accel], dim=-1)

        detail, raw_scale = self.future_head(torch.cat([hidden, scene], dim=-1)).chunk(2, dim=-1)
        shape = (3, *self.unit.shape)
        leads = (state @ self.kinematics + self.detail_unit * detail).unflatten(-1, shape)
        return laplace("leads", leads, raw_scale.unflatten(-1, shape), self.unit) | {"lead_readings": now}


def _before(values: Tensor, queries: int) -> Tensor:
    """For each of the last `queries` positions of (B, T, C), the nine before it. Those before the window are zero."""
    earlier = HISTORY_STEPS - 1
    if (missing := earlier + queries - values.shape[1]) > 0:
        values = nn.functional.pad(values, (0, 0, missing, 0))
    return torch.stack([values[:, first : first + earlier] for first in range(queries)], dim=1)
