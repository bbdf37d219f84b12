"""Labels of the same moment seen in a mirror. y points right, so y, roll, yaw and curvature change sign."""

from collections.abc import Callable, Mapping

import numpy as np

from selfdrive_e2e.drives.drive import Array, Surface

_VECTOR = np.array([1, -1, 1], np.float32)
_ROTATION = -_VECTOR
_PLAN = np.concatenate([_VECTOR, _VECTOR, _VECTOR, _ROTATION, _ROTATION])
_LINE_POINT = np.array([-1, 1], np.float32)  # y, z
_LEAD = np.array([1, -1, 1, 1], np.float32)  # x, y, v, a


def _swap(values: Array, first: int, second: int) -> Array:
    step = values.dtype.type(second - first)
    return np.asarray(values + step * (values == first) - step * (values == second))


def _same(values: Array) -> Array:
    return values


# Every name is listed, so that a new label fails loudly until it has a rule. Axis 0 is the batch.
_RULES: dict[str, Callable[[Array], Array]] = {
    "plan": lambda plan: plan * _PLAN,
    "lane_lines": lambda lines: lines[:, ::-1] * _LINE_POINT,
    "lane_line_probs": lambda probs: probs[:, ::-1],
    "road_edges": lambda edges: edges[:, ::-1] * _LINE_POINT,
    "leads": lambda leads: leads * _LEAD,
    "translation_mps": lambda translation: translation * _VECTOR,
    "rotation_rps": lambda rotation: rotation * _ROTATION,
    "wide_from_device_rad": lambda rpy: rpy * _ROTATION,
    "misalignment_rad": lambda rpy: rpy * _ROTATION,
    "lane_change": lambda side: _swap(side, 1, 2),
    "impulse_side": lambda side: _swap(side, 1, 2),
    "future_curvature": np.negative,
    "left_hand_traffic": lambda left: 1 - left,
    "surface": lambda surface: _swap(surface, Surface.LEFT_LANE.value, Surface.RIGHT_LANE.value)[..., ::-1],
    "action_values": lambda values: values[:, ::-1],
    "action_curvatures": lambda curvatures: -curvatures[:, ::-1],
    **dict.fromkeys(("light", "stop_line_m", "turn", "visibility", "action_accels"), _same),
    **dict.fromkeys(
        ("lead_probs", "camera_height_m", "impulse_age_s", "road_prob", "future_acceleration", "speed_mps"), _same
    ),
}


def mirror_labels(labels: Mapping[str, Array], where: Array) -> None:
    """Mirror, in place, the samples of a batch for which `where` is true."""
    for name, values in labels.items():
        values[where] = _RULES[name](values[where])
