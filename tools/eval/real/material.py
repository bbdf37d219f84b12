"""What is scored, whatever it came from: steps at 20 Hz, and drives that say what happened during them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.eval.real.truth import clips, has_measured_poses
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Calibration
from selfdrive_e2e.recordings.footage import Step
from selfdrive_e2e.recordings.timing import RATE_HZ, STEP_NS
from selfdrive_e2e.vehicle import VehicleState

_BETWEEN_CLIPS_S = 1.0  # long enough for the policy to start afresh


@dataclass(frozen=True, eq=False)
class Material:
    steps: Callable[[], Iterator[Step]]
    drives: Sequence[Drive] = ()  # only those with measured poses
    frame_times_s: Sequence[Array] = ()  # of each drive's frames, on the steps' clock
    height_m: float = DEFAULT_HEIGHT_M
    real: bool = True
    assumptions: dict[str, object] = field(default_factory=dict)

    @property
    def poses(self) -> str | None:
        """Where the truth about motion comes from."""
        return str(self.drives[0].provenance.get("poses", "drive")) if self.drives else None

    @classmethod
    def of_drive(cls, drive: Drive) -> Self:
        """Each picture is held until the next, as for any slow camera."""
        times_s, start_s = np.array(drive.arrays["time_s"]), 0.0
        for clip in clips(drive):
            times_s[clip] += start_s - times_s[clip[0]]
            start_s = np.ceil(times_s[clip[-1]]) + _BETWEEN_CLIPS_S
        heights_m = np.asarray(drive.arrays.get("camera_height_m", []))
        heights_m = heights_m[np.isfinite(heights_m)]
        measured = has_measured_poses(drive)
        return cls(
            lambda: _drive_steps(drive, times_s, measured),
            [drive] * measured,
            [times_s] * measured,
            float(np.median(heights_m)) if heights_m.size else DEFAULT_HEIGHT_M,
            real=drive.provenance.get("real") is True,
        )


def _drive_steps(drive: Drive, times_s: Array, knows_speed: bool) -> Iterator[Step]:
    names = ("narrow", "wide", "speed_mps", "calibration_rpy", "left_hand_traffic")
    narrow, wide, speed_mps, calibration_rpy, left_hand_traffic = (drive.arrays[name] for name in names)
    for clip in clips(drive):
        own_steps = np.rint(times_s[clip] * RATE_HZ).astype(int)
        for step in range(own_steps[0], own_steps[-1] + 1):
            frame = int(clip[np.searchsorted(own_steps, step, side="right") - 1])
            both = zip((narrow, wide), drive.cameras, strict=True)
            frames = FramePair(*(Frame.from_i420(all_[frame], camera, step, step * STEP_NS) for all_, camera in both))
            roll, pitch, yaw = calibration_rpy[frame].tolist()
            vehicle = VehicleState(
                float(speed_mps[frame]) if knows_speed else None,
                Calibration((roll, pitch, yaw)),
                left_hand_traffic=bool(left_hand_traffic[frame]),
            )
            yield Step(frames, vehicle, step / RATE_HZ, frame)
