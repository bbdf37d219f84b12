"""Cars in a simulator, as whoever steers them meets them: features and declared inputs out, curvature in."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array, Drive, Turn
from selfdrive_e2e.drives.frames import earlier_frames
from selfdrive_e2e.drives.track import Start
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.augmentation import random_augmentations
from selfdrive_e2e.trainer.data.damage import USABLE, Damage, random_damage
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.data.impulses import MAX_LINGER_S, LastImpulses
from selfdrive_e2e.trainer.data.mirror import mirror_labels
from selfdrive_e2e.trainer.data.runs import column_of
from selfdrive_e2e.trainer.models.encoder import frozen_encoder
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.heads import MIN_STEERING_SPEED_MPS
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.sim.simulator import GeneratorFactory, Simulator, as_simulator
from selfdrive_e2e.trainer.sim.stretches import FRAMES, TRACK_STEPS, usable_stretches

MAX_HEADING_ERROR_RAD = math.radians(15)
DAMAGED_SHARE = 0.15
_MAX_LATERAL_MPS2 = 4.0


class Roads:
    """The drives that rollouts start in, their simulator, and the frozen extractor, which runs on `device`."""

    def __init__(
        self,
        drives: Sequence[Drive],
        generator: GeneratorFactory | Simulator,
        extractor: Extractor,
        device: torch.device,
    ) -> None:
        self.simulator, config = as_simulator(generator), extractor.config
        self.cameras, self.encode = (config.narrow, config.wide), frozen_encoder(extractor, device)
        self._drives, self._stretches = drives, usable_stretches(drives, self.simulator.NEEDS)
        used = sorted({stretch.drive for stretch in self._stretches})
        for drive in (drives[number] for number in used):
            if drive.cameras != self.cameras or drive.arrays["calibration_rpy"].any():
                raise InputError(f"{drive.path} is not in the calibrated cameras of the {config.name} preset")
        self._impulses = {drives[number].path: _last_impulses(drives[number]) for number in used}

    def starts(self, rng: np.random.Generator, count: int) -> list[Start]:
        weights = np.array([stretch.weight for stretch in self._stretches], np.float64)
        stretches = [self._stretches[i] for i in rng.choice(len(weights), count, p=weights / weights.sum())]
        return [Start(self._drives[one.drive], one.clip, int(rng.choice(one.starts))) for one in stretches]

    def recorded(self, starts: Sequence[Start], frames: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Labels and inputs that do not depend on where the car is, as (count, frames, ...)."""
        found = [
            {
                name: column_of([start.drive], name, LABEL_SHAPES.get(name, ()))[rows]
                for name in ("lane_change", "left_hand_traffic", "turn")
            }
            | self._impulses[start.drive.path].labels(rows, rng.uniform(0, MAX_LINGER_S))
            for start, rows in zip(starts, frames, strict=True)
        ]
        return {name: np.stack([one[name] for one in found]).astype(np.float32) for name in found[0]}


class Rollout:
    """A batch of cars in lock step, at 5 Hz. At each of `FRAMES` steps, `look` and then `steer`.

    Half of them see a mirrored world. `recorded` and commands are in that world, and `fleet` is in the recorded one.
    """

    def __init__(self, roads: Roads, rng: np.random.Generator, count: int, most_smoothing_s: float) -> None:
        self._roads, self._rng, self.starts = roads, rng, roads.starts(rng, count)
        tracks = np.stack([one.clip.track[one.index : one.index + TRACK_STEPS] for one in self.starts])
        self.frames = np.stack([one.clip.frames[one.index : one.index + FRAMES] for one in self.starts])
        self.recorded = roads.recorded(self.starts, self.frames, rng)
        self._views = roads.simulator.begin(self.starts, rng)

        mirrored = rng.random(count) < 0.5
        self.sign = np.where(mirrored, -1.0, 1.0)
        mirror_labels(self.recorded, mirrored)
        self._augmentations = random_augmentations(rng, count, roads.cameras, strength=rng.uniform(0, 1, count))
        self._augmentations["mirror"] = mirrored[:, None, None]
        self._augmentations["tone"][:, :, 1] = self._augmentations["tone"][:, :, 0]

        sideways_mps = rng.normal(0, 0.2, count) * (rng.random(count) < 0.6)
        headings_rad = sideways_mps / np.maximum(tracks[:, 0, 3], 6.0)
        offsets_m = np.clip(rng.normal(0, 0.45, count), -1.2, 1.2) * np.minimum(tracks[:, 0, 3] / 12, 1)
        self.fleet = SimulatedCars(tracks, offsets_m, headings_rad, rng, rng.uniform(0, most_smoothing_s, count))
        self._hands_on, self._gusts_mps2 = _interference(rng, count)
        self._hands_on |= self.recorded["turn"] == Turn.INTENDED  # the driver begins a turn, and the policy follows it
        self._damaged_from = np.where(rng.random(count) < DAMAGED_SHARE, rng.integers(1, FRAMES // 2, count), FRAMES)
        self._damages: dict[int, Damage] = {}
        # How much side slip a camera sees depends on the tyres and on where it sits, and a recording has some already.
        self._slip_shares = rng.random(count)
        self.alive = np.ones(count, bool)  # until a car leaves the simulator's range
        self.poses: Array = np.empty(0)  # from which `pictures` were last seen
        self.pictures: Array = np.empty(0)

    def look(self) -> Array | None:
        """The features, except at the first step, which has no past picture."""
        step, error, cars = self.fleet.step, self.fleet.error, self.fleet.cars
        in_range = np.hypot(*error.T[:2]) < 0.99 * self._views.range_m
        self.alive = self.alive & in_range & (np.abs(error[:, 2]) < MAX_HEADING_ERROR_RAD)
        self.poses = cars.poses.copy()
        self.poses[:, 2] += self._slip_shares * (cars.yaw_rad - self.poses[:, 2])
        past, self.pictures = self.pictures, self._views.render(step, self.poses, self.alive)
        if not step:
            return None
        self._augmentations["noise_seed"] += 1
        pairs = [[now[0], then[0], now[1], then[1]] for now, then in zip(self.pictures, past, strict=True)]
        for car in np.flatnonzero(self._damaged_from == step).tolist():
            damage = random_damage(self._rng, self._roads.cameras, list(past[car]))
            if damage.visibility.max() > USABLE:  # a blind policy is not given the wheel
                self._damages[car] = damage
        for car, damage in self._damages.items():
            pairs[car] = damage.spoiled(pairs[car])
        return self._roads.encode(pack_pairs(pairs, self._augmentations))

    def steer(self, curvature: Array | None) -> Array:
        """Returns the lateral acceleration that was commanded in the end, with a person's hands and the gusts."""
        step, command = self.fleet.step, self.fleet.parallel_command()
        if curvature is not None:
            command = np.where(self._hands_on[:, step] | ~self.alive, command, self.sign * curvature)
        squared = np.maximum(self.fleet.cars.speed_mps, MIN_STEERING_SPEED_MPS) ** 2
        lateral_mps2 = np.clip(command * squared + self._gusts_mps2[:, step], -_MAX_LATERAL_MPS2, _MAX_LATERAL_MPS2)
        self.fleet.advance(lateral_mps2 / squared)
        return np.asarray(self.sign * lateral_mps2)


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
