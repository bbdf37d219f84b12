"""The future-anchored Plan Model: how a recorded driver got from a recent past to a known future.

It knows nothing of lanes. Given a displaced past and the recorded future, it joins the two as a driver would,
and that is the recovery which the policy learns.
"""

import numpy as np
import torch
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.track import rates_along, relative
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.trainer.models import bases
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import HYPOTHESES, MIN_STEERING_SPEED_MPS, Outputs, laplace, readout
from selfdrive_e2e.trainer.models.likelihood import class_loss, laplace_loss
from selfdrive_e2e.trainer.models.policy import select
from selfdrive_e2e.trainer.sim.situation import Situation

CUES = 31
CHOICE_WEIGHT = 0.1
_MIN_WIDTH = 128
_MAX_CUE = 8.0
# Actions are read from the first second's curvature and acceleration, so those count most.
_SOON = torch.tensor(1 / (1 + (PLAN_TIMES_S / 2) ** 2), dtype=torch.float32)
_WEIGHTS = torch.outer(_SOON + 0.05, torch.tensor([0.5, 1.0, 0.5, 0.5, 1.0, 4.0]))


def model_inputs(situation: Situation) -> dict[str, Array]:
    """The situation as accelerations, so that every cue is of order one at any speed and any anchor time."""
    now, seconds = situation.history[:, -1], situation.anchor_s
    speed = now[:, 3]
    lateral = np.maximum(speed, MIN_STEERING_SPEED_MPS) ** 2  # from curvature to m/s^2
    curvatures, accels = rates_along(situation.history)
    anchor = relative(situation.anchor, now[:, None])
    x, y, course, anchor_speed = anchor[:, 0].T
    chord_m = np.maximum(np.hypot(x, y), 2.0)
    anchor_curvatures, anchor_accels = rates_along(anchor)
    # The steady curvatures that would reach the anchor's position, and its course.
    to_place, to_course = 2 * np.arctan2(y, np.maximum(x, 1.0)) / chord_m, course / chord_m
    ahead = [
        4 * (to_place - curvatures[:, -1]) * lateral,
        8 * (to_course - to_place) * lateral,
        2 * (anchor_curvatures - to_course[:, None]) * lateral[:, None],
        4 * (np.hypot(x, y) / seconds - speed) / seconds,
        2 * (anchor_speed - speed) / seconds,
        anchor_accels,
        seconds / 4 - 1,
        6 / seconds - 2,
    ]
    anchored = np.asarray(np.isfinite(anchor).all(axis=(1, 2)))
    past = [speed / 12 - 1.5, np.exp(-speed / 4), curvatures[:, -1] * lateral, accels]
    past += [4 * np.diff(curvatures) * lateral[:, None], anchored, 8 * np.gradient(accels, axis=1)[:, -2:]]
    cues = np.hstack([np.column_stack(past), np.where(anchored[:, None], np.column_stack(ahead), 0.0)])
    present = np.column_stack([speed, curvatures[:, -1]])
    return {"cues": np.clip(cues, -_MAX_CUE, _MAX_CUE).astype(np.float32), "present": present.astype(np.float32)}


class PlanModel(nn.Module):
    """Residual feed-forward blocks, then five Laplace hypotheses as departures from holding speed and curvature."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        width = max(config.head_width, _MIN_WIDTH)
        self.basis = nn.Buffer(bases.level_and_splines(14), persistent=False)
        self.scale_basis = nn.Buffer(bases.level_and_splines(5), persistent=False)
        self.times_s = nn.Buffer(bases.PLAN_TIMES_S.clone(), persistent=False)
        self.embed = nn.Linear(CUES, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), readout(width, width))
            for _ in range(3)
        )
        knots = 6 * (len(self.basis) + len(self.scale_basis))
        self.common_head = readout(width, knots)
        self.difference_head = readout(width, HYPOTHESES * knots)
        self.choice_head = readout(width, HYPOTHESES)
        nn.init.normal_(self.difference_head.bias, std=0.1)  # or the first hypothesis would always win

    def forward(self, cues: Tensor, present: Tensor, scene: Tensor | float = 0.0) -> Outputs:
        """`plan` is (B, 5, 33, 6), with the columns of `teacher.py`. `scene` is what a world model adds of pictures."""
        x = self.embed(cues) + scene
        for block in self.blocks:
            x = x + block(x)
        knots = self.common_head(x)[:, None] + 0.3 * self.difference_head(x).unflatten(-1, (HYPOTHESES, -1))
        shape, scale = knots.unflatten(-1, (6, -1)).split([len(self.basis), len(self.scale_basis)], dim=-1)

        speed, curvature, t = present[:, :1], present[:, 1:], self.times_s
        zero, steering_speed = 0 * speed * t, speed.clamp(min=MIN_STEERING_SPEED_MPS)
        turn = (curvature * speed * t).clamp(-1.5, 1.5)
        steady = [speed * t * torch.sinc(turn / torch.pi), speed * t * turn / 2 * torch.sinc(turn / 2 / torch.pi) ** 2]
        steady += [turn, speed + zero, zero, curvature + zero]
        drift = 0.01 + 0.15 * t**2
        units = [drift + zero, drift + zero, (0.02 + 0.3 * t) / steering_speed, 0.02 + 0.3 * t + zero, 0.5 + zero]
        unit = torch.stack([*units, 0.3 / steering_speed**2 + zero], dim=-1)[:, None]
        plan = torch.stack(steady, dim=-1)[:, None] + unit * (shape @ self.basis).mT
        return laplace("plan", plan, (scale @ self.scale_basis).mT, unit) | {"plan_logits": self.choice_head(x)}

    @torch.inference_mode()
    def plan(self, situation: Situation) -> Array:
        device = self.times_s.device
        outputs = self(**{name: torch.from_numpy(value).to(device) for name, value in model_inputs(situation).items()})
        return mean_plan(outputs).double().cpu().numpy()


def plan_losses(outputs: Outputs, label: Tensor, choice_weight: float = CHOICE_WEIGHT) -> dict[str, Tensor]:
    """The Laplace loss of the nearest hypothesis, and the cross-entropy of choosing it."""
    unit, weights = outputs["plan_unit"], _WEIGHTS.to(label.device)
    winner = ((outputs["plan"].detach() - label[:, None]).abs() / unit * weights).sum((-1, -2)).argmin(-1)
    plan, scale = select(outputs["plan"], winner), select(outputs["plan_scale"], winner)
    fit, choice = laplace_loss(plan, scale, unit[:, 0], label, weights), class_loss(outputs["plan_logits"], winner)
    return {"total": fit + choice_weight * choice, "loss/plan": fit, "loss/plan_choice": choice}


def mean_plan(outputs: Outputs) -> Tensor:
    """The hypotheses' weighted mean: the likeliest alone would jump, and ignore small offsets."""
    return torch.einsum("bh,bhtc->btc", outputs["plan_logits"].softmax(-1), outputs["plan"])
