"""Localise a clip from its pictures alone, and count the cost."""

import time
from dataclasses import dataclass

from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings.assumptions import calibration_with
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.localiser.localise import Localisation, localise


@dataclass(frozen=True, eq=False)
class Run:
    found: Localisation
    real_times: float  # seconds of footage for each second of CPU time, decoding included


def localised(clip: Clip) -> Run:
    """Any table beside the footage is left unread."""
    rpy, start_s = calibration_with(clip.assumptions, Calibration()).rpy_rad, time.process_time()
    found = localise(map(clip.frame_of, clip.shots()), rpy, clip.assumptions["height_m"].value)
    return Run(found, float(found.gaps_s.sum()) / (time.process_time() - start_s))


def quiet(_: str) -> None:
    """The report says all that a warning would."""
