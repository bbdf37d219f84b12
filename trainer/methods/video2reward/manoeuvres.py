"""Other ways to drive the same 3 s, and the world model's video of them."""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS
from selfdrive_e2e.trainer.world_model.evaluation.clips import Studio
from selfdrive_e2e.trainer.world_model.steering import eased_aside

# How far to the right each ends, in metres, and the acceleration that it adds, in m/s^2.
MANOEUVRES = {"left": (-1.0, 0.0), "right": (1.0, 0.0), "brake": (0.0, -3.0), "hurry": (0.0, 1.5)}
_FULL_SWERVE_M = 20.0  # a car that goes less far than this cannot get as far aside
_RUN_OUT_M = 100.0


def varied(track: Array, aside_m: float, accel_mps2: float) -> Array:
    """`track` (steps, 4), at another pace and eased aside. Past its end, its path goes straight on."""
    speed_mps = np.maximum(track[:, 3] + accel_mps2 * GAP_S * np.arange(len(track)), 0)
    along_m, wanted_m = (np.pad(np.cumsum(v[1:] + v[:-1]) * GAP_S / 2, (1, 0)) for v in (track[:, 3], speed_mps))
    beyond = track[-1] + _RUN_OUT_M * np.array([np.cos(track[-1, 2]), np.sin(track[-1, 2]), 0, 0])
    path, along_m = np.vstack([track, beyond]), np.append(along_m, along_m[-1] + _RUN_OUT_M)
    paced = np.column_stack([*(np.interp(wanted_m, along_m, column) for column in path.T[:3]), speed_mps])
    progress = wanted_m / (wanted_m[-1] or 1.0)  # by distance, as a car that has stopped cannot move aside
    return np.asarray(eased_aside(paced[None], aside_m * min(wanted_m[-1] / _FULL_SWERVE_M, 1), progress)[0])


def dreamt(studio: Studio, now: int, tracks: Array | None) -> Array:
    """Frame `now` and 3 s of dream, along `tracks` or else wherever the model likes.

    It has no anchor, which would tell it the recorded future.
    """
    dream, pictures, everywhere = studio.dream(now + 1), [studio.pictures[:, now]], np.ones(len(studio.takes), bool)
    for step in range(1, STEPS + 1):
        shot = studio.scenes.moved(now + step, np.zeros((len(everywhere), 4)) if tracks is None else tracks[:, step])
        shot.forget_poses(everywhere & (tracks is None))
        dream.see(shot := dream.draw(shot, studio.scenes.anchor(0, 0).without(everywhere)))
        pictures.append(studio.decode(shot.latents))
    return np.stack(pictures, axis=1)
