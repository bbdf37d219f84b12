"""Each drive's action values, computed once."""

import hashlib
from pathlib import Path

import numpy as np

from selfdrive_e2e.files import replacing
from selfdrive_e2e.trainer.data.drive import Array, Drive
from selfdrive_e2e.trainer.rails.ego import EgoModel
from selfdrive_e2e.trainer.rails.log import WorldLogs
from selfdrive_e2e.trainer.rails.values import GridName, Valuer

RECIPE = 1  # part of the folder's name: raise it when rewards or grids change


class ValueCache:
    """A drive's file appears whole, so an interrupted pass resumes."""

    def __init__(self, root: Path, ego: EgoModel, grid: GridName) -> None:
        digest = hashlib.sha256(ego.logarithms.detach().cpu().numpy().tobytes()).hexdigest()[:16]
        self._folder, self._valuer = root.absolute() / f"values-{grid}-{digest}-{RECIPE}", Valuer(ego, grid)

    def holds(self, fingerprint: str) -> bool:
        return (self._folder / f"{fingerprint}.npy").is_file()

    def entries(self, drive: Drive, fingerprint: str) -> Array:
        path = self._folder / f"{fingerprint}.npy"
        try:
            entries = np.array(np.lib.format.open_memmap(path, mode="r"))
            if entries.dtype == self._valuer.entry_type and entries.shape == (len(drive),):
                return entries
        except (OSError, ValueError, EOFError):
            pass  # absent or damaged: either way it is computed again
        # Another command is given only to a student whose steering is taught here, or it would learn to ignore it.
        entries = self._valuer.entries(WorldLogs.of([drive]), every_command=self._valuer.grid != "speed")
        self._folder.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial, partial.open("wb") as file:
            np.save(file, entries)
        return entries
