"""DINOv2, which scores dreams, gives the perceptual loss, and is Video2Reward's backbone."""

from typing import Any

import numpy as np
import safetensors
import torch
from torch import Tensor

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.planes import planes_from_i420, rgb_from_planes

DINOV2 = "facebook/dinov2-small"
_LIMITS = {  # room for DINOv2-giant
    "num_hidden_layers": 40,
    "hidden_size": 1536,
    "mlp_ratio": 4,
    "image_size": 1024,
    "patch_size": 32,
    "num_channels": 3,
}
_IMAGENET_MEAN, _IMAGENET_DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]


def imagenet_pixels(i420: Array) -> Tensor:
    return imagenet_from_planes(planes_from_i420(torch.from_numpy(np.array(i420))))


def imagenet_from_planes(planes: Tensor) -> Tensor:
    return (rgb_from_planes(planes) - _IMAGENET_MEAN.to(planes.device)) / _IMAGENET_DEVIATION.to(planes.device)


def load_dinov2(source: str, blocks: int) -> Any:
    """Its first `blocks`, from a hub name or a folder."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        config = transformers.Dinov2Config.from_pretrained(source)
        for name, most in _LIMITS.items():  # transformers builds whatever is asked for, before it reads any weights
            if np.max(getattr(config, name)) > most:
                raise ValueError(f"its {name} is over {most}")
        model = transformers.Dinov2Model.from_pretrained(source, config=config, use_safetensors=True).eval()
    except (OSError, ValueError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise InputError(f"cannot load DINOv2 from {source}: {str(error).splitlines()[0]}") from error
    del model.encoder.layer[blocks:]
    return model
