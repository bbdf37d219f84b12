"""Ways to spoil a device's frames on their way to the daemon. Each takes the count of frames since the fault began."""

from dataclasses import dataclass, field, replace

import numpy as np

from selfdrive_e2e.frames import Frame, FramePair

_NOISE_LEVELS = 3


def dropped(count: int, frames: FramePair) -> FramePair | None:
    return None


def most_dropped(count: int, frames: FramePair) -> FramePair | None:
    return frames if count % 3 == 2 else None


def skewed(count: int, frames: FramePair) -> FramePair | None:
    assert frames.wide is not None
    return replace(frames, wide=replace(frames.wide, time_ns=frames.wide.time_ns + 11_000_000))


@dataclass(frozen=True)
class Covered:
    """An even grey, and the sensor's noise."""

    luma: int
    cameras: tuple[str, ...] = ("narrow",)

    def __call__(self, count: int, frames: FramePair) -> FramePair | None:
        def covered(frame: Frame) -> Frame:
            grey = np.full_like(frame.u, 128)
            return noisy(replace(frame, y=np.full_like(frame.y, self.luma), u=grey, v=grey), count)

        return replace(frames, **{camera: covered(getattr(frames, camera)) for camera in self.cameras})


@dataclass
class Still:
    """Both cameras repeat their first picture, under fresh noise."""

    _first: list[Frame] = field(default_factory=list)

    def __call__(self, count: int, frames: FramePair) -> FramePair | None:
        assert frames.wide is not None
        live = frames.narrow, frames.wide
        if count == 0:
            self._first = [replace(frame, y=frame.y.copy(), u=frame.u.copy(), v=frame.v.copy()) for frame in live]
        stills = (replace(now, y=first.y, u=first.u, v=first.v) for now, first in zip(live, self._first, strict=True))
        return FramePair(*(noisy(still, count) for still in stills))


def noisy(frame: Frame, seed: int) -> Frame:
    noise = np.random.default_rng(seed).integers(-_NOISE_LEVELS, _NOISE_LEVELS + 1, frame.y.shape, np.int16)
    return replace(frame, y=(frame.y + noise).clip(0, 255).astype(np.uint8))
