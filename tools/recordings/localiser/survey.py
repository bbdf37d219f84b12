"""Adjust separate seconds of footage with no scale, to learn about the camera and not the path."""

from collections.abc import Iterable, Iterator

import numpy as np

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.recordings.localiser.adjustment import Adjusted, Belief, adjust, shift_of
from selfdrive_e2e.recordings.localiser.optics import PINHOLE, Optics, unit
from selfdrive_e2e.recordings.localiser.tracking import Matches, keyframes
from selfdrive_e2e.recordings.localiser.two_view import guess_turn

Window = list[Matches]

INTERVALS = 8
MIN_MATCHES = 10
_ABOVE_BONNET = 0.7  # of the picture's height. Reflections in a bonnet move, but not as the world does.
_SPEED_MPS = 10.0  # Any will do: it sets the unit of length.


def windows(frames: Iterable[Frame]) -> Iterator[Window]:
    """Unbroken, moving, and with enough corners."""
    window: Window = []
    for keyframe in keyframes(frames):
        matches = keyframe.matches
        if matches is not None:
            matches = matches.only(matches.after_px[:, 1] < _ABOVE_BONNET * matches.camera.height)
        window = [*window, matches] if matches and len(matches) >= MIN_MATCHES and not matches.standing else []
        if len(window) == INTERVALS:
            yield window
            window = []


def survey(window: Window, aim: Belief, lens: Belief | None = None) -> Adjusted:
    optics, turn = Optics(window[0].camera, PINHOLE if lens is None else lens.mean), None
    motions = []
    for matches in window:
        turn = guess_turn(matches, optics, unit(np.r_[aim.mean, 1.0]), turn)
        motions.append(np.r_[turn, shift_of(turn, _SPEED_MPS * matches.gap_s, aim.mean)])
    speeds = Belief(np.full(len(window), _SPEED_MPS), np.full(len(window), 0.2 * _SPEED_MPS))
    return adjust(window, np.array(motions), speeds, aim, lens=lens, evaluations=12)
