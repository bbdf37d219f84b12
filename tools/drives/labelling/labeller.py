"""All the labels that a drive's pictures give."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.labelling.boards import NO_BOARDS
from selfdrive_e2e.drives.labelling.bonnet import bonnet_rows, unfilmed
from selfdrive_e2e.drives.labelling.lane_lines import lane_labels, trace_lines
from selfdrive_e2e.drives.labelling.leads import lead_labels
from selfdrive_e2e.drives.labelling.paint import paint_map
from selfdrive_e2e.drives.labelling.path import driven_paths
from selfdrive_e2e.drives.labelling.ranging import Vehicle, drive_scale, sightings
from selfdrive_e2e.drives.labelling.tracking import Detect, track_vehicles
from selfdrive_e2e.drives.labelling.view import Views

_HEIGHT_ERRORS = {True: 0.03, False: 0.2}  # by whether it is known


@dataclass(frozen=True, eq=False)
class Labelled:
    arrays: dict[str, Array]  # as in the drive format; one that would be unknown throughout is left out
    boards: list[Array] | None  # of each frame's vehicles, if any were looked for
    vehicle_scale: float  # their size in this drive, over the usual
    numbers: list[Array]  # of the vehicle in each row of `boards`


def label_frames(
    arrays: Mapping[str, Array], views: Views, height_m: float, detect: Detect | None, *, height_is_known: bool = True
) -> Labelled:
    """`arrays` are a drive's. With no detector there are no lead labels, which is not the same as no leads."""
    camera, paths = views.camera, list(driven_paths(arrays, height_m))
    bonnet = bonnet_rows(views.lumas, arrays["speed_mps"], camera)
    hidden = unfilmed(views.lumas) | (np.arange(camera.height)[:, None] >= bonnet)
    seen = [
        sightings(track_vehicles(views.part(frames), detect), camera, path, bonnet) if detect else []
        for frames, path in paths
    ]
    scale = drive_scale([one for some in seen for one in some], _HEIGHT_ERRORS[height_is_known])
    parts, boards, numbers = [], [], []
    for (frames, path), some in zip(paths, seen, strict=True):
        part, times_s = views.part(frames), arrays["time_s"][frames]
        vehicles = [one.ranged(scale, times_s) for one in some]
        rows = _by_frame([vehicle for vehicle in vehicles if vehicle.solid], len(times_s))
        boards += [one[:, :-1] for one in rows]
        numbers += [one[:, -1].astype(int) for one in rows]
        boxes_px = [rows[:, :4] * camera.focal_px + (camera.cx, camera.cy) * 2 for rows in boards[frames]]
        labels = lane_labels(trace_lines(paint_map(part, path, hidden, boxes_px)), path)
        parts.append(labels | (lead_labels(vehicles, part, path, times_s, labels["lane_lines"]) if detect else {}))
    joined = {name: np.concatenate([labels[name] for labels in parts]) for name in parts[0]}
    known = {name: values for name, values in joined.items() if np.isfinite(values).any()}
    return Labelled(known, boards if detect else None, float(np.exp(scale)), numbers)


def _by_frame(vehicles: list[Vehicle], count: int) -> list[Array]:
    """Their boards, each with its vehicle's number in one more column."""
    rows = [np.empty((0, NO_BOARDS.shape[1] + 1))] * count
    for number, vehicle in enumerate(vehicles):
        for frame, row in zip(vehicle.frames, vehicle.boards, strict=True):
            rows[frame] = np.vstack([rows[frame], [*row, number]])
    return rows
