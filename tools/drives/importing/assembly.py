"""From a recording to the arrays of drives: in the model's calibrated cameras, a minute at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S, GAP_TOLERANCE_S, Cameras, warped_i420
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.labelling.view import Views, view_camera
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.preprocess import Warper

RATE_HZ = round(1 / GAP_S)  # of keyframes
DRIVE_FRAMES = 61 * RATE_HZ  # keyframes: a segment may run a little over its minute
_CLOSEST_S = 0.015  # so that a high-speed camera's pictures do not pile up

Picture = TypeVar("Picture")


class _Row(NamedTuple):
    time_s: float
    frame_id: int
    narrow: Array
    wide: Array
    view: Array | None


def assemble(
    recording: Recording, cameras: Cameras, rate_hz: int = RATE_HZ
) -> Iterator[tuple[dict[str, Array], Views | None]]:
    """Each drive, and the views to label it from if it needs labels.

    Frames whose pose is not known are left out, and a clip ends wherever a keyframe is missing.
    """
    warpers, rotation = [Warper(camera) for camera in cameras], rotation_from_euler(recording.calibration_rpy)
    viewer: Warper | None = None

    def row(time_s: float, frames: FramePair, viewer: Warper | None) -> _Row:
        both = zip(warpers, (frames.narrow, frames.wide or frames.narrow), strict=True)
        narrow, wide = (warped_i420(warper, frame, rotation) for warper, frame in both)
        view = warped_i420(viewer, frames.narrow, rotation) if viewer else None
        return _Row(time_s, frames.narrow.frame_id, narrow, wide, view)

    def groups() -> Iterator[list[_Row]]:
        nonlocal viewer
        for *between, (time_s, frames) in keyframe_groups(recording.pictures, rate_hz):
            if recording.trajectory.run_at(np.array(time_s)) >= 0:
                if recording.needs_labels and viewer is None:
                    viewer = Warper(view_camera(frames.narrow.camera, rotation))
                yield [*(row(*picture, None) for picture in between), row(time_s, frames, viewer)]

    remaining = groups()
    while len(part := list(islice(remaining, DRIVE_FRAMES))) > 1:
        clips = _clips(recording, np.array([group[-1].time_s for group in part]))
        part = [group[-1:] if first else group for group, first in zip(part, np.diff(clips, prepend=-1), strict=True)]
        counts, views = list(map(len, part)), np.array([group[-1].view for group in part])
        times_s, frame_ids, narrow, wide = map(np.array, zip(*(one[:4] for one in chain(*part)), strict=True))
        del part
        arrays = {"narrow": narrow, "wide": wide, **_arrays(recording, times_s, frame_ids, np.repeat(clips, counts))}
        yield arrays, Views(viewer.model_camera, views, np.cumsum(counts) - 1) if viewer else None


def keyframe_groups(pictures: Iterable[tuple[float, Picture]], rate_hz: int) -> Iterator[list[tuple[float, Picture]]]:
    """Each keyframe, after the pictures since the last one that bring the rate up to `rate_hz`.

    A keyframe is the picture nearest to 0.2 s after the one before.
    """
    due_s, passed = -np.inf, list[tuple[float, Picture]]()
    for picture, following in pairwise(chain(pictures, [None])):
        assert picture is not None
        time_s = picture[0]
        nearest = abs(time_s - due_s) <= (GAP_TOLERANCE_S if following is None else abs(following[0] - due_s))
        if nearest and time_s >= due_s - GAP_S / 2 + GAP_TOLERANCE_S:
            wanted_s = due_s - np.arange(1, rate_hz // RATE_HZ) / rate_hz
            apart_s = np.abs(np.subtract.outer(wanted_s, [one[0] for one in passed]))
            yield [*(passed[index] for index in np.unique(apart_s.argmin(axis=1) if passed else [])), picture]
            due_s, passed = time_s + GAP_S, []
        elif rate_hz > RATE_HZ and time_s > (passed[-1][0] if passed else due_s - GAP_S) + _CLOSEST_S:
            passed.append(picture)


def _clips(recording: Recording, keyframes_s: Array) -> Array:
    apart = np.abs(np.diff(keyframes_s) - GAP_S) > GAP_TOLERANCE_S
    return np.cumsum(np.r_[False, apart | (np.diff(recording.trajectory.run_at(keyframes_s)) != 0)])


def _arrays(recording: Recording, times_s: Array, frame_ids: Array, clips: Array) -> dict[str, Array]:
    trajectory, count = recording.trajectory, len(times_s)
    arrays = {
        "clip": clips,
        "time_s": times_s - recording.start_s,  # as in the footage, so that `eval --real` can lay one on the other
        "world_from_camera": trajectory.poses_at(times_s),
        "calibration_rpy": np.zeros((count, 3)),
        "speed_mps": trajectory.speeds_at(times_s),
        "left_hand_traffic": np.full(count, recording.left_hand_traffic),
    }
    if recording.measured:
        arrays |= trajectory.labels(times_s)
        for name, value in (
            ("camera_height_m", recording.height_m),
            ("wide_from_device_rad", recording.wide_from_device_rad),
        ):
            if value is not None:
                arrays[name] = np.broadcast_to(value, (count, *np.shape(value)))
    arrays |= recording.arrays(times_s, frame_ids, arrays)
    return {name: values for name, values in arrays.items() if values.dtype.kind != "f" or np.isfinite(values).any()}
