"""The privileged teacher's own experience."""

import numpy as np
import torch
from torch import Tensor

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.methods.latent_distillation.agent import Agent, cues_of
from selfdrive_e2e.trainer.methods.latent_distillation.arena import Arena
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.log import LEFT_OPEN, WIDTH, WorldLogs

STEPS = 40  # 8 s, which is as far as a log sees
MAX_EXPLORATION = 1.5  # in the actor's own deviations
_LANE_CHANGE_SHARE, _IMPULSE_S = 0.35, 5.5


def privileged(arena: Arena, impulses: Array) -> Tensor:
    cues = cues_of(torch.from_numpy(arena.poses[:, 3]), torch.from_numpy(impulses))
    return torch.cat([torch.from_numpy(arena.view()).flatten(1), cues], dim=1)


@torch.no_grad()
def act(agent: Agent, state: Tensor, action: Array, observed: Tensor, noise: Array) -> tuple[Tensor, Array]:
    """The next state and action, from the last ones. `noise` is in the actor's own deviations."""
    device = agent.return_range.device
    state = agent.follow(state.to(device), torch.from_numpy(action).to(device), observed.to(device))
    mean, spread = (values.cpu().numpy() for values in agent.intend(state))
    return state, np.clip(mean + noise * spread, -1, 1).astype(np.float32)


def drive(agent: Agent, ego: EgoModel, logs: WorldLogs, rng: np.random.Generator, explore: bool) -> dict[str, Array]:
    """Arrays of (count, 40, ...), from displaced starts. An action takes effect a step late, as in a car.

    A car that has crashed or left the road is carried on all the same; `alive` says that it had not yet.
    """
    count = len(logs)
    arena = Arena.as_logged(logs.mirrored(rng.random(count) < 0.5))
    arena.poses[:, 1] += rng.normal(0, 0.5, count)
    arena.poses[:, 2] += rng.normal(0, 0.25, count) / np.maximum(arena.poses[:, 3], 6)
    side, impulse_step = rng.choice([-1, 1], count), rng.integers(0, STEPS // 2, count)
    side *= (arena.logs.lanes[np.arange(count), LEFT_OPEN + (side > 0)] > 0) & (rng.random(count) < _LANE_CHANGE_SHARE)
    state, action, alive, rows = torch.zeros(count, agent.state_size), arena.logged_actions(), np.ones(count, bool), []
    noise = explore * rng.uniform(0, MAX_EXPLORATION, (count, 1))
    for step in range(STEPS):
        age_s = (step - impulse_step) * GAP_S
        arena.target_m = (side * (age_s >= 0) * arena.logs.lanes[:, WIDTH]).astype(np.float32)
        observed = privileged(arena, impulse_inputs(np.abs(side) * (1 + (side > 0)) * (age_s < _IMPULSE_S), age_s))
        reward, going = arena.judge()
        row = {"observed": observed.half().numpy(), "action": action, "reward": reward, "going": going, "alive": alive}
        rows.append(row | {"error_m": np.abs(arena.poses[:, 1] - arena.target_m)})
        arena.advance(ego, action)
        state, action = act(agent, state, action, observed, noise * rng.normal(size=action.shape))
        alive = alive & (going > 0)
    return {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]}
