"""Every frame's latents, computed once so that the world model never touches pixels while it trains."""

import copy
import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import Cameras, Pictures
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array
from selfdrive_e2e.trainer.hardware import reachable
from selfdrive_e2e.trainer.models.world_config import CELL_PX, LATENT_CHANNELS
from selfdrive_e2e.trainer.storage.integrity import tensors_sha256
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer

_FRAMES_AT_ONCE = 32


class LatentCache:
    """It encodes on the device that `tokenizer` is on, also after it has been sent to another process."""

    def __init__(self, tokenizer: Tokenizer, cameras: Cameras, root: Path) -> None:
        digest = hashlib.sha256(f"{cameras!r} {tensors_sha256(tokenizer.state_dict())}".encode())
        self._cameras, self._folder = cameras, root.absolute() / digest.hexdigest()[:16]
        self._device = next(tokenizer.parameters()).device
        self._on_cpu = tokenizer if self._device.type == "cpu" else copy.deepcopy(tokenizer).cpu()
        self._tokenizers = {self._device: tokenizer}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tokenizers": {}}

    def latents(self, drive: Drive, fingerprint: str) -> Array:
        """(frames, 2, 4, h, w), mapped from disk."""
        if (latents := self._stored(drive, fingerprint)) is not None:
            return latents
        pictures, frames = Pictures(drive, self._cameras), np.arange(len(drive))
        parts = np.split(frames, range(_FRAMES_AT_ONCE, len(frames), _FRAMES_AT_ONCE))
        encoded = [self._tokenizer().encode(np.array([pictures.frame(frame) for frame in part])) for part in parts]
        store_array(self._folder / f"{fingerprint}.npy", np.concatenate(encoded, dtype=np.float16))
        return np.lib.format.open_memmap(self._folder / f"{fingerprint}.npy", mode="r")

    def prepare(self, drive: Drive, fingerprint: str) -> None:
        """For a generator's process."""
        torch.set_num_threads(1)
        self.latents(drive, fingerprint)

    def fill(self, drives: Mapping[str, Drive], threads: int) -> None:
        missing = [fingerprint for fingerprint, drive in drives.items() if self._stored(drive, fingerprint) is None]
        progress, pool = Progress("latents of drive", 0, len(missing), "drives", 1), ThreadPoolExecutor(threads)
        try:
            for done, _ in enumerate(pool.map(lambda key: len(self.latents(drives[key], key)), missing), 1):
                progress.update(done)
        finally:
            pool.shutdown(cancel_futures=True)

    def _tokenizer(self) -> Tokenizer:
        if (device := reachable(self._device)) not in self._tokenizers:
            self._tokenizers[device] = copy.deepcopy(self._on_cpu).to(device)
        return self._tokenizers[device]

    def _stored(self, drive: Drive, fingerprint: str) -> Array | None:
        cells = self._cameras[0].height // CELL_PX, self._cameras[0].width // CELL_PX
        return stored_array(self._folder / f"{fingerprint}.npy", np.float16, (len(drive), 2, LATENT_CHANNELS, *cells))
