"""Render a generated drive's scenes again, from poses that its car never had."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.episode import Episode
from selfdrive_e2e.roadgen.generate import DriveSpec, episode_of, provenance_of, shots_of
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.traffic import STEP_S


@dataclass(frozen=True)
class Moments:
    """Some steps of the episode that one clip shows."""

    spec: DriveSpec
    episode: Episode
    steps: Array

    @classmethod
    def of(cls, drive: Drive, frames: Array) -> Self | None:
        """None unless this generator made the drive, with nothing borrowed."""
        about = provenance_of(drive)
        if about.get("source") != "generated" or "borrowed" in about:
            return None
        settings = {field.name: about[field.name] for field in fields(DriveSpec) if field.name in about}
        settings |= {"cameras": drive.cameras, "version": about["generator"], "codecs": False}
        try:
            if not 0 < (spec := DriveSpec(**settings)).clip_frames <= len(drive):
                return None
            episode = episode_of(spec, about["number"], int(drive.arrays["clip"][frames[0]]))
        except (InputError, TypeError, ValueError, LookupError):  # a provenance is free-form
            return None
        steps = episode.rendered.start + np.round(drive.arrays["time_s"][frames] / STEP_S).astype(int)
        poses, stored = episode.world_from_camera, drive.arrays["world_from_camera"][frames]
        same = steps.max() < len(poses) and np.allclose(poses[steps], stored, atol=1e-3)
        return cls(spec, episode, steps) if same else None

    def seen_from(self, world_from_camera: Array) -> Array:
        """I420 (count, 2, ...) with no codec, from a pose (count, 4, 4) for each step."""
        poses = self.episode.world_from_camera.copy()
        poses[self.steps] = world_from_camera
        moved = replace(self.episode, world_from_camera=poses)
        shots = shots_of(moved, Labeller(self.episode), self.spec, self.steps.tolist())
        return np.array([[narrow.i420, wide.i420] for narrow, wide in shots])
