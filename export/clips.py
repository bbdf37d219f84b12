"""Stretches of driving to calibrate a graph on and to compare it on, as the graph's inputs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive, find_drives, open_drive
from selfdrive_e2e.drives.frames import GAP_S, Pictures, earlier_frames
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.generate import DriveSpec, render_clip, stacked
from selfdrive_e2e.trainer.data.augmentation import no_augmentations, random_augmentations
from selfdrive_e2e.trainer.data.context import HISTORY_STEPS
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.models.config import PolicyConfig

CLIP_FRAMES = HISTORY_STEPS + 2  # the first has no past, and the last two have a full history
MAX_DRIVES = 32  # that are opened, evenly spread
ACTION_DELAY_S = (0.475, 0.375)  # a typical car's, with the pipeline and the smoothing
_GENERATOR_SEED = 7919  # apart from the seeds of training and of evaluation

Tensors = dict[str, Array]
Clip = list[Tensors]  # every input but `feature_history`, without the batch axis, at steps 0.2 s apart
Model = Callable[[Tensors], Tensors]
T = TypeVar("T")


@dataclass(frozen=True)
class Stretch:
    """Frames of one drive, 0.2 s apart."""

    drive: Drive
    frames: Sequence[int]

    def load(self, config: PolicyConfig, rng: np.random.Generator | None = None) -> Clip:
        """As recorded; or with `rng`, through one of the random cameras that training sees through."""
        cameras, arrays = (config.narrow, config.wide), self.drive.arrays
        pictures, present = Pictures(self.drive, cameras), list(self.frames[1:])
        augmentations = no_augmentations(1, cameras)
        if rng is not None:  # release 0.1.0's network never saw a long lens, which would stretch its ranges tenfold
            augmentations = random_augmentations(rng, 1, cameras, long_lenses=bool(config.focus_channels))
        pairs = [pictures.pair(now, past) for now, past in zip(present, self.frames, strict=False)]
        side, age_s = (
            arrays[name][present] if name in arrays else np.full(len(present), np.nan)
            for name in ("impulse_side", "impulse_age_s")
        )
        inputs = pack_pairs(pairs, augmentations.repeat(len(pairs), axis=0)) | {
            "lane_change_impulses": impulse_inputs(side, age_s),
            "speed_mps": arrays["speed_mps"][present, None].clip(min=0).astype(np.float32),
            "left_hand_traffic": arrays["left_hand_traffic"][present, None].astype(np.float32),
            "action_delay_s": np.full((len(present), 2), ACTION_DELAY_S, np.float32),
        }
        return [{name: array[step] for name, array in inputs.items()} for step in range(len(present))]


def recorded(folders: Sequence[Path], count: int) -> list[Stretch]:
    """Up to `count` stretches, spread over the drives under `folders`. No two share a frame."""
    paths: dict[Path, Path] = {}
    for folder in folders:
        if not (found := find_drives(folder)):
            raise InputError(f"{folder} holds no drives; `selfdrive-e2e data generate` makes some")
        paths |= {path.resolve(): path for path in found}
    drives = map(open_drive, spread(list(paths.values()), MAX_DRIVES))
    stretches = [stretch for drive in drives for stretch in _cut(drive)]
    if not stretches:
        raise InputError(f"no clip under {folders[0]} holds {CLIP_FRAMES} frames {GAP_S} s apart")
    return spread(stretches, count)


def generated(config: PolicyConfig, numbers: range, frames: int = CLIP_FRAMES) -> list[Stretch]:
    """Film one stretch for each number, in memory. A number always gives the same one."""
    spec = DriveSpec((config.narrow, config.wide), _GENERATOR_SEED, clips=1, clip_frames=frames, depth=False)
    if not config.focus_channels:  # a network of release 0.1.0, which never saw the later, harsher scenes
        spec = replace(spec, version=1)
    stretches = []
    for number in numbers:
        arrays = stacked(list(render_clip(spec, number, 0)))
        drive = Drive(Path(), spec.cameras, 1 / GAP_S, frames, spec.provenance(number), arrays)
        stretches.append(Stretch(drive, range(frames)))
    return stretches


def play(clip: Clip, model: Model, feature_size: int, state_size: int = 0) -> Iterator[tuple[Tensors, Tensors]]:
    """Each step's inputs and outputs. The model is fed its own features, so its errors build up as on the road."""
    history = np.zeros((HISTORY_STEPS - 1, feature_size), np.float32)
    state = {"state": np.zeros(state_size, np.float32)} if state_size else {}
    for step in clip:
        inputs = step | {"feature_history": history, **state}
        outputs = model(inputs)
        yield inputs, outputs
        history = np.concatenate([history[1:], outputs["features"][None]])
        state = {"state": outputs["next_state"]} if state_size else {}


def batched(tensors: Mapping[str, Array]) -> Tensors:
    return {name: array[None] for name, array in tensors.items()}


def spread(items: Sequence[T], count: int) -> list[T]:
    return list(items) if len(items) <= count else [items[index * len(items) // count] for index in range(count)]


def _cut(drive: Drive) -> Iterator[Stretch]:
    earlier, last = earlier_frames(drive).tolist(), len(drive) - 1
    while last >= 0:
        frames = [last]
        while len(frames) < CLIP_FRAMES and earlier[frames[0]] >= 0:
            frames.insert(0, earlier[frames[0]])
        if len(frames) == CLIP_FRAMES:
            yield Stretch(drive, frames)
            last = frames[0]
        last -= 1
