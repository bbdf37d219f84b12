"""Batches for the extractor: two moments from both cameras, augmented, with labels to match."""

from collections.abc import Mapping, Sequence

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive, Light
from selfdrive_e2e.drives.frames import Cameras, map_pictures
from selfdrive_e2e.trainer.data.augmentation import (
    hide_unseen_surface,
    no_augmentations,
    random_augmentations,
    unseen_cells,
)
from selfdrive_e2e.trainer.data.damage import BLIND, random_damage
from selfdrive_e2e.trainer.data.frame_pairs import FrameTable, pack_pairs
from selfdrive_e2e.trainer.data.hidden import forget_hidden, hazards_shown, newly_hidden
from selfdrive_e2e.trainer.data.mirror import mirror_labels
from selfdrive_e2e.trainer.data.non_pictures import label_as_non_pictures, non_picture_clip
from selfdrive_e2e.trainer.data.real_driving import MIN_SPEED_MPS, is_real
from selfdrive_e2e.trainer.data.viewpoints import move_labels, moved_pair, random_change

STILL_SHARE = 0.03  # the runtime has no past frame when it starts, and repeats the present one
NON_PICTURE_SHARE = 0.02
DAMAGED_SHARE = 0.12
LIGHT_REPEATS = 3
_MOTION = ("translation_mps", "rotation_rps", "plan", "future_curvature", "future_acceleration")
_DAMAGED_MOMENTS = ((True, True),) * 10 + ((True, False), (False, True))  # it may just have begun, or ended


def forget_motion(labels: Mapping[str, Array], where: Array) -> None:
    """In place: mask whatever one moment alone cannot show."""
    for name in _MOTION:
        labels[name][where] = np.nan
    labels["leads"][where, :, 1:] = np.nan
    labels["leads"][where, :, 0, 2:] = np.nan


class ExtractorBatches:
    """Sample i is the i-th frame that has another 0.2 s before it. Use from one thread at a time.

    With `favour_lights`, the first of each clip with a traffic light follows again, unless it is the only one.
    Repeating all of a clip would teach the scene by heart, and not the lamps.

    With `twins`, every other real sample of an augmented batch is the one before it, from another viewpoint. `twin`
    is then that sample's index, or -1, and `change` the `viewpoints.random_change` between them before mirroring.

    `tokens` holds each drive's `Dinov2Targets`. A batch then has them too, NaN wherever the picture is not the same.
    """

    def __init__(
        self,
        drives: Sequence[Drive],
        cameras: Cameras,
        *,
        favour_lights: bool = False,
        twins: bool = False,
        tokens: Sequence[Array] = (),
    ) -> None:
        self._cameras, self._twins, self._tokens = cameras, twins, tokens
        self._table = FrameTable(drives)
        self._pictures = map_pictures(drives, cameras)
        self._real = np.repeat([is_real(drive) for drive in drives], np.diff(self._table.starts))
        paired, earlier = self._table.paired, self._table.earlier
        opening = paired[(earlier[earlier[paired]] < 0) & (self._table.column("light")[paired] >= Light.GREEN)]
        opening = opening[np.isin(opening, earlier)]
        self._rows = np.concatenate([paired, *[opening] * (LIGHT_REPEATS if favour_lights else 0)])

    def __len__(self) -> int:
        return len(self._rows)

    def plain(self, samples: Array) -> dict[str, Array]:
        """Exactly what the runtime would feed the model."""
        pairs, labels = self._read(self._rows[samples], still=np.zeros(len(samples), bool))
        return labels | pack_pairs(pairs, no_augmentations(len(samples), self._cameras))

    def augmented(self, samples: Array, rng: np.random.Generator) -> dict[str, Array]:
        count, camera, rows = len(samples), self._cameras[0], self._rows[samples]
        shares = [[0.5], [STILL_SHARE], [NON_PICTURE_SHARE], [DAMAGED_SHARE]]
        mirrored, still, blank, damaged = rng.random((4, count)) < shares
        twin = np.full(count, -1)
        if self._twins:
            real = np.flatnonzero(self._real[rows] & ~(still | blank | damaged))
            twin[real[1::2]] = real[:-1:2]
            rows = np.where(twin < 0, rows, rows[twin])
        pairs, labels = self._read(rows, still)
        shown = hazards_shown(labels["surface"])

        # Half of the non-pictures stay untouched, so that pure black and pure white are seen too.
        augmentations = random_augmentations(
            rng, count, self._cameras, strength=np.where(blank, rng.integers(0, 2, count), 1.0)
        )
        augmentations["mirror"] = mirrored[:, None, None]
        augmentations[still, :, 1] = augmentations[still, :, 0]
        changes = np.tile(np.eye(3), (count, 1, 1))
        for sample in np.flatnonzero(twin >= 0).tolist():
            changes[sample] = random_change(rng)
            pairs[sample], windows = moved_pair(pairs[sample], changes[sample], self._cameras)
            if mirrored[sample]:
                windows[:, ::2] = camera.width - windows[:, 2::-2]
            augmentations["window"][sample], shown[sample] = windows[:, None], False
            move_labels(labels, sample, changes[sample])
        for sample in np.flatnonzero(damaged & ~still).tolist():
            self._damage(pairs, labels, sample, rng)
        for sample in np.flatnonzero(blank).tolist():
            pairs[sample] = [frame for view in non_picture_clip(rng, 2, camera.width, camera.height) for frame in view]

        mirror_labels(labels, mirrored)
        hide_unseen_surface(labels["surface"], augmentations)
        forget_hidden(labels, newly_hidden(shown, labels["surface"], augmentations))
        forget_motion(labels, still)
        labels["visibility"][blank] = 0
        label_as_non_pictures(labels, labels["visibility"].max(1) < BLIND)
        if self._tokens:
            labels["tokens"] = self._tokens_of(rows, ~(blank | damaged) & (twin < 0), augmentations)
        if self._twins:
            labels |= {"twin": twin, "change": changes, "mirrored": mirrored}
        return labels | pack_pairs(pairs, augmentations)

    def _read(self, rows: Array, still: Array) -> tuple[list[list[Array]], dict[str, Array]]:
        gaps = np.where(still, 0, rows - self._table.earlier[rows]).tolist()
        places = [(self._pictures[drive], frame) for drive, frame in self._table.locate(rows)]
        pairs = [pictures.pair(frame, frame - gap) for (pictures, frame), gap in zip(places, gaps, strict=True)]
        surface = np.stack([pictures.surface(frame) for pictures, frame in places])
        visibility = np.ones((len(rows), 2), np.float32)
        return pairs, self._table.labels(rows) | {"surface": surface, "visibility": visibility}

    def _damage(
        self, pairs: list[list[Array]], labels: Mapping[str, Array], sample: int, rng: np.random.Generator
    ) -> None:
        """A camera has frozen just now, or so long ago that it shows another road."""
        stills = pairs[rng.choice([sample, sample - 1])][1::2] if labels["speed_mps"][sample] > MIN_SPEED_MPS else None
        damage = random_damage(rng, self._cameras, stills)
        moments = _DAMAGED_MOMENTS[0 if damage.frozen else rng.integers(len(_DAMAGED_MOMENTS))]
        pairs[sample] = damage.spoiled(pairs[sample], moments)
        if moments[0]:
            damage.hide(labels["surface"][sample])
            labels["visibility"][sample] = damage.visibility

    def _tokens_of(self, rows: Array, unchanged: Array, augmentations: Array) -> Array:
        tokens = np.full((len(rows), *self._tokens[0].dtype["tokens"].shape), np.nan, np.float16)
        for sample, (drive, frame) in enumerate(self._table.locate(rows)):
            entries = self._tokens[drive]
            if unchanged[sample] and len(found := np.flatnonzero(entries["frame"] == frame)):
                tokens[sample] = entries["tokens"][found[0], :, :: -1 if augmentations["mirror"][sample, 0, 0] else 1]
        cell_px = self._cameras[0].width // tokens.shape[2]
        tokens[unseen_cells(augmentations, tokens.shape[1:3], cell_px)[:, 0]] = np.nan
        return tokens
