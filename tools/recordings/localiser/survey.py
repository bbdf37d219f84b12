"""Adjust separate seconds of footage with no scale, to learn about the camera and not the path."""

from collections.abc import Iterable, Iterator

import numpy as np

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.recordings.localiser.adjustment import Adjusted, Belief, adjust, shift_of
from selfdrive_e2e.recordings.localiser.optics import PINHOLE, Optics, unit
from selfdrive_e2e.recordings.localiser.tracking import Matches, keyframes
from selfdrive_e2e.recordings.localiser.two_view import guess_turn

Window = list[Matches]

MIN_INTERVALS = 8
MIN_MATCHES = 10
_ABOVE_BONNET = 0.7  # of the picture's height. Reflections in a bonnet move, but not as the world does.


def windows(frames: Iterable[Frame], intervals: int = MIN_INTERVALS) -> Iterator[Window]:
    """Unbroken, moving, and with enough corners. A break may cut one short of `intervals`."""
    window: Window = []
    for keyframe in keyframes(frames):
        matches = keyframe.matches
        if matches is not None:
            matches = matches.only(matches.after_px[:, 1] < _ABOVE_BONNET * matches.camera.height)
        if matches and len(matches) >= MIN_MATCHES and not matches.standing:
            window.append(matches)
            if len(window) < intervals:
                continue
        if len(window) >= MIN_INTERVALS:
            yield window
        window = []
    if len(window) >= MIN_INTERVALS:
        yield window


def survey(
    window: Window, speed_mps: float, aim: Belief, lens: Belief | None = None, noise_factor: float = 1.0
) -> Adjusted:
    """`speed_mps` need only be likely: it sets the unit of length, and so how far the camera may swing in a turn."""
    optics, turn = Optics(window[0].camera, PINHOLE if lens is None else lens.mean), None
    motions = []
    for matches in window:
        turn = guess_turn(matches, optics, unit(np.r_[aim.mean, 1.0]), turn)
        motions.append(np.r_[turn, shift_of(turn, speed_mps * matches.gap_s, aim.mean)])
    speeds = Belief(np.full(len(window), speed_mps), np.full(len(window), 0.2 * speed_mps))
    return adjust(window, np.array(motions), speeds, aim, lens=lens, noise_factor=noise_factor, evaluations=12)
