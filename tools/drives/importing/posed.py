"""A data set that gives a pose for every picture of one camera."""

import math
from collections.abc import Iterable, Iterator

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.trajectory import Trajectory
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.timing import Shot


def posed_recording(
    shots: Iterable[Shot], times_s: Array, lens: tuple[float, float, float], device: Trajectory, hints: Hints
) -> Recording:
    """`lens` is the focal length and principal point, and `times_s` are by a shot's number."""
    _, pitch, yaw = device.extrinsics() or (0.0, None, None)
    pitch = pitch if hints.pitch_deg is None else math.radians(hints.pitch_deg)
    yaw = yaw if hints.yaw_deg is None else math.radians(hints.yaw_deg)
    if pitch is None or yaw is None:
        raise InputError("the car never goes straight for 2 s, so the aim is unknown: give --pitch-deg and --yaw-deg")

    def pictures() -> Iterator[tuple[float, FramePair]]:
        for shot in shots:
            if shot.number < len(times_s):
                picture = shot.load()
                frame = picture.seen_by(Camera(*picture.size, *lens), shot.number, shot.time_ns)
                yield float(times_s[shot.number]), FramePair(frame)

    rpy = (0.0, pitch, yaw)
    return Recording(pictures(), device.turned(rotation_from_euler(rpy)), rpy, "data set", height_m=hints.height_m)
