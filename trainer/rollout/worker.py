"""Rollouts: the policy steers through simulated pictures, and a teacher says what it should have done."""

from collections.abc import Sequence

import numpy as np
import torch

from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array, Drive, Turn
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import Start, unannounced_lane_change
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.manifest import MAX_SMOOTHING_S
from selfdrive_e2e.trainer.data.context import HISTORY_STEPS
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.data.real_driving import place_key
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.rollout.rollout import Roads, Rollout
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.sim.simulator import GeneratorFactory, Simulator
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES
from selfdrive_e2e.trainer.sim.stretches import ANCHOR_S, FRAMES, MIN_SPEED_MPS
from selfdrive_e2e.trainer.teachers.teacher import SeeingTeacher, Teacher, Watcher


class RolloutWorker:
    """The policy gets pixels and its declared inputs, nothing else. It runs on the device that it is on."""

    def __init__(
        self,
        drives: Sequence[Drive],
        generator: GeneratorFactory | Simulator,
        teacher: Teacher | SeeingTeacher,
        policy: Policy,
    ) -> None:
        self._teacher, self._policy, self._device = teacher, policy.eval(), next(policy.parameters()).device
        self._roads = Roads(drives, generator, policy.extractor, self._device)

    def roll(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """Arrays of (count, 39, ...). After a car leaves the simulator's range, `alive` is false.

        `drive`, a `place_key`, and `frame` say where in the recordings each step lies.
        """
        rollout = Rollout(self._roads, rng, count, MAX_SMOOTHING_S)
        teacher, watcher = _teaching(self._teacher, rollout.starts)
        features = np.zeros((count, HISTORY_STEPS - 1 + FRAMES, self._policy.config.feature_size), np.float32)
        fleet, sign, rows = rollout.fleet, rollout.sign, []
        for step in range(FRAMES):
            seen, curvature = rollout.look(), None
            if watcher is not None:
                watcher.see(step, rollout.poses, rollout.pictures)
            if seen is not None:
                features[:, HISTORY_STEPS - 1 + step] = seen
                row = self._labelled(fleet, teacher, {name: v[:, step] for name, v in rollout.recorded.items()}, sign)
                rows.append(row | {"alive": rollout.alive, "offset_m": (sign * fleet.error[:, 1]).astype(np.float32)})
                curvature = self._act(features[:, step : step + HISTORY_STEPS], row)
            rollout.steer(curvature)
        arrays = {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]}
        arrays["frame"] = rollout.frames[:, 1:]
        arrays["drive"] = np.repeat([[place_key(start.drive)] for start in rollout.starts], FRAMES - 1, axis=1)
        return arrays | {"features": features[:, HISTORY_STEPS:].astype(np.float16)}

    def _labelled(
        self, fleet: SimulatedCars, teacher: Teacher, recorded: dict[str, Array], sign: Array
    ) -> dict[str, Array]:
        plans = teacher.plan(fleet.situation(ANCHOR_S))
        curvature, acceleration = fleet.actions(plans)
        labels = {"plan": _as_policy_plan(plans, sign), "curvature": sign * curvature}
        # Before the impulse, the anchor may already be in the next lane, and the teacher would start too early.
        unknown = unannounced_lane_change(recorded["lane_change"], ANCHOR_S) | (recorded["turn"] == Turn.INTENDED)
        for values in labels.values():
            values[unknown | (fleet.cars.speed_mps < MIN_SPEED_MPS)] = np.nan
        row = labels | {
            "acceleration": acceleration,
            "lane_change": recorded["lane_change"],
            "speed_mps": fleet.cars.speed_mps,
            "left_hand_traffic": recorded["left_hand_traffic"],
            "action_delay_s": fleet.delays_s,
            "lane_change_impulses": impulse_inputs(recorded["impulse_side"], recorded["impulse_age_s"]),
        }
        return {name: values.astype(np.float32) for name, values in row.items()}

    @torch.inference_mode()
    def _act(self, window: Array, row: dict[str, Array]) -> Array:
        names = ("speed_mps", "left_hand_traffic", "action_delay_s", "lane_change_impulses")
        inputs = window, *(row[name][:, None] for name in names)
        outputs = self._policy.temporal(*(torch.from_numpy(values).to(self._device) for values in inputs))
        return np.nan_to_num(outputs["curvature"][:, 0].cpu().double().numpy())


def _teaching(teacher: Teacher | SeeingTeacher, starts: Sequence[Start]) -> tuple[Teacher, Watcher | None]:
    if isinstance(teacher, SeeingTeacher):
        watcher = teacher.watch(starts)
        return watcher, watcher
    return teacher, None


def _as_policy_plan(plans: Array, sign: Array) -> Array:
    """The planar plan in the policy's fields. Past its anchor, a teacher that sees no road is only guessing."""
    x, y, course, speed, accel, curvature = np.moveaxis(plans, -1, 0)
    y, course, curvature = (values * sign[:, None] for values in (y, course, curvature))
    direction = np.exp(1j * course)
    velocity, acceleration = speed * direction, (accel + 1j * curvature * speed**2) * direction
    fields = np.full((len(plans), *LABEL_SHAPES["plan"]), np.nan)
    known = [x, y, velocity.real, velocity.imag, acceleration.real, acceleration.imag, course, curvature * speed]
    fields[..., [0, 1, 3, 4, 6, 7, 11, 14]] = np.stack(known, axis=-1)
    fields[:, PLAN_TIMES_S > ANCHOR_S + (ANCHOR_POSES - 1) * GAP_S] = np.nan
    return fields
