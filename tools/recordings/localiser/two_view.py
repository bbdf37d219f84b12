"""A first guess at how the camera turned between two keyframes, unmoved by traffic that disagrees."""

import numpy as np
from scipy.spatial.transform import Rotation

from selfdrive_e2e.recordings.localiser.optics import Optics, unit
from selfdrive_e2e.recordings.localiser.tracking import Array, Matches

MIN_MATCHES = 6
_DRAWS = 96
_TOLERANCE_PX = 0.7
_CHANGE_RPS = np.array([0.15, 0.06, 0.1])  # of pitch, yaw and roll rates, from one keyframe to the next


def guess_turn(matches: Matches, optics: Optics, travel: Array, expected_rad: Array | None) -> Array:
    """The rotation vector under which most corners stream away from `travel`, a unit vector."""
    centre = np.zeros(3) if expected_rad is None else expected_rad
    if len(matches) < MIN_MATCHES:
        return centre * [0, 1, 0]
    before, after = optics.bearings(matches.before_px), optics.bearings(matches.after_px)
    sigma_rad = _CHANGE_RPS * matches.gap_s * ([1, 10, 1] if expected_rad is None else 1)
    tolerance_rad = _TOLERANCE_PX / optics.focal_px
    draws = np.random.default_rng(0).integers(len(matches), size=(_DRAWS, 3))
    turn, prior = centre, np.diag((0.3 * tolerance_rad / sigma_rad) ** 2)
    for _ in range(2):
        turned = Rotation.from_rotvec(turn).apply(after)
        chord = Rotation.from_rotvec(turn / 2).apply(travel)
        sideways = unit(np.cross(chord, before) + 1e-9)
        outward = np.cross(sideways, before)
        across, along = ((axis * turned).sum(axis=1) for axis in (sideways, outward))
        across_slope, along_slope = np.cross(turned, sideways), np.cross(turned, outward)
        rows = across_slope[draws]
        pull = prior @ (centre - turn) - np.einsum("dij,di->dj", rows, across[draws])
        changes = np.r_[np.linalg.solve(rows.swapaxes(1, 2) @ rows + prior, pull[..., None])[..., 0], [np.zeros(3)]]
        streamed = along + changes @ along_slope.T
        # The direction of travel is only roughly known, which matters more the farther a corner moved.
        errors = ((across + changes @ across_slope.T) ** 2 + np.minimum(streamed, 0) ** 2) / (
            tolerance_rad**2 + (0.05 * streamed) ** 2
        )
        surprise = np.log1p((((turn + changes - centre) / sigma_rad) ** 2).sum(axis=1))
        best = int(np.argmin(np.minimum(errors, 1).sum(axis=1) + surprise))
        rows, inliers = across_slope[errors[best] < 1], across[errors[best] < 1]
        turn = turn + np.linalg.solve(rows.T @ rows + prior, prior @ (centre - turn) - inliers @ rows)
    return turn
