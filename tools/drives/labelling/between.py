"""Labels for the frames between keyframes. The labeller works at 5 Hz, since the detector is most of its cost."""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.labelling.labeller import Labelled

_LINE_JUMP_M, _LEAD_JUMP_M = 1.0, 8.0  # from one keyframe to the next, a greater step is to another line or vehicle


def filled_in(labelled: Labelled, keys_s: Array, times_s: Array) -> Labelled:
    """At `times_s`, which hold `keys_s` and lie between them. A label is unknown where its neighbours disagree."""
    before, after = np.searchsorted(keys_s, times_s, side="right") - 1, np.searchsorted(keys_s, times_s)
    shares = (times_s - keys_s[before]) / np.maximum(keys_s[after] - keys_s[before], 1e-9)
    arrays = {}
    for name, values in labelled.arrays.items():
        first, step = values[before], values[after] - values[before]
        if name == "lane_lines":  # a turn sweeps the far end of a line sideways, so the nearest point tells
            jumped = (np.fmin.reduce(np.abs(step[..., 0]), axis=2) > _LINE_JUMP_M)[..., None, None]
        elif name == "leads":
            jumped = (np.fmin.reduce(np.hypot(step[..., 0], 4 * step[..., 1]), axis=2) > _LEAD_JUMP_M)[..., None, None]
        else:
            jumped = step != 0
        arrays[name] = np.where(jumped, np.nan, first + (step.T * shares).T)
    if labelled.boards is None:
        return Labelled(arrays, None, labelled.vehicle_scale, [])
    boards, numbers = [], []
    for earlier, later, share in zip(before, after, shares, strict=True):
        near, far = (earlier, later) if share <= 0.5 else (later, earlier)
        rows = labelled.boards[near].copy()
        _, own, other = np.intersect1d(labelled.numbers[near], labelled.numbers[far], return_indices=True)
        rows[own] += min(share, 1 - share) * (labelled.boards[far][other] - rows[own])
        boards.append(rows)
        numbers.append(labelled.numbers[near])
    return Labelled(arrays, boards, labelled.vehicle_scale, numbers)
