"""Batches for the temporal policy: a window of cached features, the car's state, and what the driver did next."""

import math

import numpy as np

from selfdrive_e2e.drives.drive import FUTURE_TIMES_S, Array
from selfdrive_e2e.trainer.data.action_values import label_with_values, replace_imitation
from selfdrive_e2e.trainer.data.context import HISTORY_STEPS
from selfdrive_e2e.trainer.data.feature_cache import MIRRORED
from selfdrive_e2e.trainer.data.frame_pairs import FrameTable
from selfdrive_e2e.trainer.data.hidden import forget_hidden
from selfdrive_e2e.trainer.data.impulses import MAX_LINGER_S, LastImpulses, impulse_inputs
from selfdrive_e2e.trainer.data.interpolation import each_row_at
from selfdrive_e2e.trainer.data.mirror import mirror_labels
from selfdrive_e2e.trainer.data.non_pictures import label_as_non_pictures

LABELLED_POSITIONS = 4  # older positions of a window have little history, and the heads cost most of a step
DELAY_RANGE_S = ((0.1, 0.1), (0.9, 0.9))  # lowest and highest [lateral, longitudinal]
HELD_OUT_DELAY_S = (0.275, 0.375)
MAX_YAW_MISALIGNMENT_RAD = math.radians(1.2)  # a car does not engage until it is calibrated better than this
SHORT_HISTORY_SHARE = 0.15
WRONG_SPEED_SHARE = 0.15  # footage without a log has only a guessed speed, and lanes and leads must not lean on it
WRONG_SPEED_FACTOR = (0.6, 1.5)
SPEED_NOISE = 0.01
FULL_WINDOW_REPEATS = 4  # on the road the window is nearly always full; in a short clip it seldom is
_DRIVING = {"plan", "curvature", "acceleration", "action_values"}


def value_after(future: Array, delay_s: Array) -> Array:
    """Interpolate each row of `future`, sampled at FUTURE_TIMES_S, at its own delay."""
    return each_row_at(future, FUTURE_TIMES_S, delay_s)


class TemporalBatches:
    """`entries` are the feature cache's (view, frame) records for the rows of `table`, and `values` a teacher's."""

    def __init__(
        self, table: FrameTable, entries: Array, *, favour_full_windows: bool, values: Array | None = None
    ) -> None:
        self._table, self._entries, self._values = table, entries, values
        self._impulses = LastImpulses.of(table.column("impulse_side"), table.column("impulse_age_s"), table.earlier)
        windows = [table.paired]
        for _ in range(HISTORY_STEPS - 1):
            before = np.where(windows[0] < 0, -1, table.earlier[windows[0]])
            windows.insert(0, np.where((before >= 0) & (table.earlier[before] >= 0), before, -1))
        repeats = np.where((windows[0] >= 0) & favour_full_windows, FULL_WINDOW_REPEATS, 1)
        self._windows = np.repeat(np.stack(windows, 1), repeats, 0)  # rows of the table, oldest first; -1 is absent

    def __len__(self) -> int:
        return 2 * len(self._windows)

    def plain(self, samples: Array) -> dict[str, Array]:
        """As in the car: all the history there is, and labels for the newest position only."""
        count = len(samples)
        return self._read(samples, np.full(count, HISTORY_STEPS), np.tile(HELD_OUT_DELAY_S, (count, 1, 1)), 0.0)

    def augmented(self, samples: Array, rng: np.random.Generator) -> dict[str, Array]:
        """`features` is (count, 10, D), with zero rows absent. The rest is (count, 4, ...), for the newest four.

        `row` is each one's row of the table, or -1 where its picture was replaced by a blank.
        """
        count, shape = len(samples), (len(samples), LABELLED_POSITIONS)
        lengths = np.where(
            rng.random(count) < SHORT_HISTORY_SHARE, rng.integers(1, HISTORY_STEPS, count), HISTORY_STEPS
        )
        delay_s, linger_s = rng.uniform(*DELAY_RANGE_S, (*shape, 2)), rng.uniform(0, MAX_LINGER_S, shape).ravel()
        batch = self._read(samples, lengths, delay_s, linger_s, rng)
        wrong = rng.random(shape) < WRONG_SPEED_SHARE
        factor = np.where(wrong, rng.uniform(*WRONG_SPEED_FACTOR, shape), rng.normal(1.0, SPEED_NOISE, shape))
        batch["speed_mps"] *= factor.astype(np.float32)
        for name in _DRIVING & batch.keys():
            batch[name][wrong] = np.nan
        batch["leads"][wrong, :, 1:] = batch["leads"][wrong, :, 0, 2] = np.nan  # its speed is ours less the closing
        return batch

    def _read(
        self,
        samples: Array,
        lengths: Array,
        delay_s: Array,
        linger_s: Array | float,
        rng: np.random.Generator | None = None,
    ) -> dict[str, Array]:
        view, index = np.divmod(samples, len(self._windows))
        rows, positions = self._windows[index], delay_s.shape[1]
        features = self._entries["features"][view[:, None], rows].astype(np.float32)
        features[(rows < 0) | (np.arange(HISTORY_STEPS, 0, -1) > lengths[:, None])] = 0.0
        # An absent position borrows the newest one's labels, which the loss ignores.
        labelled = np.where(rows < 0, rows[:, -1:], rows)[:, -positions:]
        labels = self._labels(view.repeat(positions), labelled.ravel(), delay_s.reshape(-1, 2), linger_s, rng)
        return {name: v.reshape(*labelled.shape, *v.shape[1:]) for name, v in labels.items()} | {"features": features}

    def _labels(
        self, view: Array, rows: Array, delay_s: Array, linger_s: Array | float, rng: np.random.Generator | None
    ) -> dict[str, Array]:
        labels = self._table.labels(rows) | self._impulses.labels(rows, linger_s)
        if self._values is not None:
            label_with_values(labels, self._values[rows], rng)
        mirror_labels(labels, view == MIRRORED)
        impulses = impulse_inputs(labels.pop("impulse_side"), labels.pop("impulse_age_s"))
        labels["curvature"] = value_after(labels.pop("future_curvature"), delay_s[:, 0])
        labels["acceleration"] = value_after(labels.pop("future_acceleration"), delay_s[:, 1])
        uncalibrated = np.abs(labels["misalignment_rad"][:, 2]) > MAX_YAW_MISALIGNMENT_RAD
        for name in _DRIVING & labels.keys():
            labels[name][uncalibrated] = np.nan
        forget_hidden(labels, self._entries["hidden"][view, rows])
        # Blind frames keep what the driver did. Unlabelled, the action there would be arbitrary; this way it is
        # the best guess from history, with a deviation to match.
        seen = {name: values for name, values in labels.items() if name not in _DRIVING}
        label_as_non_pictures(seen, self._entries["blank"][view, rows])
        if self._values is not None:
            replace_imitation(labels)
        shown = np.where(self._entries["blank"][view, rows], -1, rows)
        return labels | {"lane_change_impulses": impulses, "action_delay_s": delay_s.astype(np.float32), "row": shown}
