"""The frozen extractor's features for every frame, computed once so that later stages never touch pixels.

Each drive is seen twice, plain and mirrored. Each clip of a view keeps one augmentation, as one camera would.
"""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import Cameras, Pictures, earlier_frames
from selfdrive_e2e.trainer.data.augmentation import hide_unseen_surface, no_augmentations, random_augmentations
from selfdrive_e2e.trainer.data.damage import BLIND, Damage, random_damage
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.data.hidden import hazards_shown, newly_hidden
from selfdrive_e2e.trainer.data.non_pictures import non_picture_clip
from selfdrive_e2e.trainer.data.real_driving import MIN_SPEED_MPS
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array

Encoder = Callable[[Mapping[str, Array]], Array]  # from packed frames to features

VERSION = 2  # part of every file name: raise it when the augmentations change, so that old features are not reused
PLAIN, MIRRORED = 0, 1
BLANK_CLIP_SHARE = 0.02
GOES_BLANK_SHARE = 0.02  # the camera fails part-way, and what is in memory must not keep the road alive
DAMAGED_CLIP_SHARE = 0.12
_NON_PICTURE_MOMENTS = 6
_BATCH_SIZE = 32


class FeatureCache:
    """`folder` must belong to one extractor."""

    def __init__(self, folder: Path, encode: Encoder, cameras: Cameras, width: int) -> None:
        self._folder, self._encode, self._cameras = folder, encode, cameras
        self.entry_type = np.dtype(
            [("features", np.float16, (width,)), ("blank", np.bool_), ("hidden", np.bool_, (2,))]
        )

    def holds(self, fingerprint: str, augment: bool) -> bool:
        return self._path(fingerprint, augment).is_file()

    def entries(self, drive: Drive, fingerprint: str, augment: bool) -> Array:
        """(view, frame) records: `features`, without bottleneck noise; whether the frame was `blank`, so that it showed
        no road; and whether its lead, and its lamp, were `hidden`.
        """
        path = self._path(fingerprint, augment)
        if (entries := stored_array(path, self.entry_type, (2, len(drive)))) is not None:
            return np.array(entries)
        rng = np.random.default_rng(int(fingerprint, 16)) if augment else None
        return store_array(path, np.stack([self._compute(drive, view, rng) for view in (PLAIN, MIRRORED)]))

    def _path(self, fingerprint: str, augment: bool) -> Path:
        return self._folder / f"{fingerprint}-{'augmented' if augment else 'plain'}-{VERSION}.npy"

    def _compute(self, drive: Drive, view: int, rng: np.random.Generator | None) -> Array:
        past, pictures = earlier_frames(drive), Pictures(drive, self._cameras)
        frames = np.flatnonzero(past >= 0)  # like the runtime, keep no features of a frame that has no past
        _, starts, clip, lengths = np.unique(drive.arrays["clip"], True, True, True)
        augmentations = (
            no_augmentations(len(starts), self._cameras)
            if rng is None
            else random_augmentations(rng, len(starts), self._cameras)
        )
        augmentations["mirror"] = view == MIRRORED
        # A frame must look the same as the past as it did as the present.
        augmentations["tone"][:, :, 1] = augmentations["tone"][:, :, 0]

        entries = np.zeros(len(drive), self.entry_type)
        stand_ins = {}
        damages: dict[int, tuple[int, Damage]] = {}  # by clip, each with its first frame
        if rng is not None:
            for index in np.flatnonzero(rng.random(len(starts)) < BLANK_CLIP_SHARE + GOES_BLANK_SHARE).tolist():
                whole = rng.random() < BLANK_CLIP_SHARE / (BLANK_CLIP_SHARE + GOES_BLANK_SHARE)
                first = starts[index] + (0 if whole else rng.integers(lengths[index]))
                entries["blank"][first : starts[index] + lengths[index]] = True
                camera = self._cameras[0]
                stand_ins[index] = non_picture_clip(rng, _NON_PICTURE_MOMENTS, camera.width, camera.height)
            for index in np.flatnonzero(rng.random(len(starts)) < DAMAGED_CLIP_SHARE).tolist():
                clip_frames = slice(starts[index], starts[index] + lengths[index])
                first = starts[index] + rng.integers(lengths[index]) * rng.integers(2)
                moving = drive.arrays["speed_mps"][clip_frames].min() > MIN_SPEED_MPS
                damages[index] = first, random_damage(rng, self._cameras, pictures.frame(first) if moving else None)
        non_picture = entries["blank"].copy()

        for start in range(0, len(frames), _BATCH_SIZE):
            batch = frames[start : start + _BATCH_SIZE]
            moments = np.stack([batch, past[batch]], 1)
            pairs = [pictures.pair(present, before) for present, before in moments.tolist()]
            surface = np.stack([pictures.surface(frame) for frame in batch])
            shown = hazards_shown(surface)
            for sample, frame in enumerate(batch):
                first, damage = damages.get(clip[frame], (0, None))
                if damage and frame >= first:
                    pairs[sample] = damage.spoiled(pairs[sample], (True, past[frame] >= first))
                    damage.hide(surface[sample])
                    entries["blank"][frame] |= damage.visibility.max() < BLIND
            for sample, moment in np.argwhere(non_picture[moments]):
                frame = moments[sample, moment]
                pairs[sample][moment], pairs[sample][2 + moment] = stand_ins[clip[frame]][
                    :, frame % _NON_PICTURE_MOMENTS
                ]
            batch_augmentations = augmentations[clip[batch]]
            batch_augmentations["noise_seed"] = batch_augmentations["noise_seed"][:, :, :1] + moments[
                :, None, :
            ].astype(np.uint32)
            hide_unseen_surface(surface[..., :: -1 if view == MIRRORED else 1], batch_augmentations)
            entries["hidden"][batch] = newly_hidden(shown, surface, batch_augmentations)
            entries["features"][batch] = self._encode(pack_pairs(pairs, batch_augmentations))
        return entries
