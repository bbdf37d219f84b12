"""A recording as material: its own footage for the open loop, and its import for the truth and the closed loop."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.drives.importing.discovery import folder_name
from selfdrive_e2e.drives.importing.job import Options, import_source, read_recording
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real.material import Material
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M
from selfdrive_e2e.recordings.footage import Footage, Step
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.recordings.video import Warn


def recording_material(source: Source, options: Options, warn: Warn) -> Material:
    """Footage whose motion is not known is still played, for the rows that need none."""
    folder: Path | None = None
    try:
        recording = read_recording(source, options.hints, warn)
    except InputError as error:
        footage, height_m = open_footage(source.path, options.hints, warn), options.hints.height_m
        warn(f"it has no poses: {error}")
    else:
        footage, height_m = recording.footage, recording.height_m
        if recording.measured:
            outcome = import_source(options, source, recording)
            for warning in outcome.warnings:
                warn(warning)
            if outcome.state == "skipped":
                warn(f"it has no poses: {outcome.detail}")
            else:
                folder = options.out / folder_name(source)
    drives = [open_drive(path) for path in find_drives(folder)] if folder else []
    return Material(
        lambda: _steps(footage, options.left_hand_traffic),
        drives,
        [np.array(drive.arrays["time_s"]) for drive in drives],
        height_m or DEFAULT_HEIGHT_M,
        assumptions=described(footage),
    )


def described(footage: Footage) -> dict[str, object]:
    return {name: asdict(assumption) for name, assumption in footage.assumptions.items()}


def _steps(footage: Footage, left_hand_traffic: bool) -> Iterator[Step]:
    for step in footage.steps():
        yield replace(step, vehicle=replace(step.vehicle, left_hand_traffic=True)) if left_hand_traffic else step
