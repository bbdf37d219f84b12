"""Drives along paths that are known in closed form, with a test pattern that the runtime does not judge."""

import numpy as np

from selfdrive_e2e.drives.drive import open_drive, write_drive
from selfdrive_e2e.geometry import rotation_from_euler
from tests.bundles import NARROW, WIDE

FINE_S = 0.001


def arc_drive(path, *, seconds=6.0, speed=20.0, curvature=0.0, provenance=None, depth=True, aim=(0, 0, 0), **labels):
    """`speed` and `curvature` are numbers or functions of time. A label is one frame's value, or a function of time."""

    def at(value, times_s):
        return value(times_s) if callable(value) else np.broadcast_to(value, (len(times_s), *np.shape(value)))

    fine_s = np.arange(round(seconds / FINE_S) + 1) * FINE_S
    steps_m = at(speed, fine_s + FINE_S / 2) * FINE_S
    turns = steps_m * at(curvature, fine_s + FINE_S / 2)
    heading = np.cumsum(turns) - turns
    moves = steps_m * np.exp(1j * (heading + turns / 2))
    times_s, heading, place = fine_s[::200], heading[::200], (np.cumsum(moves) - moves)[::200]
    count = len(times_s)
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = rotation_from_euler(np.c_[np.zeros((count, 2)), heading]) @ rotation_from_euler(aim).T
    poses[:, 0, 3], poses[:, 1, 3] = place.real + 1000, place.imag - 500
    pictures = np.tile(np.arange(96, 160, dtype=np.uint8), (count, 48, 1))
    arrays = {
        "narrow": pictures,
        "wide": pictures,
        "clip": np.zeros(count, int),
        "time_s": times_s,
        "world_from_camera": poses,
        "calibration_rpy": np.tile(aim, (count, 1)),
        "speed_mps": np.abs(at(speed, times_s)),
        "left_hand_traffic": np.zeros(count, bool),
        **{name: np.full((count, 32, 64), 30.0) for name in ("narrow_depth", "wide_depth") if depth},
        **{name: at(value, times_s) for name, value in labels.items()},
    }
    write_drive(path, cameras=(NARROW, WIDE), rate_hz=5, arrays=arrays, provenance=provenance or {"real": True})
    return open_drive(path)
