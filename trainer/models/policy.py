"""The whole policy as it runs in the car: the bundle's inputs in, the bundle's outputs out."""

import math

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.heads import Outputs
from selfdrive_e2e.trainer.models.plan_pacing import PlanPacing
from selfdrive_e2e.trainer.models.temporal import TemporalPolicy

STD_PER_SCALE = math.sqrt(2)  # of a Laplace distribution
PLAN_FIELDS = ("plan_position", "plan_velocity", "plan_acceleration", "plan_orientation", "plan_orientation_rate")


def likeliest(hypotheses: Tensor, logits: Tensor) -> Tensor:
    """Pick from `hypotheses` (..., 5, 33, C) the one with the largest of `logits` (..., 5)."""
    return select(hypotheses, logits.argmax(-1))


def select(hypotheses: Tensor, index: Tensor) -> Tensor:
    """Pick hypothesis `index` (...) from `hypotheses` (..., 5, 33, C)."""
    return hypotheses.gather(-3, index[..., None, None, None].expand(*index.shape, 1, *hypotheses.shape[-2:])).squeeze(
        -3
    )


def _with_std(outputs: Outputs, name: str) -> Outputs:
    return {name: outputs[name], f"{name}_std": STD_PER_SCALE * outputs[f"{name}_scale"]}


def _translation(motion: Outputs) -> Outputs:
    speed = motion["speed"]
    lever = speed.abs().clamp(min=1.0)  # consumers reject a deviation near zero
    return {
        "translation_mps": torch.cat([speed, speed * motion["direction"]], dim=-1),
        "translation_mps_std": STD_PER_SCALE
        * torch.cat([motion["speed_scale"], lever * motion["direction_scale"]], dim=-1),
    }


class Policy(nn.Module):
    """The extractor and the temporal policy, joined for one step."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        self.config = config
        self.extractor = Extractor(config)
        self.temporal = TemporalPolicy(config)
        self.plan_pacing = PlanPacing() if config.focus_channels else None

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
        seen = self.extractor.encode(narrow, narrow_past, wide, wide_past)
        features = torch.cat([feature_history, seen["features"][:, None]], dim=1)  # (B, 10, D)
        step = self.temporal(
            features, speed_mps, left_hand_traffic, action_delay_s[:, None], lane_change_impulses[:, None]
        )
        now = {name: value[:, 0] for name, value in step.items() if not name.endswith("_unit")}
        plan = likeliest(now["plan"], now["plan_logits"])
        if self.plan_pacing:
            plan = self.plan_pacing(plan, step["acceleration"], speed_mps)
        reasons: Outputs = {}
        if "visibility_logits" in seen:
            reasons["visibility"] = seen["visibility_logits"].sigmoid()
        if "stop_line_m" in step:
            reasons |= {"light_probs": now["light_logits"].softmax(-1), **_with_std(step, "stop_line_m")}
        return {
            "features": seen["features"],
            **dict(zip(PLAN_FIELDS, plan.split(3, dim=-1), strict=True)),
            "plan_position_std": STD_PER_SCALE * likeliest(now["plan_scale"][..., :3], now["plan_logits"]),
            **_with_std(now, "lane_lines"),
            "lane_line_probs": now["lane_line_logits"].sigmoid(),
            **_with_std(now, "road_edges"),
            **_with_std(now, "leads"),
            "lead_probs": now["lead_logits"].sigmoid(),
            **_translation(seen),
            **_with_std(seen, "rotation_rps"),
            **_with_std(seen, "wide_from_device_rad"),
            **_with_std(seen, "camera_height_m"),
            "lane_change_probs": now["lane_change_logits"].softmax(-1),
            "road_prob": step["road_logits"].sigmoid(),
            **_with_std(step, "curvature"),
            **_with_std(step, "acceleration"),
            **reasons,
        }
