"""From action values to the policy: the labels of a batch, and the paper's objective."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from selfdrive_e2e.trainer.data.drive import Array

ENTROPY = 0.25  # the temperature alpha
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


def distillation(outputs: Mapping[str, Tensor], labels: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Maximise the expected value plus alpha times the entropy.

    The policy's distribution over the teacher's actions is a bell around its own continuous outputs, so the same
    heads serve every teacher.
    """
    known = labels["action_values"][..., 0, 0].isfinite() & outputs["present"]
    values, curvatures, accels = (labels[f"action_{name}"][known] for name in ("values", "curvatures", "accels"))
    steering = _log_probs(curvatures, outputs["curvature"][known], outputs["curvature_scale"][known])
    speeding = _log_probs(accels, outputs["acceleration"][known], outputs["acceleration_scale"][known])
    log_probs = steering[:, :, None] + speeding[:, None, :]
    regret, entropy = (-(log_probs.exp() * term).sum((1, 2)) for term in (values, log_probs))
    best = ((values / ENTROPY).flatten(1).softmax(1).view_as(values).sum(1) * accels).sum(1)
    asked = outputs["acceleration"][known].detach()
    return {
        "distillation": (regret - ENTROPY * entropy).sum() / known.numel(),
        "regret": regret.detach().mean(),
        "teacher_accel_mps2": (asked - best).abs().mean(),
        "needless_braking_share": (asked < -0.5)[best > 0].float().mean(),
        "missed_braking_share": (asked > -0.5)[best < -1.5].float().mean(),
    }


def _log_probs(bins: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    if bins.shape[1] == 1:
        return torch.zeros_like(bins)
    # A bell much narrower than the bins would have no gradient between them.
    deviation = scale + 0.45 * (bins[:, -1] - bins[:, -2])
    return (-0.5 * ((bins - location[:, None]) / deviation[:, None]) ** 2).log_softmax(1)
