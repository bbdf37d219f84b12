"""The last stage, on-policy: the learner fits a teacher's actions in the states that the policy itself gets into."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.trainer.data.sampling import step_rng
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.engine.run import Run, Settings
from selfdrive_e2e.trainer.engine.stage import Batch
from selfdrive_e2e.trainer.engine.supervision import FRAME_NUMBER
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.rollout.pool import ActorPool
from selfdrive_e2e.trainer.rollout.replay_buffer import ReplayBuffer
from selfdrive_e2e.trainer.sim.stretches import MIN_SPEED_MPS
from selfdrive_e2e.trainer.stages import temporal
from selfdrive_e2e.trainer.stages.temporal import TemporalStage
from selfdrive_e2e.trainer.teachers.rails.cache import ValueCache

DEFAULTS = Settings(steps=4000, batch_size=128, lr=1.5e-3)
BUFFER_ROLLOUTS = 2400
RECORDED_SHARE = 0.3  # of a batch: recorded windows, which keep lanes, leads and the far plan trained
MAX_REUSE = 4  # windows drawn for each simulated frame; beyond it the learner waits
PUBLISH_EVERY_STEPS = 10


class Recipe(temporal.Recipe):
    reuse: float = Field(default=MAX_REUSE, gt=0, le=1000)
    recorded_share: float = Field(default=RECORDED_SHARE, gt=0, le=0.9)


class OnPolicyStage(TemporalStage):
    """Held-out metrics are the off-policy stage's, so the two can be compared."""

    def __init__(
        self,
        policy: Policy,
        drives: Selection,
        run: Run,
        cache_root: Path,
        actors: ActorPool,
        reuse: float = MAX_REUSE,
        ray_address: str | None = None,
        values: ValueCache | None = None,
        recorded_share: float = RECORDED_SHARE,
        reprojected: bool = True,
    ) -> None:
        """Rollouts count as real driving only if they are `reprojected`: a world model's pictures are not real ones."""
        super().__init__(policy, drives, run, cache_root, ray_address, values)
        self._valued, self._recorded_share = values is not None, recorded_share
        self._run, self._actors, self._reuse = run, actors, reuse
        self._buffer = ReplayBuffer(BUFFER_ROLLOUTS)
        self._frames = self._drawn = 0
        self._reprojected = reprojected

    def batch(self, step: int) -> Mapping[str, Array]:
        """Unlike other stages' batches, these depend on timing, so a run cannot be repeated bit for bit."""
        seed, size = self._settings.seed, self._settings.batch_size
        rng, recorded_count = step_rng(seed, step), max(min(round(self._recorded_share * size), size - 1), 1)
        self._drawn += size - recorded_count
        while (rollouts := self._actors.take(wait=self._drawn > self._reuse * self._frames)) is not None:
            places = zip(rollouts.pop("drive")[:, 0].tolist(), rollouts.pop("frame"), strict=True)
            numbers = np.stack([self._run.supervision.numbers(*place) for place in places])
            self._buffer.add(rollouts | {FRAME_NUMBER: np.where(self._reprojected, numbers, -1)})
            self._frames += int(rollouts["alive"].sum())
        simulated = self._buffer.sample(rng, size - recorded_count)
        if self._valued:  # a rollout keeps the recorded pace, which is no better than the driver's
            simulated["acceleration"][:] = np.nan
        recorded = self._recorded(step, recorded_count, rng)
        # The recorded driver's lane keeping is what on-policy training is there to replace, wherever a teacher can.
        keeping_lane = ~(recorded["lane_change"][..., 0] > 0) & (recorded["road_prob"] != 0)
        recorded["curvature"][keeping_lane & (recorded["speed_mps"] >= MIN_SPEED_MPS)] = np.nan
        batch = {name: _joined(simulated, recorded, name) for name in sorted(simulated.keys() | recorded.keys())}
        return batch | {"policy_lag": step - batch["policy_step"]}

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        if self._run.step % PUBLISH_EVERY_STEPS == 0:
            self._actors.publish(self._run.step, model.get_submodule("temporal"))
        lag = batch["policy_lag"]
        return {
            **super().losses(model, batch),
            "rollouts/policy_lag_steps": lag.nanmean(),
            "rollouts/newest_policy_lag_steps": lag[lag.isfinite()].min(),
            "rollouts/offset_m": batch["offset_m"].abs().nanmean(),
            "rollouts/frames": lag.new_tensor(self._frames),
            "rollouts/actors_replaced": lag.new_tensor(self._actors.replaced),
        }


def _joined(first: Mapping[str, Array], second: Mapping[str, Array], name: str) -> Array:
    """One array for both halves of a batch. A half that lacks it has NaN, which the loss ignores."""
    shape = (first[name] if name in first else second[name]).shape[1:]
    halves = (half.get(name, np.full((len(half["features"]), *shape), np.nan, np.float32)) for half in (first, second))
    return np.concatenate(list(halves))
