"""A teacher's action values as the labels of a batch."""

from collections.abc import Mapping

import numpy as np

from selfdrive_e2e.drives.drive import Array

OTHER_COMMAND_SHARE = 0.25
NO_ROAD_ACCEL_MPS2 = -0.5
_OTHER_COMMAND_AGE_S = 1.5


def label_with_values(labels: dict[str, Array], entries: Array, rng: np.random.Generator | None) -> None:
    """In place, on labels as they are before mirroring. With `rng`, some get a command that the driver never had."""
    rows, side = np.arange(len(entries)), entries["intended"].astype(int)
    if rng is not None:
        other = rng.choice([-1, 1], len(rows))
        told = np.isfinite(entries["values"][rows, other + 1, 0, 0]) & (rng.random(len(rows)) < OTHER_COMMAND_SHARE)
        told &= labels["impulse_side"] == 0
        side[told], code = other[told], np.where(other[told] < 0, 1, 2)
        labels["impulse_side"][told], labels["lane_change"][told], labels["plan"][told] = code, np.nan, np.nan
        labels["impulse_age_s"][told] = rng.uniform(0, _OTHER_COMMAND_AGE_S, len(code))
        labels["lane_change"][told, 0] = code
    labels["action_values"] = entries["values"][rows, side + 1].astype(np.float32)
    labels["action_curvatures"], labels["action_accels"] = (
        entries["curvatures"].copy(),
        entries["accels"].astype(np.float32),
    )


def replace_imitation(labels: Mapping[str, Array]) -> None:
    """In place: where an action has values, the driver's is no label. With no road in sight, the car should slow."""
    values, roadless = labels["action_values"], labels["road_prob"] == 0
    values[roadless] = np.nan
    valued = np.isfinite(values[:, 0, 0])
    labels["acceleration"][valued], labels["acceleration"][roadless] = np.nan, NO_ROAD_ACCEL_MPS2
    if values.shape[1] > 1:
        labels["curvature"][valued] = np.nan
