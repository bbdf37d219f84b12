"""A loss on how a picture looks, which keeps the edges and texture that a squared error blurs away."""

import torch
from torch import Tensor
from torch.nn import functional as F

from selfdrive_e2e.trainer.data.pretrained import imagenet_from_planes, load_dinov2
from selfdrive_e2e.trainer.hardware import mixed_precision
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer

BLOCKS = 3
CROPS, CROP_CELLS = 12, (8, 16)


class PerceptualLoss:
    """The mean cosine distance of DINOv2's patch tokens, after its first `BLOCKS`."""

    def __init__(self, source: str) -> None:
        self._dinov2 = load_dinov2(source, BLOCKS).requires_grad_(False)
        self._dinov2.set_attn_implementation("eager")  # the fused kind is slower on so few tokens
        self._patch_px: int = self._dinov2.config.patch_size

    def __call__(self, planes: Tensor, target: Tensor) -> Tensor:
        self._dinov2.to(planes.device)
        # The grid of patches moves, so that the decoder cannot learn where it lies.
        sides = [2 * side for side in planes.shape[2:]]
        top, left = (int(torch.randint(side % self._patch_px + 1, ())) for side in sides)
        height, width = (side - side % self._patch_px for side in sides)
        drawn, wanted = (
            self._tokens(imagenet_from_planes(one)[..., top : top + height, left : left + width])
            for one in (planes, target)
        )
        return 1 - F.cosine_similarity(drawn, wanted, dim=2).mean()

    def of_latents(self, tokenizer: Tokenizer, expected: Tensor, clean: Tensor) -> Tensor:
        """On decoded crops of some of the latents (N, 2, 4, h, w), since whole frames would cost more than all else."""
        both = torch.stack([expected, clean]).flatten(1, 2)
        pictures = torch.randperm(both.shape[1])[:CROPS]
        crops = [both[:, one, :, *map(_stretch, CROP_CELLS, clean.shape[-2:])] for one in pictures]
        drawn, wanted = torch.stack(crops, dim=1)
        return self(tokenizer.planes(drawn), tokenizer.planes(wanted.detach()))

    def _tokens(self, images: Tensor) -> Tensor:
        with mixed_precision(images.device):
            tokens: Tensor = self._dinov2(images, output_hidden_states=True).hidden_states[BLOCKS]
        return tokens[:, 1:].float()


def _stretch(side: int, whole: int) -> slice:
    """Its start is drawn from beyond the picture and pulled in, or the edges would hardly be seen."""
    side = min(side, whole)
    start = min(max(int(torch.randint(-side // 2, whole - side // 2, ())), 0), whole - side)
    return slice(start, start + side)
