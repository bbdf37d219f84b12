"""Record what this version of the generator makes: `python -m tests.tools.roadgen.pin`."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.roadgen import ENCOUNTERS, VERSION
from tests.tools.roadgen.sketches import ROUNDING_LEVELS, moved, sketch, write_sketches

PINNED = Path(__file__).with_name("pinned.json")
KINDS = [
    "--clips 40",
    "--clips 24 --traffic",
    "--clips 6 --lane-changes",
    "--clips 6 --non-expert",
    "--clips 6 --non-expert --traffic",
    *(f"--clips 3 --encounter {name}" for name in ENCOUNTERS),
]
# Labels are float32. Pictures, surfaces and depths are coarser, so rounding can tip a few of their pixels.
_TOLERANCES = {"narrow": ROUNDING_LEVELS, "wide": ROUNDING_LEVELS, "surface": 0.05}
_TOLERANCES |= {"narrow_depth": 1e-3, "wide_depth": 1e-3}


def sketches_of(kind, folder):
    flags = (
        f"--preset tiny --seed 0 --drives 1 --clip-frames 2 --workers 1 --no-codecs {kind}"  # FFmpeg's builds differ
    )
    assert main(["data", "generate", "--out", str(folder), *flags.split()]) == 0
    (path,) = find_drives(folder)
    return {
        name: sketch(np.nan_to_num(1 / array.astype(float)) if name.endswith("_depth") else array)
        for name, array in open_drive(path).arrays.items()
    }


def changed_arrays(kind, folder):
    stored = json.loads(PINNED.read_text())[kind]
    return moved(stored, sketches_of(kind, folder), lambda name: _TOLERANCES.get(name, 1e-5))


if __name__ == "__main__":
    if PINNED.exists() and json.loads(PINNED.read_text())["version"] >= VERSION:
        sys.exit(f"version {VERSION} is pinned already: raise VERSION in tools/roadgen/__init__.py first")
    with tempfile.TemporaryDirectory() as work:
        sketches = {kind: sketches_of(kind, Path(work, str(number))) for number, kind in enumerate(KINDS)}
    write_sketches(PINNED, {"version": VERSION, **sketches})
