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
_WEIGHTS = {"lead_range": 8.0, "closing": 2.0, "stop_line": 6.0, "light": 4.0, "lamps": 0.5}


class HazardProbe(nn.Module):
    """Distances are logarithms: a metre matters at 5 m and not at 100, and a time to contact needs their ratio."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        self.widen = Widen(config.feature_size, config.head_width // 2)
        self.out = readout(self.widen.outputs, 3 + len(Light))
        # Lamps and their colour, at every stage: a few coloured pixels are easily dropped on the way.
        self.lamps = nn.ModuleList(readout(channels, 4) for channels in config.backbone.channels)

    def forward(self, features: Tensor, maps: list[Tensor], labels: Mapping[str, Tensor]) -> dict[str, Tensor]:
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
        lit = torch.cat([surface == Surface.STOP_LAMP, surface == Surface.GO_LAMP], dim=1).float()
        terms["lamps"] = out.new_zeros(())
        for head, cells in zip(self.lamps, maps, strict=True):
            lit = F.max_pool2d(lit, 2)
            stop, go = lit.permute(0, 2, 3, 1).chunk(2, dim=-1)
            there, colour = head(cells.permute(0, 2, 3, 1).float()).chunk(2, dim=-1)
            finding = F.binary_cross_entropy_with_logits(there - 6, torch.maximum(stop, go), reduction="sum")
            telling = F.binary_cross_entropy_with_logits(colour, go, stop + go, reduction="sum")
            terms["lamps"] = terms["lamps"] + (0.15 * finding + telling) / len(lit)

        relative, seen = errors.detach().sum(0) / mask.sum(0), labels["light"] > Light.NONE
        return {
            "hazards": torch.stack([_WEIGHTS[name] * term for name, term in terms.items()]).sum(),
            "lead_relative_error": relative[0],
            "stop_line_relative_error": relative[2],
            "light_accuracy": (out[:, 3:].argmax(-1) == labels["light"])[seen].float().mean(),
        }
