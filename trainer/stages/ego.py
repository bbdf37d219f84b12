"""Fit World on Rails' ego model: the L1 error of poses over rollouts of ten steps."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn, stack

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import clips_of, relative
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_samples
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.data.shards import drives_of
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    LearningRate,
    Preset,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.storage import load_ego

ROLLOUT_STEPS = 10
HELD_OUT_SAMPLES = 4096
_MID_STEP = 2  # of the future actions: 0.1 s ahead


class Config(StageConfig):
    NEEDS = Needs(("future_curvature", "future_acceleration"), ROLLOUT_STEPS + 1, pictures=False)

    steps: Steps = 600
    batch_size: BatchSize = 256
    lr: LearningRate = 0.03
    preset: Preset = None


def build(run: Run[Config]) -> Stage:
    run.start(drives := stored_drives(run.config))
    return EgoStage(load_ego(run.init) if run.init else EgoModel(), drives, run)


class EgoStage(Stage):
    def __init__(self, ego: EgoModel, drives: Selection, run: Run[Config]) -> None:
        self.model, self._config = ego, run.config
        self._train = run.feed.loading(lambda shard: _rollouts(drives_of(shard)))
        self._held_out = _rollouts(list(drives.scored.values()))

    def batch(self, step: int) -> Mapping[str, Array]:
        train = self._train.at(step)
        return {"rollouts": train[step_samples(self._config.seed, step, self._config.batch_size, len(train))]}

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return ({"rollouts": self._held_out[s]} for s in spread_batches(len(self._held_out), HELD_OUT_SAMPLES, 1024))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, EgoModel)
        logged, actions = batch["rollouts"].split([4, 2], dim=-1)
        poses = [logged[:, 0]]
        for step in range(ROLLOUT_STEPS):
            poses.append(model(poses[-1], actions[:, step], GAP_S))
        errors = (stack(poses, dim=1) - logged).abs()
        last = dict(zip(("ahead_2s_m", "aside_2s_m", "heading_2s_rad", "speed_2s_mps"), errors[:, -1].T, strict=True))
        return {"total": errors.sum((1, 2)).mean(), **{name: e.mean() for name, e in last.items()}, **model.fitted()}


def _rollouts(drives: Sequence[Drive]) -> Array:
    """(count, 11, 6): poses as seen from the first, each with the action that follows it."""
    found = [np.empty((0, ROLLOUT_STEPS + 1, 6))]
    for drive in drives:
        if {"future_curvature", "future_acceleration"} <= drive.arrays.keys():
            actions = np.stack(
                [drive.arrays[f"future_{name}"][:, _MID_STEP] for name in ("curvature", "acceleration")], 1
            )
            for clip in (clip for clip in clips_of(drive) if len(clip.frames) > ROLLOUT_STEPS):
                rows = np.hstack([clip.track[: len(clip.frames)], actions[clip.frames]])
                windows = sliding_window_view(rows, ROLLOUT_STEPS + 1, axis=0).swapaxes(1, 2)
                found.append(np.concatenate([relative(windows[..., :4], windows[:, :1, :4]), windows[..., 4:]], axis=2))
    rollouts = np.concatenate(found).astype(np.float32)
    if not (usable := np.isfinite(rollouts).all(axis=(1, 2))).any():
        raise InputError(f"no clip of {drives[0].path} or the drives with it holds 2 s of poses and actions")
    return rollouts[usable]
