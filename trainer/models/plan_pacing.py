"""Make the plan's speed agree with the action, which has another teacher."""

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.models.bases import PLAN_TIMES_S

HOLD_S, FADE_S = 1.0, 2.0  # the action outlasts the longest actuator delay, and then gives way to the plan


class PlanPacing(nn.Module):
    """It has no weights, and runs only in the car: the plan is trained to be the recorded driver's."""

    def __init__(self) -> None:
        super().__init__()
        half_steps_s = torch.diag(PLAN_TIMES_S.diff() / 2)
        trapezoids = nn.functional.pad(half_steps_s, (1, 0, 1, 0)) + nn.functional.pad(half_steps_s, (1, 0, 0, 1))
        self.integral = nn.Buffer(trapezoids.cumsum(1), persistent=False)  # rates @ integral: the totals so far
        self.share = nn.Buffer(torch.exp(-(PLAN_TIMES_S - HOLD_S).clamp(min=0) / FADE_S), persistent=False)

    def forward(self, plan: Tensor, acceleration: Tensor, speed_mps: Tensor) -> Tensor:
        """`plan` is (B, 33, 15), and the others (B, 1). It starts at the car's speed, and never reverses."""
        _, aside, _, sideways, planned, rest = plan.split([1, 2, 1, 2, 1, 8], dim=-1)
        accel = planned[..., 0] + self.share * (acceleration - planned[..., 0])
        speed = (speed_mps + accel @ self.integral).relu()
        ahead = speed @ self.integral
        return torch.cat([ahead[..., None], aside, speed[..., None], sideways, accel[..., None], rest], dim=-1)
