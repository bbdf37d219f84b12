"""The loss of the readings that braking depends on, and a probe that puts them in the extractor's features."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Light, Surface
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import Outputs, readout
from selfdrive_e2e.trainer.models.likelihood import class_loss, known
from selfdrive_e2e.trainer.models.longitudinal import RANGES, STOP_LINE_OFFSET, TYPICAL_RANGE_M, HazardHead

HAZARD_WEIGHTS = {"lead_range": 8.0, "closing": 2.0, "stop_line": 6.0, "light": 4.0}
PROBE_WEIGHTS = HAZARD_WEIGHTS | {"lamps": 0.5}


def lead_targets(labels: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The logarithm of the lead's range, and the share of that range that closes in 3 s."""
    lead_m, _, lead_mps, _ = labels["leads"][:, 0, 0].unbind(-1)
    lead_m = lead_m.clamp(min=2.0)
    return (lead_m / TYPICAL_RANGE_M).log(), (3 * (labels["speed_mps"] - lead_mps) / lead_m).clamp(-2, 2)


def hazard_loss(outputs: Outputs, labels: Mapping[str, Tensor], weights: Mapping[str, float]) -> dict[str, Tensor]:
    """The weighted loss of a `HazardHead` as `hazards`, and metrics. Both arguments have one batch axis."""
    targets = *lead_targets(labels), (labels["stop_line_m"] / TYPICAL_RANGE_M + STOP_LINE_OFFSET).log()
    target, mask = known(torch.stack(targets, dim=1))
    errors = (outputs["hazard_ranges"] - target).abs() * mask
    terms = dict(zip(RANGES, errors.mean(0), strict=True))
    terms["light"] = class_loss(outputs["light_logits"], labels["light"])
    relative, lit = errors.detach().sum(0) / mask.sum(0), labels["light"] > Light.NONE
    return {
        "hazards": torch.stack([weights[name] * term for name, term in terms.items()]).sum(),
        "lead_relative_error": relative[0],
        "stop_line_relative_error": relative[2],
        "light_accuracy": (outputs["light_logits"].argmax(-1) == labels["light"])[lit].float().mean(),
    }


class HazardProbe(HazardHead):
    """It trains the extractor, and is where the policy's own `HazardHead` starts. It is never exported."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__(config.feature_size, config.head_width // 2)
        # Lamps and their colour, at every stage: a few coloured pixels are easily dropped on the way.
        self.lamps = nn.ModuleList(readout(channels, 4) for channels in config.backbone.channels)

    def losses(
        self, features: Tensor, maps: list[Tensor], labels: Mapping[str, Tensor], weights: Mapping[str, float]
    ) -> dict[str, Tensor]:
        terms, surface = hazard_loss(self(features), labels, weights), labels["surface"]
        lit = torch.cat([surface == Surface.STOP_LAMP, surface == Surface.GO_LAMP], dim=1).float()
        for head, cells in zip(self.lamps, maps, strict=True):
            lit = F.max_pool2d(lit, 2)
            stop, go = lit.permute(0, 2, 3, 1).chunk(2, dim=-1)
            there, colour = head(cells.permute(0, 2, 3, 1).float()).chunk(2, dim=-1)
            finding = F.binary_cross_entropy_with_logits(there - 6, torch.maximum(stop, go), reduction="sum")
            telling = F.binary_cross_entropy_with_logits(colour, go, stop + go, reduction="sum")
            terms["hazards"] = terms["hazards"] + weights["lamps"] * (0.15 * finding + telling) / len(lit)
        return terms
