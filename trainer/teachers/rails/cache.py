"""Each drive's action values, computed once."""

import hashlib
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs
from selfdrive_e2e.trainer.teachers.rails.values import GridName, Valuer

VERSION = 3  # part of the folder's name: raise it when rewards or grids change


class ValueCache:
    def __init__(self, root: Path, ego: EgoModel, grid: GridName) -> None:
        digest = hashlib.sha256(ego.logarithms.detach().cpu().numpy().tobytes()).hexdigest()[:16]
        self._folder, self._valuer = root.absolute() / f"values-{grid}-{digest}-{VERSION}", Valuer(ego, grid)

    def holds(self, fingerprint: str) -> bool:
        return (self._folder / f"{fingerprint}.npy").is_file()

    def entries(self, drive: Drive, fingerprint: str) -> Array:
        path = self._folder / f"{fingerprint}.npy"
        if (entries := stored_array(path, self._valuer.entry_type, (len(drive),))) is not None:
            return np.array(entries)
        # Another command is given only to a student whose steering is taught here, or it would learn to ignore it.
        entries = self._valuer.entries(WorldLogs.of([drive]), every_command=self._valuer.grid != "speed")
        return store_array(path, entries)
