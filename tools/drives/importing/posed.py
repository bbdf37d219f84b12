"""A data set that gives a pose for every picture."""

from collections.abc import Mapping

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.trajectory import Trajectory
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.posed import PosedFootage


def posed_recording(footage: PosedFootage) -> Recording:
    if any(footage.assumptions[name].source == "default" for name in ("pitch_deg", "yaw_deg")):
        raise InputError("neither its poses nor its footage show the camera's aim: give --pitch-deg and --yaw-deg")

    def arrays(times_s: Array, _: Array, known: Mapping[str, Array]) -> Mapping[str, Array]:
        reported = footage.capture.speed_mps.at(times_s)[:, 0]
        return {"speed_mps": np.where(np.isfinite(reported), reported, known["speed_mps"])}

    return Recording(
        footage,
        footage.pictures(),
        Trajectory.of(footage.poses),
        footage.calibration.rpy_rad,
        "data set",
        arrays,
        footage.assumptions["height_m"].value,
        footage.capture.wide.wide_from_device_rad if footage.capture.wide else (0.0, 0.0, 0.0),
        start_s=footage.start_s,
    )
