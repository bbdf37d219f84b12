"""The camera student as it runs in the car: a policy whose action comes from a recurrent state."""

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from selfdrive_e2e.trainer.methods.latent_distillation.agent import ACTION_CENTRE, ACTION_RANGE, Agent, cues_of
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import MIN_STEERING_SPEED_MPS, Outputs
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.storage.checkpoint import load_feedforward_policy, load_stage, read_info

FEATURE_SCALE = 0.4  # gives features about the power of a bird's-eye view, so that the same loss weights suit both


def seen(features: Tensor, speed_mps: Tensor, impulses: Tensor) -> Tensor:
    return torch.cat([FEATURE_SCALE * features, cues_of(speed_mps, impulses)], dim=-1)


class Student(Policy):
    """Lanes, leads and plans are still the temporal policy's. The state ends with the last action."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__(config)
        self.agent = Agent(config, config.feature_size)
        self.config = replace(config, recurrent_size=self.agent.state_size + 2)

    def forward(  # type: ignore[override]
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
        state: Tensor,
    ) -> Outputs:
        car = lane_change_impulses, speed_mps, left_hand_traffic, action_delay_s
        outputs = super().forward(narrow, narrow_past, wide, wide_past, feature_history, *car)
        observed = seen(outputs["features"], speed_mps[:, 0], lane_change_impulses)
        state = self.agent.follow(state[:, :-2], state[:, -2:], observed)
        action, spread = self.agent.intend(state)
        reach = action.new_tensor(ACTION_RANGE.tolist())
        wish, spread = action.new_tensor(ACTION_CENTRE.tolist()) + reach * action, reach * spread
        squared = speed_mps.clamp(min=MIN_STEERING_SPEED_MPS).square()
        return outputs | {
            "curvature": wish[:, :1] / squared,
            "curvature_std": spread[:, :1] / squared,
            "acceleration": wish[:, 1:],
            "acceleration_std": spread[:, 1:],
            "next_state": torch.cat([state, action], dim=1),
        }


def load_policy(path: Path | str) -> Policy:
    """The whole policy, on the CPU, in evaluation mode."""
    return load_stage(path, "student", Student) if read_info(path).stage == "student" else load_feedforward_policy(path)
