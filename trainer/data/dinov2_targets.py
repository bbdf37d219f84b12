"""What DINOv2 makes of the narrow view, for the extractor to imitate. It knows real pictures, and we have few."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import Cameras, Pictures, earlier_frames
from selfdrive_e2e.trainer.data.pretrained import imagenet_pixels, load_dinov2
from selfdrive_e2e.trainer.data.real_driving import is_real
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array
from selfdrive_e2e.trainer.hardware import mixed_precision

CELL_PX = 16  # of the model's frame, as in the backbone's second stage
CHANNELS = 96
REAL_STRIDE, GENERATED_STRIDE = 2, 11  # it costs several times what generating a frame does
_ALL_BLOCKS = 1000
_BATCH_SIZE = 16


@dataclass
class Dinov2Targets:
    """A cache under `folder`. It can be sent to another process, until it has computed something."""

    source: str
    folder: Path
    cameras: Cameras

    @property
    def entry_type(self) -> np.dtype[Any]:
        cells = self.cameras[0].height // CELL_PX, self.cameras[0].width // CELL_PX
        return np.dtype([("frame", np.int32), ("tokens", np.float16, (*cells, CHANNELS))])

    def __call__(self, drive: Drive, fingerprint: str) -> Array:
        """Records of some of the drive's frames."""
        path = self.folder / "dinov2" / f"{fingerprint}-1.npy"
        if (entries := stored_array(path, self.entry_type)) is not None:
            return np.array(entries)
        frames = np.flatnonzero(earlier_frames(drive) >= 0)[:: REAL_STRIDE if is_real(drive) else GENERATED_STRIDE]
        entries, pictures = np.zeros(len(frames), self.entry_type), Pictures(drive, self.cameras)
        entries["frame"] = frames
        for first in range(0, len(frames), _BATCH_SIZE):
            batch = entries[first : first + _BATCH_SIZE]
            batch["tokens"] = self._tokens(np.stack([pictures.frame(frame)[0] for frame in batch["frame"]]))
        return store_array(path, entries)

    @cached_property
    def _model(self) -> Any:
        return load_dinov2(self.source, _ALL_BLOCKS)

    @torch.inference_mode()
    def _tokens(self, i420: Array) -> Array:
        rows, columns, _ = self.entry_type["tokens"].shape
        patch_px = self._model.config.patch_size
        pixels = F.interpolate(imagenet_pixels(i420), (rows * patch_px, columns * patch_px), mode="bilinear")
        with mixed_precision(pixels.device):
            tokens = self._model(pixels).last_hidden_state[:, -rows * columns :].float()
        # A random projection keeps the angles between tokens, in a quarter of the space.
        projection = torch.randn(tokens.shape[-1], CHANNELS, generator=torch.Generator().manual_seed(0))
        return np.asarray(F.normalize(tokens @ projection, dim=-1).unflatten(1, (rows, columns)).numpy())
