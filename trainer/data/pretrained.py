"""Pretrained networks: DINOv2 for losses and as Video2Reward's backbone, and a ResNet that only judges dreams."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import safetensors
import torch
from torch import Tensor

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.planes import planes_from_i420, rgb_from_planes

DINOV2 = "facebook/dinov2-small"
_DINOV2_LIMITS = {  # room for DINOv2-giant
    "num_hidden_layers": 40,
    "hidden_size": 1536,
    "mlp_ratio": 4,
    "image_size": 1024,
    "patch_size": 32,
    "num_channels": 3,
}
_RESNET_LIMITS = {"depths": 36, "hidden_sizes": 2048, "embedding_size": 128, "num_channels": 3}  # room for ResNet-152
_MAX_STAGES = 4
_IMAGENET_MEAN, _IMAGENET_DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]


def imagenet_pixels(i420: Array) -> Tensor:
    return imagenet_from_planes(planes_from_i420(torch.from_numpy(np.array(i420))))


def imagenet_from_planes(planes: Tensor) -> Tensor:
    return (rgb_from_planes(planes) - _IMAGENET_MEAN.to(planes.device)) / _IMAGENET_DEVIATION.to(planes.device)


def load_dinov2(source: str, blocks: int) -> Any:
    """Its first `blocks`, from a hub name or a folder."""
    model = _load("DINOv2", "Dinov2Model", source, _DINOV2_LIMITS)
    del model.encoder.layer[blocks:]
    return model


def load_resnet(source: str, stages: int) -> Any:
    """Its first `stages`, from a hub name or a folder."""
    model = _load("a ResNet", "ResNetModel", source, _RESNET_LIMITS)
    del model.encoder.stages[stages:]
    return model


def _load(what: str, class_name: str, source: str, limits: Mapping[str, int]) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    kind = getattr(transformers, class_name)
    try:
        config = kind.config_class.from_pretrained(source)
        for name, most in limits.items():  # transformers builds whatever is asked for, before it reads any weights
            if np.max(sizes := getattr(config, name)) > most:
                raise ValueError(f"its {name} is over {most}")
            if np.size(sizes) > _MAX_STAGES:
                raise ValueError(f"its {name} has over {_MAX_STAGES} entries")
        model, report = kind.from_pretrained(source, config=config, use_safetensors=True, output_loading_info=True)
        if report["missing_keys"]:  # they would be random
            raise ValueError(f"it lacks {min(report['missing_keys'])}")
    except (OSError, ValueError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise InputError(f"cannot load {what} from {source}: {str(error).splitlines()[0]}") from error
    return model.eval()
