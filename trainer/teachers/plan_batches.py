"""Batches for the Plan Model, from poses and plan labels alone: a past, an anchor, and the way between them."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import clips_of, planar_future, relative, unannounced_lane_change
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES, ANCHOR_RANGE_S, HISTORY_POSES, Situation
from selfdrive_e2e.trainer.teachers.plan_model import model_inputs

UNANCHORED_SHARE = 0.08
_MIRRORED_POSE, _MIRRORED_PLAN = np.array([1, -1, -1, 1]), np.array([1, -1, -1, 1, 1, -1])


class PlanBatches:
    def __init__(self, drives: Sequence[Drive]) -> None:
        found = [samples for drive in drives if "plan" in drive.arrays and (samples := _samples(drive))]
        if not found:
            raise InputError(f"{drives[0].path} and the drives with it hold no plan label with a second of past")
        self._history, self._future, self._plans = (np.concatenate(part) for part in zip(*found, strict=True))

    def __len__(self) -> int:
        return len(self._plans)

    def plain(self, samples: Array, anchor_s: float | None) -> dict[str, Array]:
        steps = np.full(len(samples), round((anchor_s or ANCHOR_RANGE_S[0]) / GAP_S))
        return self._read(samples, steps, np.full(len(samples), anchor_s is None), np.zeros(len(samples), bool))

    def augmented(self, samples: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Near anchors are drawn most often: they are the ones that teach."""
        seconds = ANCHOR_RANGE_S[0] + np.ptp(ANCHOR_RANGE_S) * rng.random(len(samples)) ** 3
        unanchored, mirrored = rng.random((2, len(samples))) < [[UNANCHORED_SHARE], [0.5]]
        return self._read(samples, np.round(seconds / GAP_S).astype(int), unanchored, mirrored)

    def _read(self, samples: Array, anchor_steps: Array, unanchored: Array, mirrored: Array) -> dict[str, Array]:
        history, plans = self._history[samples], self._plans[samples]
        anchor = self._future[samples[:, None], anchor_steps[:, None] + np.arange(ANCHOR_POSES)]
        anchor[unanchored] = np.nan
        for values, signs in ((history, _MIRRORED_POSE), (anchor, _MIRRORED_POSE), (plans, _MIRRORED_PLAN)):
            values[mirrored] *= signs
        return model_inputs(Situation(history, anchor, anchor_steps * GAP_S)) | {"plan": plans}


def _samples(drive: Drive) -> tuple[Array, Array, Array] | None:
    frames, histories = [], []
    for clip in clips_of(drive):
        if len(clip.frames) >= HISTORY_POSES:
            windows = sliding_window_view(clip.track[: len(clip.frames)], HISTORY_POSES, axis=0).swapaxes(1, 2)
            frames.append(clip.frames[HISTORY_POSES - 1 :])
            histories.append(relative(windows, windows[:, -1:]))
    if not frames:
        return None
    rows = np.concatenate(frames)
    plans = teachable_plans(drive)[rows]
    usable = np.isfinite(plans).all(axis=(1, 2))
    if not usable.any():
        return None
    future, _ = planar_future(drive.arrays["plan"][rows[usable]])
    return np.concatenate(histories)[usable], future.astype(np.float32), plans[usable]


def teachable_plans(drive: Drive) -> Array:
    """Each frame's plan in a teacher's columns (frames, 33, 6). NaN where there is none that a teacher should copy."""
    plans = np.full((len(drive), len(PLAN_TIMES_S), 6), np.nan, np.float32)
    if "plan" not in drive.arrays:
        return plans
    usable = np.isfinite(drive.arrays["plan"]).all(axis=(1, 2))
    if "lane_change" in drive.arrays:  # these would teach it to wait before it closes a gap
        usable &= ~unannounced_lane_change(drive.arrays["lane_change"], ANCHOR_RANGE_S[1])
    labels = drive.arrays["plan"][usable]
    _, poses = planar_future(labels)
    speed = poses[..., 3]
    accel = (labels[..., 3:6] * labels[..., 6:9]).sum(axis=-1) / np.maximum(speed, 0.1)
    plans[usable] = np.dstack([poses, accel, labels[..., 14] / np.maximum(speed, 1.0)])
    return plans
