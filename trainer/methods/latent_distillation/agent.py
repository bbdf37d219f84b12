"""The recurrent state-space model, with its actor and critic. Teacher and student differ only in what they observe."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.data.context import IMPULSE_SLOTS
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import TYPICAL_SPEED_MPS, readout

VIEW_SHAPE = (3, 16, 24)
ACTION_CENTRE, ACTION_RANGE = np.array([0.0, -0.75]), np.array([3.0, 2.75])  # lateral and forward, in m/s^2
CUES = 4
CLASSES = 16
OWN_PARTS = ("encoder.", "decoder.")  # which a student cannot take from its teacher
SEEING_PARTS = (*OWN_PARTS, "posterior.")
_UNIFORM_SHARE = 0.01  # keeps every KL divergence finite
_MIN_STD, _MAX_STD = 0.04, 0.5


def cues_of(speed_mps: Tensor, impulses: Tensor) -> Tensor:
    """(..., 4), from speed (...) and lane-change impulses (..., slots, 2)."""
    pace, sides = speed_mps / TYPICAL_SPEED_MPS, impulses[..., 1] - impulses[..., 0]
    ages = torch.linspace(2, 0, IMPULSE_SLOTS, device=sides.device)
    return torch.stack([2 * pace - 2, 2 * torch.exp(-4 * pace), 2 * sides.sum(-1), 2 * (sides * ages).sum(-1)], dim=-1)


def _layer(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, outputs), nn.LayerNorm(outputs), nn.SiLU())


class Agent(nn.Module):
    """A state is the recurrent vector h, and then z: groups of 16 classes, one-hot or as their probabilities."""

    def __init__(self, config: PolicyConfig, observed: int = math.prod(VIEW_SHAPE)) -> None:
        super().__init__()
        self.width = width = config.temporal_width
        self.state_size = 3 * width
        self.encoder = nn.Sequential(_layer(observed + CUES, width), _layer(width, width))
        self.decoder = nn.Sequential(_layer(self.state_size, width), readout(width, observed + CUES))
        self.before, self.gates = _layer(2 * width + 2, width), nn.Linear(2 * width, 3 * width)
        self.prior = nn.Sequential(_layer(width, width), nn.Linear(width, 2 * width))
        self.posterior = nn.Sequential(_layer(2 * width, width), nn.Linear(width, 2 * width))
        self.outcome = nn.Sequential(_layer(self.state_size, width), readout(width, 2))  # reward, and going on
        self.actor = nn.Sequential(_layer(self.state_size, width), _layer(width, width), readout(width, 4))
        self.critic = nn.Sequential(_layer(self.state_size, width), _layer(width, width), readout(width, 1))
        self.return_range = nn.Buffer(torch.ones(()))

    def recur(self, state: Tensor, action: Tensor) -> Tensor:
        """The next h, by a gated recurrent unit."""
        h, z = state[..., : self.width], state[..., self.width :]
        x = self.before(torch.cat([z, 8 * action], dim=-1))  # or two numbers would be lost among hundreds
        reset, candidate, update = self.gates(torch.cat([x, h], dim=-1)).chunk(3, dim=-1)
        return h + (update - 1).sigmoid() * ((reset.sigmoid() * candidate).tanh() - h)

    def expect(self, h: Tensor) -> Tensor:
        return _probabilities(self.prior(h))

    def infer(self, h: Tensor, embedded: Tensor) -> Tensor:
        return _probabilities(self.posterior(torch.cat([h, embedded], dim=-1)))

    def follow(self, state: Tensor, action: Tensor, observed: Tensor) -> Tensor:
        """The next state when driving: with z's probabilities, so that the same pictures give the same action."""
        h = self.recur(state, action)
        return torch.cat([h, self.infer(h, self.encoder(observed)).flatten(-2)], dim=-1)

    def intend(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The action's mean, from -1 to 1, and its deviation."""
        mean, spread = self.actor(state).chunk(2, dim=-1)
        return mean.tanh(), _MIN_STD + (_MAX_STD - _MIN_STD) * (spread - 1).sigmoid()


def sampled(h: Tensor, probabilities: Tensor) -> Tensor:
    """A state with z drawn, through which gradients pass straight."""
    chosen = (
        (probabilities.detach().cumsum(-1) < torch.rand_like(probabilities[..., :1])).sum(-1).clamp(max=CLASSES - 1)
    )
    return torch.cat([h, (F.one_hot(chosen, CLASSES) + probabilities - probabilities.detach()).flatten(-2)], dim=-1)


def _probabilities(logits: Tensor) -> Tensor:
    return (1 - _UNIFORM_SHARE) * logits.unflatten(-1, (-1, CLASSES)).softmax(-1) + _UNIFORM_SHARE / CLASSES
