"""The reward of footage as it is replayed."""

from collections import deque

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S, warped_i420
from selfdrive_e2e.geometry import Calibration, Camera, rotation_from_euler
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.recordings.footage import Step
from selfdrive_e2e.trainer.methods.video2reward.reward import FRAMES, Backbone, RewardHead

_EVERY_S = float(FRAMES[1]) * GAP_S
_SLACK_S = 0.3


class RewardTrack:
    """Call it with each step. It gives the score of the last 3 s, once a second, or None until it has seen as much."""

    def __init__(self, head: RewardHead, backbone: Backbone, wide: Camera) -> None:
        self._head, self._backbone, self._warper = head, backbone, Warper(wide)
        self._tokens: deque[Array] = deque(maxlen=len(FRAMES))
        self._taken_s = -np.inf
        self._score: float | None = None

    def __call__(self, step: Step) -> float | None:
        elapsed_s = step.time_s - self._taken_s
        if not 0 <= elapsed_s <= _EVERY_S + _SLACK_S:
            self._tokens.clear()
        if not self._tokens or elapsed_s >= _EVERY_S - 1e-3:
            mount = rotation_from_euler((step.vehicle.calibration or Calibration()).rpy_rad)
            picture = warped_i420(self._warper, step.frames.wide or step.frames.narrow, mount)
            self._tokens.append(self._backbone.tokens(picture[None])[0])
            whole = len(self._tokens) == len(FRAMES)
            self._score = float(self._head.score(np.stack(self._tokens)[None])[0]) if whole else None
            self._taken_s = step.time_s
        return self._score
