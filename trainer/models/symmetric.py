"""A policy that steers by the mean of two opinions: of the road, and of its mirror image.

Training mirrors half its samples, yet leaves a pull to one side that changes from run to run and grows on unfamiliar
pictures. The mean has none, and less noise. It takes twice the time.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.models.heads import Outputs
from selfdrive_e2e.trainer.models.policy import Policy


def mirror_frame(packed: Tensor) -> Tensor:
    """Of a packed frame (B, 6, h, w), where two planes of even luma columns come before two of odd ones."""
    return torch.cat([packed[:, 2:4], packed[:, :2], packed[:, 4:]], dim=1).flip(-1)


class SymmetricPolicy(Policy):
    """Shares `policy`'s weights, and is for export only. All but the action and translation is the plain view's.

    Each view has its own history, so `features` holds both, and `config.feature_size` is their sum.
    """

    def __init__(self, policy: Policy) -> None:
        config = policy.config
        if any(camera.cx != (camera.width - 1) / 2 for camera in (config.narrow, config.wide)):
            raise InputError(f"the {config.name} preset's cameras are not centred, so a mirror would turn them")
        if config.recurrent_size:
            raise InputError("a recurrent student cannot be made symmetric: its state remembers one action, not two")
        nn.Module.__init__(self)
        self.config = replace(config, feature_size=2 * config.feature_size)
        self.extractor, self.temporal, self.training = policy.extractor, policy.temporal, policy.training
        self.plan_pacing = policy.plan_pacing

    def forward(
        self,
        narrow: Tensor,
        narrow_past: Tensor,
        wide: Tensor,
        wide_past: Tensor,
        feature_history: Tensor,
        lane_change_impulses: Tensor,
        speed_mps: Tensor,
        left_hand_traffic: Tensor,
        action_delay_s: Tensor,
    ) -> Outputs:
        size = self.config.feature_size // 2
        plain = super().forward(
            narrow,
            narrow_past,
            wide,
            wide_past,
            feature_history[..., :size],
            lane_change_impulses,
            speed_mps,
            left_hand_traffic,
            action_delay_s,
        )
        mirrored = super().forward(
            mirror_frame(narrow),
            mirror_frame(narrow_past),
            mirror_frame(wide),
            mirror_frame(wide_past),
            feature_history[..., size:],
            lane_change_impulses.flip(-1),
            speed_mps,
            1 - left_hand_traffic,
            action_delay_s,
        )
        # Where the car gives no speed, the policy is fed its own, which must not depend on the side either.
        translation = plain["translation_mps"]
        other_translation = mirrored["translation_mps"] * translation.new_tensor([1.0, -1.0, 1.0])
        return plain | {
            "translation_mps": (translation + other_translation) / 2,
            "features": torch.cat([plain["features"], mirrored["features"]], dim=-1),
            "curvature": (plain["curvature"] - mirrored["curvature"]) / 2,
            **{
                name: (plain[name] + mirrored[name]) / 2
                for name in ("curvature_std", "acceleration", "acceleration_std")
            },
        }
