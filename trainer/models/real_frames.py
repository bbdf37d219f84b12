"""Two ways to learn from pictures that have few labels or none."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.data.dinov2_targets import CHANNELS
from selfdrive_e2e.trainer.data.mirror import mirror_labels
from selfdrive_e2e.trainer.data.viewpoints import move_labels
from selfdrive_e2e.trainer.models.heads import Outputs
from selfdrive_e2e.trainer.models.losses import LOGITS


class TokenProbe(nn.Module):
    """Predicts DINOv2's tokens from the backbone's second stage. It is never exported."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.token_head = nn.Sequential(nn.Linear(channels, 2 * channels), nn.SiLU(), nn.Linear(2 * channels, CHANNELS))

    def loss(self, cells: Tensor, tokens: Tensor) -> Tensor:
        """The mean cosine distance between `cells` (B, C, h, w) and the known ones of `tokens` (B, h, w, 96)."""
        known = tokens[..., 0].isfinite()
        found = self.token_head(cells.permute(0, 2, 3, 1)[known].float())
        distances = 1 - F.cosine_similarity(found, tokens[known].float(), dim=-1)
        return distances.sum() / known.sum().clamp(min=known[0].numel())


def with_twins_answers(labels: Mapping[str, Tensor], outputs: Outputs) -> dict[str, Tensor]:
    """Where a moved sample has no label, it gets what the model said of its twin, moved in the same way.

    Agreeing with itself is not enough to satisfy this: the answer must change as the viewpoint did.
    """
    if "twin" not in labels or not len(moved := (labels["twin"] >= 0).nonzero()[:, 0]):
        return dict(labels)
    twins = labels["twin"][moved]
    said = {name: outputs[name] for name in ("lane_lines", "road_edges", "leads", "rotation_rps")}
    said |= {name: outputs[logits].sigmoid() for name, logits in LOGITS.items()}
    said["translation_mps"] = torch.cat([outputs["speed"], outputs["speed"] * outputs["direction"]], dim=-1)
    answers = {name: values.detach()[twins].cpu().numpy() for name, values in said.items()}
    answers["leads"][answers["lead_probs"] < 0.5] = torch.nan
    mirror_labels(answers, labels["mirrored"][twins].cpu().numpy())
    for sample, change in enumerate(labels["change"][moved].cpu().numpy()):
        move_labels(answers, sample, change)
    mirror_labels(answers, labels["mirrored"][moved].cpu().numpy())
    filled = dict(labels)
    for name, values in answers.items():
        own = labels[name][moved]
        filled[name] = labels[name].index_put((moved,), own.where(own.isfinite(), torch.from_numpy(values).to(own)))
    return filled
