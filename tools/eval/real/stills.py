"""Single pictures: their lane lines against labels in CULane's form, and their lead against a known distance."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import cv2
import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real.answers import Answer, policy_answer, straight_answer
from selfdrive_e2e.eval.real.figures import POLICY, STRAIGHT, Tallies
from selfdrive_e2e.eval.real.lanes import LineScores, in_picture, score_lines
from selfdrive_e2e.eval.real.rows import lead_values
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings.assumptions import calibration_with
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.folders import children
from selfdrive_e2e.recordings.images import STILL_S, is_image, list_images
from selfdrive_e2e.recordings.spreadsheet import decoded
from selfdrive_e2e.recordings.timing import RATE_HZ, STEP_NS
from selfdrive_e2e.vehicle import VehicleState

LABELS_SUFFIX = ".lines.txt"
MAX_LABEL_BYTES, MAX_LINES = 1 << 20, 32
_THUMBNAIL_WIDTH_PX = 160
_STANDSTILL_LEVELS = 1.5  # of median change between thumbnails; a car that creeps makes 2 to 4


@dataclass(frozen=True)
class _Scored:
    scene: int  # stills of one standstill share it
    lines: dict[str, LineScores]  # empty if the still has no labels
    answers: dict[str, Answer]


def has_labelled_stills(path: Path) -> bool:
    return path.is_dir() and bool(_label_files(list_images(path)))


def still_tallies(bundle: Bundle, clip: Clip, lead_m: float | None, left_hand_traffic: bool) -> Tallies:
    """The stills of a standstill count as one between them."""
    tallies = Tallies()
    for _, group in groupby(_score(bundle, clip, left_hand_traffic), lambda still: still.scene):
        scene = list(group)
        labelled = [still for still in scene if still.lines]
        for still in labelled:
            for who, scores in still.lines.items():
                for name, values in zip(("found_share", "error_px", "false_share"), scores, strict=True):
                    tallies.add(f"lanes.{name}", who, values, 1 / len(labelled))
        for who, answer in scene[0].answers.items() if lead_m is not None else ():
            for key, values in lead_values("leads", np.array([lead_m]), Answer.stacked([answer])):
                tallies.add(key, who, values)
    return tallies


def read_lines(path: Path) -> list[Array]:
    """Each line of the file is one lane line, as the x and y of its pixels."""
    if path.stat().st_size > MAX_LABEL_BYTES:
        raise InputError(f"{path} is larger than 1 MiB")
    rows = [row.split() for row in decoded(path.read_bytes()).splitlines() if row.strip()]
    try:
        lines = [np.array(row, np.float64).reshape(-1, 2) for row in rows]
    except ValueError:
        lines = [np.array([np.nan])]
    if len(lines) > MAX_LINES or not all((np.abs(line) < 1e6).all() for line in lines):
        raise InputError(f"{path} must hold up to {MAX_LINES} lines, each of pixels' x y pairs")
    return lines


def _label_files(images: Sequence[Path]) -> dict[int, Path]:
    """By the number of each image that has one, in any letter case. The images share a folder."""
    beside = {path.name.casefold(): path for image in images[:1] for path in children(image.parent)}
    named = (beside.get((image.stem + LABELS_SUFFIX).casefold()) for image in images)
    return {number: path for number, path in enumerate(named) if path and path.is_file()}


def _score(bundle: Bundle, clip: Clip, left_hand_traffic: bool) -> Iterator[_Scored]:
    files = _label_files(list(filter(is_image, clip.files)))
    labels = {number: read_lines(file) for number, file in files.items()}
    calibration, driver = calibration_with(clip.assumptions, Calibration()), Driver(bundle)
    vehicle, scene, before = VehicleState(None, calibration, left_hand_traffic=left_hand_traffic), 0, None
    for shot in clip.shots():
        frame = clip.frame_of(shot)
        size = _THUMBNAIL_WIDTH_PX, math.ceil(_THUMBNAIL_WIDTH_PX * frame.camera.height / frame.camera.width)
        thumbnail = cv2.resize(frame.y, size, interpolation=cv2.INTER_AREA)
        scene += before is None or bool(np.median(cv2.absdiff(thumbnail, before)) > _STANDSTILL_LEVELS)
        before = thumbnail
        answers = {POLICY: _look(driver, frame, vehicle), STRAIGHT: straight_answer(0.0, calibration.height_m)}
        lines = {
            who: score_lines(
                labels[shot.number], in_picture(answer.lane_lines, frame.camera, calibration), frame.camera
            )
            for who, answer in answers.items()
            if shot.number in labels
        }
        yield _Scored(scene, lines, answers)


def _look(driver: Driver, frame: Frame, vehicle: VehicleState) -> Answer:
    driver.reset()
    for step in range(round(STILL_S * RATE_HZ)):
        prediction = driver.step(FramePair(replace(frame, frame_id=step, time_ns=step * STEP_NS)), vehicle)
    return policy_answer(prediction, prediction, None)
