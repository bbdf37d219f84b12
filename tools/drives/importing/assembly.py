"""From a recording to the arrays of drives: 5 Hz, in the model's calibrated cameras, a minute at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import TypeVar

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S, GAP_TOLERANCE_S, Cameras, warped_i420
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.labelling.view import Views, view_camera
from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.preprocess import Warper

RATE_HZ = round(1 / GAP_S)
DRIVE_FRAMES = 61 * RATE_HZ  # a segment may run a little over its minute

Picture = TypeVar("Picture")


def assemble(recording: Recording, cameras: Cameras) -> Iterator[tuple[dict[str, Array], Views | None]]:
    """Each drive, and the views to label it from if it needs labels.

    Frames whose pose is not known are left out, and a clip ends wherever a frame is missing.
    """
    warpers, rotation = [Warper(camera) for camera in cameras], rotation_from_euler(recording.calibration_rpy)
    viewer: Warper | None = None

    def rows() -> Iterator[tuple[float, int, Array, Array, Array | None]]:
        nonlocal viewer
        for time_s, frames in every_gap(recording.pictures):
            if recording.trajectory.run_at(np.array(time_s)) >= 0:
                both = zip(warpers, (frames.narrow, frames.wide or frames.narrow), strict=True)
                narrow, wide = (warped_i420(warper, frame, rotation) for warper, frame in both)
                if recording.needs_labels and viewer is None:
                    viewer = Warper(view_camera(frames.narrow.camera, rotation))
                view = warped_i420(viewer, frames.narrow, rotation) if viewer else None
                yield time_s, frames.narrow.frame_id, narrow, wide, view

    remaining = rows()
    while len(part := list(islice(remaining, DRIVE_FRAMES))) > 1:
        times_s, frame_ids, narrow, wide, views = map(np.array, zip(*part, strict=True))
        del part
        arrays = {"narrow": narrow, "wide": wide, **_arrays(recording, times_s, frame_ids)}
        yield arrays, Views(viewer.model_camera, views) if viewer else None


def every_gap(pictures: Iterable[tuple[float, Picture]]) -> Iterator[tuple[float, Picture]]:
    """Each time, the picture nearest to 0.2 s after the last that was taken."""
    due_s = -np.inf
    for picture, following in pairwise(chain(pictures, [None])):
        assert picture is not None
        time_s = picture[0]
        nearest = abs(time_s - due_s) <= (GAP_TOLERANCE_S if following is None else abs(following[0] - due_s))
        if nearest and time_s >= due_s - GAP_S / 2 + GAP_TOLERANCE_S:
            due_s = time_s + GAP_S
            yield picture


def _arrays(recording: Recording, times_s: Array, frame_ids: Array) -> dict[str, Array]:
    trajectory, count = recording.trajectory, len(times_s)
    broken = (np.abs(np.diff(times_s) - GAP_S) > GAP_TOLERANCE_S) | (np.diff(trajectory.run_at(times_s)) != 0)
    arrays = {
        "clip": np.cumsum(np.r_[False, broken]),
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
