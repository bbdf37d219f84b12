"""Every frame's latents, computed once so that the world model never touches pixels while it trains."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import Cameras, Pictures
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array
from selfdrive_e2e.trainer.models.world_config import CELL_PX, LATENT_CHANNELS
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer

_FRAMES_AT_ONCE = 32


def cached_latents(
    drives: Mapping[str, Drive], tokenizer: Tokenizer, cameras: Cameras, root: Path, workers: int = 1
) -> list[Array]:
    """Each drive's latents (frames, 2, 4, h, w), mapped from disk."""
    digest = hashlib.sha256(repr(cameras).encode())
    for value in tokenizer.state_dict().values():
        digest.update(value.cpu().contiguous().numpy().tobytes())
    folder = root / digest.hexdigest()[:16]
    shape = (2, LATENT_CHANNELS, cameras[0].height // CELL_PX, cameras[0].width // CELL_PX)

    def mapped(fingerprint: str) -> Array | None:
        return stored_array(folder / f"{fingerprint}.npy", np.float16, (len(drives[fingerprint]), *shape))

    def compute(fingerprint: str) -> None:
        pictures, frames = Pictures(drives[fingerprint], cameras), np.arange(len(drives[fingerprint]))
        parts = np.split(frames, range(_FRAMES_AT_ONCE, len(frames), _FRAMES_AT_ONCE))
        latents = [tokenizer.encode(np.array([pictures.frame(frame) for frame in part])) for part in parts]
        store_array(folder / f"{fingerprint}.npy", np.concatenate(latents, dtype=np.float16))

    missing = [fingerprint for fingerprint in drives if mapped(fingerprint) is None]
    progress, pool = Progress("latents of drive", 0, len(missing), "drives", 1), ThreadPoolExecutor(workers)
    try:
        for done, _ in enumerate(pool.map(compute, missing), 1):
            progress.update(done, "")
    finally:
        pool.shutdown(cancel_futures=True)
    return [np.lib.format.open_memmap(folder / f"{fingerprint}.npy", mode="r") for fingerprint in drives]
