"""Textures and backdrops that real drives lend to generated scenes."""

import hashlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from selfdrive_e2e.csrc.render import TEXTURE_SHAPE, Borrowed
from selfdrive_e2e.drives.drive import Drive, find_drives, open_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.cuttings import Cuttings, cuttings_of, panorama, quilt
from selfdrive_e2e.roadgen.look import Appearance
from selfdrive_e2e.roadgen.rng import SceneRng

SHARE = 0.5  # of scenes
MAX_DRIVES = 32  # of a folder, evenly spread: each takes a few megabytes in every worker
_LEAST_VISIBILITY_M = 500.0  # in haze, a backdrop would be clearer than what stands before it


class Library:
    """All that a folder of imported drives has to lend. Use `open_library`, which reads a folder once."""

    def __init__(self, folder: Path) -> None:
        drives = [drive for drive in map(open_drive, find_drives(folder)) if drive.provenance.get("real") is True]
        if not drives:
            raise InputError(f"{folder} holds no real drives to borrow from; `selfdrive-e2e data import` makes them")
        self._roads: list[tuple[Borrowed, float]] = []
        self._verges: list[tuple[Borrowed, float]] = []
        self._backdrops: dict[bool, list[Borrowed]] = {False: [], True: []}  # by whether it is night
        self._digest = hashlib.sha256()
        chosen = [drives[index] for index in np.unique(np.linspace(0, len(drives) - 1, MAX_DRIVES).round().astype(int))]
        self._lenders: list[Drive] = [drive for drive in chosen if self._take(cuttings_of(drive))]
        if not self._lenders:
            raise InputError(f"the drives in {folder} have nothing to lend: none shows a clear road while moving")

    def provenance(self) -> dict[str, object]:
        """Which footage was lent from. The digest is of the very pixels."""
        about = {
            name: sorted({str(drive.provenance.get(field, "unknown")) for drive in self._lenders})
            for name, field in (("sources", "source"), ("routes", "route"))
        }
        return {"real_drives": len(self._lenders), **about, "digest": self._digest.hexdigest()[:16]}

    def lend(self, appearance: Appearance) -> Appearance:
        """It has draws of its own and changes only what is drawn, so the scene is the same as without it."""
        rng = SceneRng(f"borrow {appearance.seed}")
        if not rng.chance(SHARE):
            return appearance
        if self._roads:
            texture, contrast = rng.choice(self._roads)
            gain = contrast * rng.uniform(0.9, 1.8)
            appearance = replace(appearance, road_texture=texture.handle, road_texture_gain=gain)
        if self._verges and not appearance.snow:
            texture, contrast = rng.choice(self._verges)
            gain = contrast * rng.uniform(0.8, 1.4)
            appearance = replace(appearance, verge_texture=texture.handle, verge_texture_gain=gain)
        backdrops, dusk = self._backdrops[appearance.night], appearance.darkness > 0.3 and not appearance.night
        if backdrops and not dusk and appearance.visibility_m > _LEAST_VISIBILITY_M:
            appearance = replace(appearance, backdrop=rng.choice(backdrops).handle, skyline_rad=0.003)
        return appearance

    def _take(self, cuttings: Cuttings) -> bool:
        rng = np.random.default_rng(0)
        for patches, textures in ((cuttings.road, self._roads), (cuttings.verge, self._verges)):
            if patches:
                texels = quilt(rng, patches, TEXTURE_SHAPE)
                contrast = max(float(texels.std()), 1e-4)
                textures.append((Borrowed(texels / contrast), contrast))
        if cuttings.skyline:
            self._backdrops[cuttings.night].append(Borrowed(panorama(rng, cuttings.skyline)))
        self._digest.update(cuttings.digest)
        return bool(cuttings.road or cuttings.verge or cuttings.skyline)


@lru_cache(maxsize=4)
def open_library(folder: Path) -> Library:
    return Library(folder)
