"""A recorded clip as the world model needs it: latents, where both cameras were, and where the road lay."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.track import Clip
from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.trainer.models.bases import TYPICAL_HEIGHT_M


@dataclass(frozen=True)
class Shots:
    """Frames, with any leading axes. A pose that is not known is NaN."""

    latents: Array  # (..., 2, 4, h, w); zero where there is no picture
    pictured: Array  # (...)
    world_from_camera: Array  # (..., 2, 4, 4): narrow and wide
    ground: Array  # (..., 3): in the narrow camera, a point p is on the road if ground . p = 1
    planar: Array  # (..., 4): [x, y, course, speed] in the plane of the clip's track

    def __getitem__(self, index: object) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def stack(cls, shots: Sequence[Self], axis: int = 0) -> Self:
        return cls(*(np.stack([getattr(one, field.name) for one in shots], axis) for field in fields(cls)))

    def showing(self, latents: Array) -> Self:
        return replace(self, latents=latents, pictured=np.ones_like(self.pictured))

    def forget_poses(self, where: Array) -> None:
        self.world_from_camera[where] = self.planar[where] = np.nan

    def forget_pictures(self, where: Array) -> None:
        self.latents[where], self.pictured[where] = 0, False


@dataclass(frozen=True)
class Footage:
    clip: Clip
    latents: Array
    rows: Array  # in `latents`, of the clip's frames; any later frames count as not pictured
    narrow_from_wide: Array  # (4, 4)
    height_m: float

    @classmethod
    def of_clip(cls, drive: Drive, clip: Clip, latents: Array) -> Self:
        """From the latents of the clip's first frames."""
        return replace(cls.of(drive, clip, latents), rows=np.arange(len(latents)))

    @classmethod
    def of(cls, drive: Drive, clip: Clip, latents: Array) -> Self:
        """From the latents of the whole drive. Cameras are taken to be mounted as usual, unless it says how."""
        first, narrow_from_wide, height_m = clip.frames[0], np.eye(4), TYPICAL_HEIGHT_M
        if "wide_from_device_rad" in drive.arrays:
            narrow_from_wide[:3, :3] = rotation_from_euler(np.nan_to_num(drive.arrays["wide_from_device_rad"][first])).T
        if "camera_height_m" in drive.arrays and drive.arrays["camera_height_m"][first] > 0:
            height_m = float(drive.arrays["camera_height_m"][first])
        # The pictures are warped to the calibrated frame, so the poses must be of that frame too.
        body_from_camera = clip.body_from_camera.copy()
        body_from_camera[:, :3, :3] @= rotation_from_euler(drive.arrays["calibration_rpy"][clip.frames])
        calibrated = Clip(clip.frames, clip.track, clip.world_from_body, body_from_camera)
        return cls(calibrated, latents, clip.frames, narrow_from_wide, height_m)

    def __len__(self) -> int:
        return len(self.rows)

    def shots(self, indices: Array) -> Shots:
        """Outside the clip there are no pictures. For 10 s after its end, the last plan still gives planar poses."""
        clip, inside = self.clip, np.clip(indices, 0, len(self) - 1)
        pictured = indices == inside
        tracked = np.clip(indices, 0, len(clip.track) - 1)
        shots = Shots(
            np.array(self.latents[self.rows[inside]], np.float32),
            pictured,
            self._both_cameras(clip.world_from_body[inside] @ clip.body_from_camera[inside]),
            clip.body_from_camera[inside, 2, :3] / self.height_m,
            np.where((indices == tracked)[:, None], clip.track[tracked], np.nan),
        )
        shots.forget_pictures(~pictured)
        shots.world_from_camera[~pictured] = np.nan
        return shots

    def moved(self, index: int, pose: Array) -> Shots:
        """The shot, with no picture yet, at the time of frame `index` from a car at the planar `pose`."""
        inside = min(index, len(self) - 1)  # past the end, the road is taken to stay in the last frame's plane
        return Shots(
            np.zeros(self.latents.shape[1:], np.float32),
            np.array(False),
            self._both_cameras(self.clip.world_from_camera(inside, pose)),
            self.clip.body_from_camera[inside, 2, :3] / self.height_m,
            np.array(pose, np.float64),
        )

    def _both_cameras(self, world_from_narrow: Array) -> Array:
        return np.stack([world_from_narrow, world_from_narrow @ self.narrow_from_wide], axis=-3)
