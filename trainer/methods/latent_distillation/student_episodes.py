"""The student's own experience: it steers through reprojected drives, and their world logs say how well."""

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.methods.latent_distillation.agent import ACTION_RANGE, Agent
from selfdrive_e2e.trainer.methods.latent_distillation.arena import Arena
from selfdrive_e2e.trainer.methods.latent_distillation.episodes import MAX_EXPLORATION, act, privileged
from selfdrive_e2e.trainer.methods.latent_distillation.experience import Episodes
from selfdrive_e2e.trainer.methods.latent_distillation.student import seen
from selfdrive_e2e.trainer.models.heads import MIN_STEERING_SPEED_MPS
from selfdrive_e2e.trainer.rollout.rollout import Roads, Rollout
from selfdrive_e2e.trainer.sim.stretches import FRAMES
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs


def moments(arena: Arena, features: Array, impulses: Array, action: Array) -> dict[str, Array]:
    """One row for each car: what the student is given, and what its teacher sees and its rewards say."""
    reward, going = arena.judge()
    return {
        "features": features.astype(np.float32),
        "speed_mps": arena.poses[:, 3],
        "impulses": impulses,
        "privileged": privileged(arena, impulses).half().numpy(),
        "action": action,
        "reward": reward,
        "going": going,
        "error_m": np.abs(arena.poses[:, 1] - arena.target_m),
    }


def drive(agent: Agent, roads: Roads, rng: np.random.Generator, count: int) -> Episodes:
    """The cars keep the recorded pace, so the forward action is the driver's."""
    rollout = Rollout(roads, rng, count, most_smoothing_s=0.0)
    logs, noise = _logs_of(rollout), rng.uniform(0, MAX_EXPLORATION, (count, 1))
    state, usable, rows = torch.zeros(count, agent.state_size), [np.ones(count, bool)], []
    known = logs.known
    if not known.any():
        return {}, np.zeros(count)
    rollout.look()
    lateral_mps2 = rollout.steer(None)
    for step in range(1, FRAMES):
        features, now = rollout.look(), np.arange(count) * FRAMES + step
        assert features is not None
        usable.append(usable[-1] & rollout.alive & known[now])
        # Where the log says nothing, a car is of no more use, and is carried on in some moment that is known.
        arena = Arena.as_logged(logs[np.where(known[now], now, known.argmax())].mirrored(rollout.sign < 0))
        arena.poses[:, 1:3] += rollout.sign[:, None] * rollout.fleet.error[:, 1:3]
        action = arena.logged_actions()
        action[:, 0] = np.clip(lateral_mps2 / ACTION_RANGE[0], -1, 1)
        impulses = impulse_inputs(*(rollout.recorded[name][:, step] for name in ("impulse_side", "impulse_age_s")))
        rows.append(row := moments(arena, features, impulses, action))
        observed = seen(*(torch.from_numpy(row[name]) for name in ("features", "speed_mps", "impulses")))
        state, action = act(agent, state, action, observed, noise * rng.normal(size=action.shape))
        squared = np.maximum(rollout.fleet.cars.speed_mps, MIN_STEERING_SPEED_MPS) ** 2
        lateral_mps2 = rollout.steer(ACTION_RANGE[0] * action[:, 0] / squared)
    return {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]}, np.sum(usable[1:], axis=0)


def _logs_of(rollout: Rollout) -> WorldLogs:
    """Each car's frames in turn."""
    drives = {start.drive.path: start.drive for start in rollout.starts}
    logs = {path: WorldLogs.of([drive]) for path, drive in drives.items()}
    cars = zip(rollout.starts, rollout.frames, strict=True)
    return WorldLogs.joined([logs[start.drive.path][frames] for start, frames in cars])
