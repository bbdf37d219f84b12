"""A lead or a lamp that a crop or a cover has taken out of the picture is no label. It would teach guessing."""

from collections.abc import Mapping

import numpy as np

from selfdrive_e2e.drives.drive import Array, Surface

LEAD, LAMP = 0, 1


def hazards_shown(surface: Array) -> Array:
    """From (count, camera, rows, columns): whether either camera shows the lead, and a lamp, as (count, 2)."""
    cells = surface.reshape(len(surface), -1)
    lamps = (cells == Surface.STOP_LAMP.value) | (cells == Surface.GO_LAMP.value)
    return np.stack([(cells == Surface.LEAD_VEHICLE.value).any(1), lamps.any(1)], axis=1)


def newly_hidden(shown: Array, surface: Array, augmentations: Array) -> Array:
    """Those that were `shown`, and are not in `surface` as it is now. A grey picture hides a lamp's colour."""
    left = hazards_shown(surface)
    left[:, LAMP] &= augmentations["chroma"].reshape(len(augmentations), -1).any(1)
    return np.asarray(shown & ~left)


def forget_hidden(labels: Mapping[str, Array], hidden: Array) -> None:
    """In place. Nor can the policy know how to brake for them."""
    unknown = {"leads": hidden[:, LEAD], "lead_probs": hidden[:, LEAD], "light": hidden[:, LAMP]}
    unknown |= dict.fromkeys(("acceleration", "action_values"), hidden[:, LEAD] | hidden[:, LAMP])
    for name in unknown.keys() & labels.keys():
        labels[name][unknown[name]] = np.nan
