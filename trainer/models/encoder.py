"""The frozen extractor as a fast function from packed frames to features."""

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import NDArray

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.feature_cache import Encoder
from selfdrive_e2e.trainer.hardware import mixed_precision
from selfdrive_e2e.trainer.models.extractor import IMAGES, Extractor
from selfdrive_e2e.trainer.models.reparam import fuse


def frozen_encoder(extractor: Extractor, device: torch.device) -> Encoder:
    fused = fuse(extractor).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    @torch.inference_mode()
    def encode(images: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
        with mixed_precision(device):
            features = fused.encode(*(torch.from_numpy(images[name]).to(device) for name in IMAGES))["features"]
        if not features.isfinite().all():
            raise InputError("the extractor gives features that are not finite")
        return features.cpu().numpy()

    return encode
