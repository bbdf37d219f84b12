"""Perceptual distances between pictures: by DINOv2, by a ResNet, or LPIPS if its weights are supplied."""

from abc import ABC, abstractmethod
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.pretrained import DINOV2, imagenet_pixels, load_dinov2, load_resnet


class Distance(ABC):
    name: str

    @abstractmethod
    def _layers(self, images: Tensor) -> list[Tensor]:
        """Each (N, places, channels), scaled so that squared differences add up to the distance."""

    @torch.inference_mode()
    def features(self, i420: Array) -> list[Tensor]:
        return self._layers(imagenet_pixels(i420))

    @staticmethod
    def between(first: list[Tensor], second: list[Tensor]) -> Array:
        return torch.stack([(a - b).square().sum(2).mean(1) for a, b in zip(first, second, strict=True)]).sum(0).numpy()


class Dinov2Distance(Distance):
    """The mean cosine distance of patch tokens, after the third and the sixth block."""

    name = "dinov2"
    _BLOCKS = (3, 6)

    def __init__(self, source: str = DINOV2) -> None:
        self._model = load_dinov2(source, max(self._BLOCKS))

    def _layers(self, images: Tensor) -> list[Tensor]:
        patch = self._model.config.patch_size
        images = F.interpolate(images, [side // patch * patch for side in images.shape[2:]], mode="bilinear")
        states = self._model(images, output_hidden_states=True).hidden_states
        return [F.normalize(states[block][:, 1:], dim=2) / (2 * len(self._BLOCKS)) ** 0.5 for block in self._BLOCKS]


class ResNetDistance(Distance):
    """The mean cosine distance of the stem's and three stages' features. No loss uses a ResNet, so it can judge."""

    name = "resnet"
    _STAGES = 3

    def __init__(self, source: str) -> None:
        self._model = load_resnet(source, self._STAGES)

    def _layers(self, images: Tensor) -> list[Tensor]:
        maps = self._model(images, output_hidden_states=True).hidden_states
        return [F.normalize(one, dim=1).flatten(2).mT / (2 * len(maps)) ** 0.5 for one in maps]


class Lpips(Distance):
    """LPIPS 0.1 on AlexNet (Zhang et al., 2018), from the state of `lpips.LPIPS(net="alex")` saved as safetensors."""

    name = "lpips"
    # Each convolution's name, stride and padding, and whether a pooling comes before it.
    _CONVOLUTIONS = (("1.0", 4, 2, False), ("2.3", 1, 2, True), ("3.6", 1, 1, True), ("4.8", 1, 1, False),
                     ("5.10", 1, 1, False))  # fmt: skip

    def __init__(self, path: Path) -> None:
        try:
            self._weights = {name: value.float() for name, value in safetensors.torch.load_file(path).items()}
            self._layers(torch.zeros(1, 3, 32, 32))
        except KeyError as error:
            raise InputError(f"{path} does not hold LPIPS on AlexNet: it lacks {error}") from error
        except (OSError, RuntimeError, safetensors.SafetensorError) as error:
            raise InputError(f"cannot read LPIPS weights from {path}: {error}") from error

    def _layers(self, images: Tensor) -> list[Tensor]:
        layers = []
        for number, (name, stride, padding, pooled) in enumerate(self._CONVOLUTIONS):
            weight, bias = (self._weights[f"net.slice{name}.{part}"] for part in ("weight", "bias"))
            images = F.conv2d(F.max_pool2d(images, 3, 2) if pooled else images, weight, bias, stride, padding).relu()
            importance = self._weights[f"lin{number}.model.1.weight"].clamp(min=0).sqrt()
            layers.append((F.normalize(images, dim=1) * importance).flatten(2).mT)
        return layers
