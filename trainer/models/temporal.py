"""The temporal policy: a causal Transformer over the last 2 s of features."""

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.data.context import HISTORY_STEPS, IMPULSE_SLOTS
from selfdrive_e2e.trainer.models.bases import level_and_splines
from selfdrive_e2e.trainer.models.bottleneck import GaussianChannel
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.heads import TYPICAL_SPEED_MPS, ActionHead, Outputs, SceneHeads, readout
from selfdrive_e2e.trainer.models.lead_tracker import LeadTracker
from selfdrive_e2e.trainer.models.longitudinal import HazardHead, LongitudinalHead

MASKED = -1e4  # far enough down for a weight of exactly zero, yet finite in float16


class Block(nn.Module):
    """A pre-norm Transformer layer. Time enters as a learned bias on age, so no position is special."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width)
        self.query, self.key_value, self.out = (
            nn.Linear(width, width),
            nn.Linear(width, 2 * width),
            readout(width, width),
        )
        slopes = 2.0 ** -torch.arange(heads)[:, None]  # from a head that looks at the last moments to one that averages
        self.age_bias = nn.Parameter(-slopes * torch.arange(HISTORY_STEPS))
        self.mlp = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width), nn.SiLU(), readout(3 * width, width))

    def forward(self, x: Tensor, memory: Tensor, age: Tensor, mask: Tensor) -> Tensor:
        """`x` (B, Q, W) attends to `memory` (B, T, W), with `age` (Q, T) in steps and an additive `mask` (B, Q, T)."""
        query = self.query(self.norm(x)).unflatten(-1, (self.heads, -1)).transpose(1, 2)  # (B, heads, Q, C)
        key, value = self.key_value(self.norm(memory)).unflatten(-1, (2, self.heads, -1)).permute(2, 0, 3, 1, 4)
        scores = query @ key.transpose(-1, -2) * query.shape[-1] ** -0.5 + self.age_bias[:, age] + mask[:, None]
        x = x + self.out((scores.softmax(-1) @ value).transpose(1, 2).flatten(2))
        y: Tensor = self.mlp(x)
        return x + y


class Conditioning(nn.Module):
    """Embeds what the cameras cannot see."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.age_basis = nn.Buffer(2 * level_and_splines(12, IMPULSE_SLOTS).T, persistent=False)
        self.embed = nn.Linear(5 + 2 * self.age_basis.shape[1], width)

    def forward(self, speed_mps: Tensor, left_hand_traffic: Tensor, action_delay_s: Tensor, impulses: Tensor) -> Tensor:
        v = speed_mps / TYPICAL_SPEED_MPS
        car = torch.stack(
            [2 * (v - 1), 2 * torch.exp(-4 * v.abs()), left_hand_traffic.float()], dim=-1
        )  # a crawl differs from a stop
        ages = (impulses.float().transpose(-1, -2) @ self.age_basis).flatten(-2)
        embedding: Tensor = self.embed(torch.cat([car, 4 * (action_delay_s - 0.4), ages], dim=-1))
        return embedding


class TemporalPolicy(nn.Module):
    """Features in; scene and action out, at every position.

    Conditioning joins only the last layer's queries. A position therefore depends on past features but on no past
    conditioning, and the exported model, which is given only the present's, computes just what was trained.
    """

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        self.config = config
        size, width = config.feature_size, config.temporal_width
        self.channel = GaussianChannel(size, config.bottleneck_bits)
        self.embed = nn.Linear(size, width)
        self.conditioning = Conditioning(width)
        self.blocks = nn.ModuleList(Block(width, config.temporal_heads) for _ in range(config.temporal_layers))
        self.norm = nn.LayerNorm(width)
        self.correction = readout(width, size)
        nn.init.zeros_(self.correction.weight)
        tracks = bool(config.focus_channels)
        self.scene_heads = SceneHeads(size, config.head_width, leads=not tracks)
        self.action_head = ActionHead(size + width, config.head_width)
        self.pacing = LongitudinalHead(size + width, config.pacing_width, tracks) if config.pacing_width else None
        self.tracker = LeadTracker(size, config.head_width // 2) if tracks else None

    def start_from(self, extractor: Extractor, hazards: HazardHead | None = None) -> None:
        """Copy the extractor's heads, so that training starts from its single-frame predictions."""
        self.scene_heads.load_state_dict(extractor.scene_heads.state_dict(), strict=self.tracker is None)
        if self.tracker and extractor.details:
            self.tracker.reader_head.load_state_dict(extractor.details.reader_head.state_dict())
        if self.pacing and hazards and self.config.pacing_width == hazards.widen.hidden.out_features:
            self.pacing.hazards.start_from(hazards)

    def forward(
        self,
        features: Tensor,
        speed_mps: Tensor,
        left_hand_traffic: Tensor,
        action_delay_s: Tensor,
        lane_change_impulses: Tensor,
    ) -> Outputs:
        """Predict from clean `features` (B, T, D), oldest first, with all-zero rows absent; training adds the noise.

        The others are (B, Q), (B, Q), (B, Q, 2) and (B, Q, 40, 2), and select the last Q positions: Q = T in
        training, 1 in the car. Outputs are (B, Q, ...), and `present` says which positions had a feature.
        """
        steps, queries = features.shape[1], speed_mps.shape[1]
        if not queries <= steps <= HISTORY_STEPS:
            raise ValueError(
                f"expected at most {HISTORY_STEPS} features and no more queries, got {steps} and {queries}"
            )
        with torch.autocast(features.device.type, enabled=False):
            present = features.abs().sum(-1) > 0  # (B, T)
            features = self.channel(features.float())
            index = torch.arange(steps, device=features.device)
            age = index[:, None] - index  # (T, T)
            mask = torch.where((age == 0) | ((age > 0) & present[:, None]), 0.0, MASKED)
            age = age.clamp(min=0)

            memory = self.embed(features)
            *early, last = self.blocks
            for block in early:
                memory = block(memory, memory, age, mask)
            x = memory[:, -queries:] + self.conditioning(
                speed_mps, left_hand_traffic, action_delay_s, lane_change_impulses
            )
            context = self.norm(last(x, memory, age[-queries:], mask[:, -queries:]))  # (B, Q, W)

            newest = features[:, -queries:]
            corrected = newest + self.correction(context)
            scene = self.scene_heads(corrected, speed_mps)
            if self.tracker:
                scene |= self.tracker(features, present, corrected, speed_mps)
            both = torch.cat([newest, context], dim=-1)
            action = self.action_head(both, speed_mps)
            if self.pacing is not None:
                action |= self.pacing(both, scene, speed_mps)
            return {**scene, **action, "present": present[:, -queries:]}
