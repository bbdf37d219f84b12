"""Heads that only train the extractor, so that its features hold what braking depends on. They are never exported."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.data.drive import Light, Surface
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import Widen, readout
from selfdrive_e2e.trainer.models.likelihood import class_loss, known

_TYPICAL_M = 25.0
_WEIGHTS = {"lead_range": 8.0, "closing": 2.0, "stop_line": 6.0, "light": 2.0, "lamps": 0.15}


class HazardProbe(nn.Module):
    """Distances are logarithms: a metre matters at 5 m and not at 100, and a time to contact needs their ratio."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        self.widen = Widen(config.feature_size, config.head_width // 2)
        self.out = readout(self.widen.outputs, 3 + len(Light))
        self.lamps = readout(config.backbone.channels[0], 4)  # each camera's stop and go lamps
        nn.init.constant_(self.lamps.bias, -7.0)

    def forward(self, features: Tensor, first_map: Tensor, labels: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The weighted loss as `hazards`, and metrics."""
        out = self.out(self.widen(features))
        lead_m, _, lead_mps, _ = labels["leads"][:, 0, 0].unbind(-1)
        lead_m = lead_m.clamp(min=2.0)
        closing = (3 * (labels["speed_mps"] - lead_mps) / lead_m).clamp(-2, 2)
        targets = (lead_m / _TYPICAL_M).log(), closing, (labels["stop_line_m"] / _TYPICAL_M + 0.2).log()
        target, mask = known(torch.stack(targets, dim=1))
        errors = (out[:, :3] - target).abs() * mask
        terms = dict(zip(("lead_range", "closing", "stop_line"), errors.mean(0), strict=True))
        terms["light"] = class_loss(out[:, 3:], labels["light"])

        surface = labels["surface"]
        lit = torch.stack([surface == Surface.STOP_LAMP, surface == Surface.GO_LAMP], dim=2).flatten(1, 2)
        lit = F.max_pool2d(lit.float(), 2).permute(0, 2, 3, 1)
        logits = self.lamps(first_map.permute(0, 2, 3, 1).float())
        terms["lamps"] = F.binary_cross_entropy_with_logits(logits, lit, reduction="sum") / len(lit)

        relative, seen = errors.detach().sum(0) / mask.sum(0), labels["light"] > Light.NONE
        return {
            "hazards": torch.stack([_WEIGHTS[name] * term for name, term in terms.items()]).sum(),
            "lead_relative_error": relative[0],
            "stop_line_relative_error": relative[2],
            "light_accuracy": (out[:, 3:].argmax(-1) == labels["light"])[seen].float().mean(),
        }
