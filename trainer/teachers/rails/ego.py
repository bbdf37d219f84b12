"""The ego model: a kinematic bicycle, whose five numbers are fitted to logged poses and actions."""

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.models.config import PolicyConfig

_FIRST_GUESS = {"front_m": 1.4, "rear_m": 1.4, "steering_m": 2.0, "throttle_gain": 0.7, "brake_gain": 0.7}


class EgoModel(nn.Module):
    """`steering_m` turns a commanded curvature into the tangent of the wheels' angle."""

    def __init__(self, _: PolicyConfig | None = None) -> None:
        super().__init__()
        self.logarithms = nn.Parameter(torch.tensor(list(_FIRST_GUESS.values())).log())

    def fitted(self) -> dict[str, Tensor]:
        return dict(zip(_FIRST_GUESS, self.logarithms.exp(), strict=True))

    def forward(self, poses: Tensor, actions: Tensor, seconds: float) -> Tensor:
        """From `poses` (..., [x, y, heading, speed]) under `actions` (..., [curvature, acceleration])."""
        front_m, rear_m, steering_m, throttle_gain, brake_gain = self.logarithms.exp()
        (x, y, heading, speed), (curvature, wish) = poses.unbind(-1), actions.unbind(-1)
        slip = torch.atan(rear_m / (front_m + rear_m) * steering_m * curvature)
        reached = (speed + torch.where(wish > 0, throttle_gain, brake_gain) * wish * seconds).clamp(min=0)
        distance_m = (speed + reached) / 2 * seconds
        turn = distance_m * slip.sin() / rear_m
        course = heading + turn / 2 + slip
        return torch.stack([x + distance_m * course.cos(), y + distance_m * course.sin(), heading + turn, reached], -1)
