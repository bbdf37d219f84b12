"""Rollouts: the policy steers through simulated pictures, and a teacher says what it should have done."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array, Drive, Turn
from selfdrive_e2e.drives.frames import GAP_S, earlier_frames
from selfdrive_e2e.drives.track import Start, unannounced_lane_change
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.manifest import MAX_SMOOTHING_S
from selfdrive_e2e.trainer.data.augmentation import random_augmentations
from selfdrive_e2e.trainer.data.context import HISTORY_STEPS
from selfdrive_e2e.trainer.data.damage import USABLE, Damage, random_damage
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.data.impulses import MAX_LINGER_S, LastImpulses, impulse_inputs
from selfdrive_e2e.trainer.data.mirror import mirror_labels
from selfdrive_e2e.trainer.data.real_driving import place_key
from selfdrive_e2e.trainer.data.runs import column_of
from selfdrive_e2e.trainer.models.encoder import frozen_encoder
from selfdrive_e2e.trainer.models.heads import MIN_STEERING_SPEED_MPS
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.sim.simulator import GeneratorFactory, Simulator, as_simulator
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES
from selfdrive_e2e.trainer.sim.stretches import (
    ANCHOR_S,
    FRAMES,
    MIN_SPEED_MPS,
    TRACK_STEPS,
    Stretch,
    usable_stretches,
)
from selfdrive_e2e.trainer.teachers.teacher import SeeingTeacher, Teacher, Watcher

MAX_HEADING_ERROR_RAD = math.radians(15)
DAMAGED_SHARE = 0.15
_MAX_LATERAL_MPS2 = 4.0


class RolloutWorker:
    """Rolls out batches of cars in lock step, at 5 Hz. The policy gets pixels and its declared inputs, nothing else.

    The policy runs on the device that it is on.
    """

    def __init__(
        self,
        drives: Sequence[Drive],
        generator: GeneratorFactory | Simulator,
        teacher: Teacher | SeeingTeacher,
        policy: Policy,
    ) -> None:
        self._drives, self._teacher, self._policy = drives, teacher, policy.eval()
        self._simulator = as_simulator(generator)
        self._stretches = usable_stretches(drives, self._simulator.NEEDS)
        self._cameras = policy.config.narrow, policy.config.wide
        used = sorted({stretch.drive for stretch in self._stretches})
        for drive in (drives[number] for number in used):
            if drive.cameras != self._cameras or drive.arrays["calibration_rpy"].any():
                raise InputError(f"{drive.path} is not in the calibrated cameras of the {policy.config.name} preset")
        self._impulses = {number: _last_impulses(drives[number]) for number in used}
        self._device = next(policy.parameters()).device
        self._encode = frozen_encoder(policy.extractor, self._device)

    def roll(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """Arrays of (count, 39, ...). After a car leaves the simulator's range, `alive` is false.

        `drive`, a `place_key`, and `frame` say where in the recordings each step lies.
        """
        weights = np.array([stretch.weight for stretch in self._stretches], np.float64)
        stretches = [self._stretches[i] for i in rng.choice(len(weights), count, p=weights / weights.sum())]
        starts = [int(rng.choice(stretch.starts)) for stretch in stretches]
        tracks = np.stack([s.clip.track[at : at + TRACK_STEPS] for s, at in zip(stretches, starts, strict=True)])
        frames = [s.clip.frames[at : at + FRAMES] for s, at in zip(stretches, starts, strict=True)]
        recorded = self._recorded(stretches, frames, rng)
        places = [Start(self._drives[s.drive], s.clip, at) for s, at in zip(stretches, starts, strict=True)]
        views = self._simulator.begin(places, rng)
        teacher, watcher = _teaching(self._teacher, places)

        mirrored = rng.random(count) < 0.5
        sign = np.where(mirrored, -1.0, 1.0)  # between the recorded world and the one that the policy sees
        mirror_labels(recorded, mirrored)
        augmentations = random_augmentations(rng, count, self._cameras, strength=rng.uniform(0, 1, count))
        augmentations["mirror"], augmentations["tone"][:, :, 1] = (
            mirrored[:, None, None],
            augmentations["tone"][:, :, 0],
        )

        sideways_mps = rng.normal(0, 0.2, count) * (rng.random(count) < 0.6)
        headings_rad = sideways_mps / np.maximum(tracks[:, 0, 3], 6.0)
        offsets_m = np.clip(rng.normal(0, 0.45, count), -1.2, 1.2) * np.minimum(tracks[:, 0, 3] / 12, 1)
        fleet = SimulatedCars(tracks, offsets_m, headings_rad, rng, rng.uniform(0, MAX_SMOOTHING_S, count))
        hands_on, nudges_mps2 = _interference(rng, count)
        hands_on |= recorded["turn"] == Turn.INTENDED  # the driver begins a turn, and the policy follows it through
        damaged_from = np.where(rng.random(count) < DAMAGED_SHARE, rng.integers(1, FRAMES // 2, count), FRAMES)
        damages: dict[int, Damage] = {}
        # How much side slip a camera sees depends on the tyres and on where it sits, and a recording has some already.
        slip_shares = rng.random(count)
        features = np.zeros((count, HISTORY_STEPS - 1 + FRAMES, self._policy.config.feature_size), np.float32)
        alive, rows = np.ones(count, bool), []
        pictures: Array = np.empty(0)
        for step in range(FRAMES):
            error, poses = fleet.error, fleet.cars.poses.copy()
            alive = alive & (np.hypot(*error.T[:2]) < 0.99 * views.range_m)
            alive &= np.abs(error[:, 2]) < MAX_HEADING_ERROR_RAD
            poses[:, 2] += slip_shares * (fleet.cars.yaw_rad - poses[:, 2])
            past, pictures = pictures, views.render(step, poses, alive)
            if watcher is not None:
                watcher.see(step, poses, pictures)
            command = fleet.parallel_command()
            if step:
                augmentations["noise_seed"] += 1
                pairs = [[now[0], then[0], now[1], then[1]] for now, then in zip(pictures, past, strict=True)]
                for car in np.flatnonzero(damaged_from == step).tolist():
                    damage = random_damage(rng, self._cameras, list(past[car]))
                    if damage.visibility.max() > USABLE:  # a blind policy is not given the wheel
                        damages[car] = damage
                for car, damage in damages.items():
                    pairs[car] = damage.spoiled(pairs[car])
                features[:, HISTORY_STEPS - 1 + step] = self._encode(pack_pairs(pairs, augmentations))
                row = self._labelled(fleet, teacher, {name: v[:, step] for name, v in recorded.items()}, sign)
                rows.append(row | {"alive": alive, "offset_m": (sign * error[:, 1]).astype(np.float32)})
                steered = sign * self._act(features[:, step : step + HISTORY_STEPS], row)
                command = np.where(hands_on[:, step] | ~alive, command, steered)
            lateral = np.maximum(fleet.cars.speed_mps, MIN_STEERING_SPEED_MPS) ** 2
            command = np.clip(command * lateral + nudges_mps2[:, step], -_MAX_LATERAL_MPS2, _MAX_LATERAL_MPS2) / lateral
            fleet.advance(command)
        arrays = {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]}
        arrays["frame"] = np.stack(frames)[:, 1:]
        arrays["drive"] = np.repeat([[place_key(place.drive)] for place in places], FRAMES - 1, axis=1)
        return arrays | {"features": features[:, HISTORY_STEPS:].astype(np.float16)}

    def _recorded(
        self, stretches: Sequence[Stretch], frames: Sequence[Array], rng: np.random.Generator
    ) -> dict[str, Array]:
        """Labels and inputs that do not depend on where the car is, as (count, frames, ...)."""
        found = [
            {
                name: column_of([self._drives[stretch.drive]], name, LABEL_SHAPES.get(name, ()))[rows]
                for name in ("lane_change", "left_hand_traffic", "turn")
            }
            | self._impulses[stretch.drive].labels(rows, rng.uniform(0, MAX_LINGER_S))
            for stretch, rows in zip(stretches, frames, strict=True)
        ]
        return {name: np.stack([one[name] for one in found]).astype(np.float32) for name in found[0]}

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


def _last_impulses(drive: Drive) -> LastImpulses:
    return LastImpulses.of(
        column_of([drive], "impulse_side"), column_of([drive], "impulse_age_s"), earlier_frames(drive)
    )


def _interference(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """When a person holds the wheel, and the gusts that push the car, each (count, frames).

    Both show the policy errors that are not of its own making, so it cannot learn to go on with what it was doing.
    """
    engages_at = rng.integers(0, 12, (count, 1)) * (rng.random((count, 1)) < 0.5)
    gusts, level = np.zeros((count, FRAMES)), np.zeros(count)
    for step in range(FRAMES):
        gusts[:, step] = level = 0.8 * level + 0.6 * rng.normal(size=count)
    hands_on = np.arange(FRAMES) < engages_at
    return hands_on, gusts * 0.4 * rng.random((count, 1)) ** 2 * ~hands_on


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
