"""World on Rails' objective: from action values to a policy."""

from collections.abc import Mapping

import torch
from torch import Tensor

ENTROPY = 0.25  # the temperature alpha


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
