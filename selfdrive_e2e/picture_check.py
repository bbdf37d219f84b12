"""Notice a camera that delivers frames on time, but black ones, or always the same one.

Every frame gets a glance at a few hundred pixels. Only one that looks suspect costs a closer look.
"""

import numpy as np

from selfdrive_e2e.frames import Frame, Plane

FROZEN_REPEATS = 2  # a driver or an encoder may duplicate one picture to keep its rate

# Luma, at full range.
MAX_BLACK_MEAN = 32.0
MAX_BLACK_CONTRAST = 1.5  # the deviation between parts of the picture, less what noise explains
MAX_DARK_PATTERN = 18.0  # a test pattern that is no brighter counts as black, which is 16 at video levels

_GLANCE_SIDE = 16
_DIM_LEVELS = bytes(range(80))
_HOT_PIXELS = 2  # bright samples of a glance that prove nothing
_BLOCKS, _BLOCK_SIDE = 8, 8
_ROW_STEP = 4


class PictureCheck:
    """Watches one camera."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._glance = b""
        self._rows = b""  # of the last picture, if it was suspected of being a repeat
        self._repeats = 0
        self.only_patterns = True

    def fault(self, frame: Frame, moving: bool) -> str:
        """What is wrong with the camera's next frame; empty if nothing is."""
        height, width = frame.y.shape
        down, across = max(height // _GLANCE_SIDE, 1), max(width // _GLANCE_SIDE, 1)
        samples = frame.y[down // 2 :: down, across // 2 :: across]
        previous, self._glance = self._glance, samples.tobytes()

        # No lens gives rows that are all alike. A source that has sent nothing else is somebody's test bench.
        if self.only_patterns:
            self.only_patterns = self._glance == samples[0].tobytes() * len(samples)
            if self.only_patterns and _full_range(max(self._glance), frame) > MAX_DARK_PATTERN:
                return ""
        if len(self._glance.translate(None, _DIM_LEVELS)) <= _HOT_PIXELS and _is_black(frame):
            self._repeats = 0
            return f"the {self._name} camera is black"
        # At rest, a video codec or a simulator does repeat itself. But stopping does not cure a frozen camera.
        if self._glance == previous and (moving or self._repeats >= FROZEN_REPEATS):
            self._count_repeat(frame.y)
        else:
            self._repeats = 0
        return f"the {self._name} camera is frozen on one picture" if self._repeats >= FROZEN_REPEATS else ""

    def _count_repeat(self, luma: Plane) -> None:
        """A glance can miss all that moves in a plain scene, so from the second repeat on, whole rows must match."""
        previous, self._rows = self._rows, luma[::_ROW_STEP].tobytes()
        self._repeats = self._repeats + 1 if self._rows == previous else 1


def _is_black(frame: Frame) -> bool:
    """Dark, and the same all over. Averaging blocks tells the noise under a lens cap from a road in headlights."""
    side = _BLOCKS * _BLOCK_SIDE
    rows, columns = ((2 * np.arange(side) + 1) * size // (2 * side) for size in frame.y.shape)
    samples = frame.y[rows[:, None], columns].astype(np.float32)
    if _full_range(float(samples.mean()), frame) > MAX_BLACK_MEAN:
        return False
    blocks = samples.reshape(_BLOCKS, _BLOCK_SIDE, _BLOCKS, _BLOCK_SIDE).swapaxes(1, 2).reshape(_BLOCKS**2, -1)
    between = blocks.mean(axis=1).var()
    within = samples.var() - between
    return bool(between - within / (_BLOCK_SIDE**2 - 1) <= MAX_BLACK_CONTRAST**2)


def _full_range(level: float, frame: Frame) -> float:
    return level if frame.full_range else (level - 16) * 255 / 219
