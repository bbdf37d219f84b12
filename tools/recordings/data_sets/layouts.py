"""Which data set a folder belongs to."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.data_sets import comma1m, comma2k19, kitti_odometry, kitti_raw, udacity
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.posed import PosedFootage
from selfdrive_e2e.recordings.video import Warn


@dataclass(frozen=True)
class Layout:
    """Each function takes the folder of one drive."""

    kind: Literal["comma2k19", "comma1m", "kitti", "kitti-raw", "udacity"]
    fits: Callable[[Path], bool]
    files: Callable[[Path], list[Path]]  # all that `open` may read, the pictures first
    open: Callable[[Path, Hints, Warn], PosedFootage | Clip]
    members: tuple[str, ...] = ()  # what a user may name in place of the folder


LAYOUTS: dict[str, Layout] = {
    layout.kind: layout
    for layout in (
        Layout("comma2k19", comma2k19.fits, comma2k19.files, comma2k19.open_segment, (comma2k19.VIDEO,)),
        Layout("comma1m", comma1m.fits, comma1m.files, comma1m.open_segment, comma1m.NAMES),
        Layout("kitti", kitti_odometry.fits, kitti_odometry.files, kitti_odometry.open_sequence),
        Layout("kitti-raw", kitti_raw.fits, kitti_raw.files, kitti_raw.open_drive),
        Layout("udacity", udacity.fits, udacity.files, udacity.open_drive, (udacity.CAMERA,)),
    )
}


def find_data_set(path: Path) -> tuple[Layout, Path] | None:
    """The layout and the folder of the drive that `path` names."""
    for layout in LAYOUTS.values():
        folder = path.parent if path.name in layout.members else path
        if os.path.isdir(folder) and os.access(folder, os.R_OK | os.X_OK) and layout.fits(folder):
            return layout, folder
    return None


def data_set_around(images: Path) -> Path | None:
    """The folder of the drive that a folder of images is one camera of."""
    place = Path(os.path.abspath(images))
    camera = place.parent if place.name == "data" else place
    return camera.parent if camera.name.startswith("image_") and find_data_set(camera.parent) else None
