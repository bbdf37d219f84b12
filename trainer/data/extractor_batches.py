"""Batches for the extractor: two moments from both cameras, augmented, with labels to match."""

from collections.abc import Mapping, Sequence

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive, Light
from selfdrive_e2e.drives.frames import Cameras, map_pictures
from selfdrive_e2e.trainer.data.augmentation import hide_unseen_surface, no_augmentations, random_augmentations
from selfdrive_e2e.trainer.data.frame_pairs import FrameTable, pack_pairs
from selfdrive_e2e.trainer.data.mirror import mirror_labels
from selfdrive_e2e.trainer.data.non_pictures import label_as_non_pictures, non_picture_clip

STILL_SHARE = 0.03  # the runtime has no past frame when it starts, and repeats the present one
NON_PICTURE_SHARE = 0.02
LIGHT_REPEATS = 3
_MOTION = ("translation_mps", "rotation_rps", "plan", "future_curvature", "future_acceleration")


def forget_motion(labels: Mapping[str, Array], where: Array) -> None:
    """In place: mask whatever one moment alone cannot show."""
    for name in _MOTION:
        labels[name][where] = np.nan
    labels["leads"][where, :, 1:] = np.nan
    labels["leads"][where, :, 0, 2:] = np.nan


class ExtractorBatches:
    """Sample i is the i-th frame that has another 0.2 s before it. Use from one thread at a time.

    With `favour_lights`, the first of each clip with a traffic light follows again. Repeating them all would teach
    the scenes by heart, and not the lamps.
    """

    def __init__(self, drives: Sequence[Drive], cameras: Cameras, *, favour_lights: bool = False) -> None:
        self._cameras = cameras
        self._table = FrameTable(drives)
        self._pictures = map_pictures(drives, cameras)
        paired, earlier = self._table.paired, self._table.earlier
        opening = paired[(earlier[earlier[paired]] < 0) & (self._table.column("light")[paired] >= Light.GREEN)]
        self._rows = np.concatenate([paired, *[opening] * (LIGHT_REPEATS if favour_lights else 0)])

    def __len__(self) -> int:
        return len(self._rows)

    def plain(self, samples: Array) -> dict[str, Array]:
        """Exactly what the runtime would feed the model."""
        pairs, labels = self._read(samples, still=np.zeros(len(samples), bool))
        return labels | pack_pairs(pairs, no_augmentations(len(samples), self._cameras))

    def augmented(self, samples: Array, rng: np.random.Generator) -> dict[str, Array]:
        count, camera = len(samples), self._cameras[0]
        mirrored, still, blank = rng.random((3, count)) < [[0.5], [STILL_SHARE], [NON_PICTURE_SHARE]]
        pairs, labels = self._read(samples, still)

        # Half of the non-pictures stay untouched, so that pure black and pure white are seen too.
        augmentations = random_augmentations(
            rng, count, self._cameras, strength=np.where(blank, rng.integers(0, 2, count), 1.0)
        )
        augmentations["mirror"] = mirrored[:, None, None]
        augmentations[still, :, 1] = augmentations[still, :, 0]
        for sample in np.flatnonzero(blank):
            pairs[sample] = [frame for view in non_picture_clip(rng, 2, camera.width, camera.height) for frame in view]

        mirror_labels(labels, mirrored)
        hide_unseen_surface(labels["surface"], augmentations)
        forget_motion(labels, still)
        label_as_non_pictures(labels, blank)
        return labels | pack_pairs(pairs, augmentations)

    def _read(self, samples: Array, still: Array) -> tuple[list[list[Array]], dict[str, Array]]:
        rows = self._rows[samples]
        gaps = np.where(still, 0, rows - self._table.earlier[rows]).tolist()
        places = [(self._pictures[drive], frame) for drive, frame in self._table.locate(rows)]
        pairs = [pictures.pair(frame, frame - gap) for (pictures, frame), gap in zip(places, gaps, strict=True)]
        surface = np.stack([pictures.surface(frame) for pictures, frame in places])
        return pairs, self._table.labels(rows) | {"surface": surface}
