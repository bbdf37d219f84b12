"""What every kind of footage looks like to its reader: steps at 20 Hz, and what had to be assumed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, get_args

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.recordings.containers import StreamChoice, View
from selfdrive_e2e.recordings.lens import bent_radius
from selfdrive_e2e.recordings.logged import Logged as Logged
from selfdrive_e2e.recordings.timing import MAX_FPS, MIN_FPS
from selfdrive_e2e.vehicle import VehicleState

_HINT_RANGES = {
    "focal_px": (20.0, 50_000.0),
    "fov_deg": (5.0, 175.0),
    "pitch_deg": (-45.0, 45.0),
    "yaw_deg": (-45.0, 45.0),
    "height_m": (0.1, 5.0),
    "speed_mps": (0.0, 100.0),
    "fps": (MIN_FPS, MAX_FPS),
    "motion_offset_s": (-1e6, 1e6),
}
_MAX_COEFFICIENT = 1000.0

Source = Literal[
    "given", "file", "log", "device", "turns", "few_turns", "focus_of_expansion", "vanishing_point", "model", "default"
]


@dataclass(frozen=True)
class Hints:
    """What the user knows about the footage. Angles are signed as in `Calibration`."""

    focal_px: float | None = None
    pitch_deg: float | None = None
    yaw_deg: float | None = None
    height_m: float | None = None
    speed_mps: float | None = None
    fps: float | None = None
    centre_px: tuple[float, float] | None = None  # the principal point
    distortion: tuple[float, ...] = ()  # OpenCV's k1, k2, p1, p2, k3 to k6; or a fisheye's k1 to k4
    fisheye: bool = False
    motion: Path | None = None  # a table of speeds or poses
    motion_offset_s: float = 0.0
    fov_deg: float | None = None  # along the long side, in place of `focal_px`
    stream: StreamChoice = None  # of a file or card with several cameras; a number counts a file's videos from 0

    def __post_init__(self) -> None:
        for name, (low, high) in _HINT_RANGES.items():
            value = getattr(self, name)
            if value is not None and not (math.isfinite(value) and low <= value <= high):
                raise InputError(f"--{name.replace('_', '-')} must be between {low:g} and {high:g}, not {value:g}")
        if not (self.stream in (None, *get_args(View)) or (isinstance(self.stream, int) and self.stream >= 0)):
            raise InputError(f"--stream takes {', '.join(get_args(View))} or a number from 0, not {self.stream}")
        most = 4 if self.fisheye else 8
        if len(self.distortion) > most or not all(abs(k) <= _MAX_COEFFICIENT for k in self.distortion):
            raise InputError(f"--distortion takes up to {most} numbers, each within {_MAX_COEFFICIENT:g}")
        if self.focal_px is not None and self.fov_deg is not None:
            raise InputError("give --focal-px or --fov-deg, not both")
        if (self.distortion or self.fisheye) and self.focal_px is None and self.fov_deg is None:
            raise InputError("--distortion and --fisheye mean nothing without the lens's --focal-px or --fov-deg")
        if self.motion is not None and self.speed_mps is not None:
            raise InputError("give --motion or --speed-mps, not both")

    def focal_px_for(self, size: tuple[int, int]) -> float | None:
        """The focal length that was given, in either form, for pictures of `size`."""
        if self.fov_deg is None:
            return self.focal_px
        edge = bent_radius(math.radians(self.fov_deg / 2), self.distortion, self.fisheye)
        low, high = _HINT_RANGES["focal_px"]
        if not low * edge <= max(size) / 2 <= high * edge:
            raise InputError(f"--fov-deg {self.fov_deg:g} gives no focal length between {low:g} and {high:g} px")
        return round(max(size) / 2 / edge, 1)


@dataclass(frozen=True)
class Assumption:
    """A value that the replay rests on. It is None where it changes from step to step."""

    value: float | None
    source: Source
    note: str


@dataclass(frozen=True, eq=False)
class Step:
    """One step's inputs, and where in the source they came from."""

    frames: FramePair
    vehicle: VehicleState
    time_s: float
    source_frame: int
    segment: int | None = None
    logged: Logged = field(default_factory=Logged)


class Footage(ABC):
    """Iterate, as often as needed, for `(FramePair, VehicleState)` at 20 Hz. Nothing is held between steps."""

    kind: Literal["route", "video", "images"]
    files: list[Path]
    size: tuple[int, int]
    duration_s: float | None
    assumptions: dict[str, Assumption]  # By the names of `Hints`.

    @property
    def name(self) -> str:
        return self.files[0].name if self.kind == "video" else self.files[0].absolute().parent.name

    @abstractmethod
    def steps(self) -> Iterator[Step]: ...

    def steps_from(self, start_s: float) -> Iterator[Step]:
        """As `steps`, but any before `start_s` may be left out."""
        return self.steps()

    def __iter__(self) -> Iterator[tuple[FramePair, VehicleState]]:
        return ((step.frames, step.vehicle) for step in self.steps())


def mirrored(frames: FramePair, vehicle: VehicleState) -> tuple[FramePair, VehicleState]:
    """The same moment in a world with left and right exchanged."""
    calibration = vehicle.calibration
    if calibration is not None:
        rpy, wide = (
            (-roll, pitch, -yaw) for roll, pitch, yaw in (calibration.rpy_rad, calibration.wide_from_device_rad)
        )
        calibration = replace(calibration, rpy_rad=rpy, wide_from_device_rad=wide)
    return FramePair(_flipped(frames.narrow), frames.wide and _flipped(frames.wide)), replace(
        vehicle,
        calibration=calibration,
        left_hand_traffic=not vehicle.left_hand_traffic,
        left_blinker=vehicle.right_blinker,
        right_blinker=vehicle.left_blinker,
        left_blind_spot=vehicle.right_blind_spot,
        right_blind_spot=vehicle.left_blind_spot,
        steering_torque=-vehicle.steering_torque,
    )


def _flipped(frame: Frame) -> Frame:
    y, u, v = (plane[:, ::-1].copy() for plane in (frame.y, frame.u, frame.v))
    return replace(frame, y=y, u=u, v=v, camera=replace(frame.camera, cx=frame.camera.width - 1 - frame.camera.cx))
