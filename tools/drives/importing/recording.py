"""What every kind of recording is brought to, before it becomes drives."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.trajectory import Trajectory
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Euler
from selfdrive_e2e.recordings.footage import Footage
from selfdrive_e2e.recordings.segments import Segment

Kind = Literal["openpilot", "comma2k19", "comma1m", "kitti", "kitti-raw", "udacity", "video"]


@dataclass(frozen=True)
class Source:
    """One unit of work: a segment, a sequence or a video."""

    kind: Kind
    route: str  # what must never lie on both sides of a split
    number: int
    path: Path
    segments: tuple[Segment, ...] = ()  # openpilot: this one, and the next if it follows at once
    videos: tuple[Path, ...] = ()  # a dashcam's short files, if `path` is the first of several

    def __str__(self) -> str:
        return f"{self.route}, segment {self.number}" if self.kind in ("openpilot", "comma2k19") else self.route


@dataclass(frozen=True, eq=False)
class Recording:
    footage: Footage  # the same that `replay` plays
    pictures: Iterable[tuple[float, FramePair]]  # with their times, in seconds on the trajectory's clock
    trajectory: Trajectory  # of the calibrated frame
    calibration_rpy: Euler
    poses_from: str
    # The drive's arrays beyond what the trajectory gives, from each frame's time and id. They replace its own.
    arrays: Callable[[Array, Array, Mapping[str, Array]], Mapping[str, Array]] = lambda *_: {}
    height_m: float | None = None
    wide_from_device_rad: Euler | None = (0.0, 0.0, 0.0)  # None: there is a wide camera, at an unknown angle
    left_hand_traffic: bool = False
    measured: bool = True  # False: the poses are a guess, which can teach nothing
    provenance: dict[str, str] = field(default_factory=dict)
    start_s: float = 0.0  # on the trajectory's clock, a step of `footage` is at its `time_s` plus this
    has_log: bool = False  # which is then the only source of lanes and leads

    @property
    def needs_labels(self) -> bool:
        """Whether lanes and leads are to be read from its pictures. That takes poses."""
        return self.measured and not self.has_log
