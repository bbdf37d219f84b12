"""Tell footage whose scenery recedes, as a rear camera's does, from footage of the road ahead."""

from collections.abc import Iterable
from itertools import islice

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.recordings.extrinsics.estimate import shrunk, windows_of
from selfdrive_e2e.recordings.extrinsics.expansion import find_motion

_STRIDE = 2
_FIRST_WINDOWS, _MAX_WINDOWS = 8, 40  # The rest are tracked only once some scenery has receded.
_MIN_RECEDING = 3


def recedes(runs: Iterable[Iterable[Frame]]) -> bool:
    """Backing out of a drive before setting off is not enough."""
    forward = backward = 0
    windows = (window for run in runs for window in windows_of(run))
    for count, window in enumerate(islice(windows, 0, _STRIDE * _MAX_WINDOWS, _STRIDE), 1):
        pictures, camera = shrunk(window)
        if len(pictures) > 1 and find_motion(pictures, camera):
            forward += 1
        elif len(pictures) > 1 and find_motion(pictures[::-1], camera):
            backward += 1
        if forward > backward / 4 or (count >= _FIRST_WINDOWS and not backward):
            return False
    return backward >= _MIN_RECEDING
