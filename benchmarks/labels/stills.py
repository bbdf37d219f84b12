"""Real stills against the lines that CULane's authors labelled.

A still has no path and one view of each place, so this is the paint finder alone, on a road taken to be straight.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from selfdrive_e2e.benchmarks.labels.scores import Samples, label
from selfdrive_e2e.drives.frames import warped_i420
from selfdrive_e2e.drives.labelling.labeller import label_frames
from selfdrive_e2e.drives.labelling.tracking import Detect
from selfdrive_e2e.drives.labelling.view import Views, view_camera
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real.lanes import in_picture, score_lines
from selfdrive_e2e.eval.real.stills import LABELS_SUFFIX, read_lines
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Calibration
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.recordings.assumptions import calibration_with
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_clip

_HINTS = Hints(focal_px=1420.0, pitch_deg=-3.67, yaw_deg=-2.66)  # as in benchmarks/real.toml
_STANDING = {*map("{:02d}".format, [*range(7, 17), *range(35, 41)])}  # these repeat the still before them


def stills_in(folder: Path) -> list[Path]:
    stills = [still for still in sorted(folder.glob("*.jpg")) if still.with_suffix(LABELS_SUFFIX).is_file()]
    if not stills:
        raise InputError(f"{folder} holds no NAME.jpg with a NAME{LABELS_SUFFIX}")
    return [still for still in stills if still.stem not in _STANDING]


def samples(stills: Sequence[Path], detect: Detect | None) -> Iterator[Samples]:
    arrays = {"world_from_camera": np.eye(4)[None], **dict.fromkeys(("time_s", "clip", "speed_mps"), np.zeros(1))}
    for still in stills:
        clip = open_clip(still, _HINTS, lambda _: None)
        frame, calibration = clip.frame_of(next(clip.shots())), calibration_with(clip.assumptions, Calibration())
        camera = view_camera(frame.camera, calibration.device_from_calib)
        views = Views(camera, warped_i420(Warper(camera), frame, calibration.device_from_calib)[None])
        found = label_frames(arrays, views, DEFAULT_HEIGHT_M, detect).arrays
        drawn = in_picture(label(arrays | found, "lane_lines")[0], frame.camera, calibration)
        true = read_lines(still.with_suffix(LABELS_SUFFIX))
        # Ours end where the paint does, and theirs run on behind cars and the bonnet, so each is met in its own rows.
        errors_px = []
        for line in drawn:
            shared = [one[(one[:, 1] > line[-1, 1]) & (one[:, 1] < line[0, 1])] for one in true]
            scores = score_lines([one for one in shared if len(one) > 1], [line], frame.camera)
            errors_px.append(np.fmin.reduce(scores.error_px, initial=np.inf))
        near = np.array(errors_px) < 15.0
        yield {
            "their lines: labelled": np.arange(len(true)) < near.sum(),
            "our lines: within 15 px of one": near,
            "those lines' distance, px": np.array(errors_px)[near],
        }
