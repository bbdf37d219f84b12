"""The frames of many drives as one table, each with the frame 0.2 s before it, read in the model's layout."""

from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.csrc.augment import pack_frames
from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array, Drive
from selfdrive_e2e.drives.frames import GAP_S, earlier_rows
from selfdrive_e2e.drives.i420 import seen_box
from selfdrive_e2e.errors import InputError

_CAR_STATE = ("speed_mps", "left_hand_traffic")


class FrameTable:
    """Car state and labels of every frame of some drives, in memory (4 kB a frame). Absent labels are NaN."""

    def __init__(self, drives: Sequence[Drive]) -> None:
        if not any(name in drive.arrays for drive in drives for name in LABEL_SHAPES):
            raise InputError(f"{drives[0].path} and the drives with it hold no labels to learn from")
        self.starts = np.cumsum([0, *map(len, drives)])
        self._labels = {
            name: np.full((len(self), *shape), np.nan, np.float32)
            for name, shape in (LABEL_SHAPES | dict.fromkeys(_CAR_STATE, ())).items()
        }
        self.earlier = earlier_rows(drives)
        for drive, start, end in zip(drives, self.starts, self.starts[1:], strict=False):
            for name in self._labels.keys() & drive.arrays.keys():
                self._labels[name][start:end] = drive.arrays[name]
        self.paired = np.flatnonzero(self.earlier >= 0)
        if len(self.paired) == 0:
            raise InputError(f"no clip of {drives[0].path} or the drives with it holds two frames {GAP_S} s apart")

    def __len__(self) -> int:
        return int(self.starts[-1])

    def labels(self, rows: Array) -> dict[str, Array]:
        """Copies, which the caller may change."""
        return {name: values[rows] for name, values in self._labels.items()}

    def column(self, name: str) -> Array:
        """One label of every frame, not to be changed."""
        return self._labels[name]

    def locate(self, rows: Array) -> list[tuple[int, int]]:
        """Each row's drive, and its frame within that drive."""
        drives = np.searchsorted(self.starts, rows, side="right") - 1
        return list(zip(drives.tolist(), (rows - self.starts[drives]).tolist(), strict=True))


def pack_pairs(pairs: Sequence[Sequence[Array]], augmentations: Array) -> dict[str, Array]:
    """The model's four image inputs, from each sample's four I420 frames and its (camera, moment) augmentations."""
    rows, width = pairs[0][0].shape
    packed = np.empty((4, len(pairs), 6, rows // 3, width // 2), np.uint8)
    frames = [pair[slot] for slot in range(4) for pair in pairs]
    looks = _keeping_unseen_black(pairs, augmentations)
    pack_frames(frames, looks.reshape(-1, 4).T.reshape(-1), packed.reshape(-1, *packed.shape[2:]))
    return dict(zip(("narrow", "narrow_past", "wide", "wide_past"), packed, strict=True))


def _keeping_unseen_black(pairs: Sequence[Sequence[Array]], augmentations: Array) -> Array:
    """No tone, tint or noise reaches what lies beyond a sensor: the model knows that by its being black."""
    looks = augmentations.copy()
    changed = np.flatnonzero((looks["tone"] != np.arange(256)).any((1, 2, 3)))
    if len(changed):
        boxes = np.array([[seen_box(frame) for frame in pairs[sample]] for sample in changed.tolist()]).reshape(
            -1, 2, 2, 4
        )
        mirrored = looks["mirror"][changed] > 0
        boxes[mirrored, ::2] = pairs[0][0].shape[1] - boxes[mirrored, 2::-2]
        windows = looks["window"][changed]
        corners = np.maximum(windows, boxes)[..., :2], np.minimum(windows, boxes)[..., 2:]
        looks["window"][changed] = np.concatenate(corners, axis=-1)
    return looks
