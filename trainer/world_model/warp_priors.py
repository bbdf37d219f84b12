"""Warp priors: other frames, moved to where the camera of the frame that is being drawn stands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.trainer.models.world_config import CELL_PX, LATENT_CHANNELS, WorldConfig
from selfdrive_e2e.trainer.world_model.sliding import Slider
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer
from selfdrive_e2e.trainer.world_model.warp import PlaneWarp, Warp

_FRAMES_AT_ONCE = 4  # more would fall out of a CPU's cache


def prior_count(config: WorldConfig) -> int:
    """The previous frame warped, the anchor warped, the previous frame as it is, and perhaps the anchor slid."""
    return 3 + config.slide_anchor


def prior_places(config: WorldConfig) -> dict[str, int]:
    """Where `each_prior` has those that are moved, and not left out."""
    places = {"previous": 0, "anchor": 1} | ({"slid": 3} if config.slide_anchor else {})
    return {name: place for name, place in places.items() if name not in config.without_priors}


def prior_channels(config: WorldConfig) -> int:
    """After the priors: how well each moved one was seen, and how well the slid one's lines matched."""
    return prior_count(config) * LATENT_CHANNELS + 2 + 2 * config.slide_anchor


def each_prior(priors: Tensor, config: WorldConfig) -> Tensor:
    """(N, 2, prior, 4, h, w), from (N, 2, channels, h, w)."""
    return priors[:, :, : prior_count(config) * LATENT_CHANNELS].unflatten(2, (-1, LATENT_CHANNELS))


def known(warps: Tensor) -> Tensor:
    """Whether each of `warps` (..., 2, 3, 5) had a picture and both poses. Otherwise it is all zero."""
    return warps.flatten(-3).any(-1)


def fine_detail(latents: Tensor, cells: int) -> Tensor:
    """What a blur over that many cells takes from `latents` (N, 2, 4, h, w)."""
    return latents - F.avg_pool2d(latents.flatten(0, 1), cells, 1, cells // 2, count_include_pad=False).view_as(latents)


@dataclass(frozen=True)
class Movable:
    """Frames as planes, if they are to be warped in pixels, and the part of their latents that is not in those."""

    planes: Tensor | None
    rest: Tensor

    def __getitem__(self, index: Tensor) -> "Movable":
        return Movable(None if self.planes is None else self.planes[index], self.rest[index])


class WarpPriors(nn.Module):
    """With `warp_pixels`, latents are decoded, warped and encoded again: warped as they are, they lag small shifts."""

    def __init__(self, cameras: Cameras, config: WorldConfig) -> None:
        super().__init__()
        self._warps_pixels = config.warp_pixels
        self.cells = Warp(cameras, CELL_PX)
        # Models without the slid prior were trained on the coarser warp.
        self.planes = PlaneWarp(cameras) if config.slide_anchor else Warp(cameras, 2)
        self.slider = Slider() if config.slide_anchor else None

    @torch.no_grad()
    def movable(self, tokenizer: Tokenizer, latents: Tensor) -> Movable:
        """What the trip through pixels loses is kept, or it would pile up from frame to frame."""
        if not self._warps_pixels:
            return Movable(None, latents)
        planes = [tokenizer.planes(some.flatten(0, 1)).unflatten(0, (-1, 2)) for some in latents.split(_FRAMES_AT_ONCE)]
        return Movable(torch.cat(planes), latents - torch.cat([_encoded(tokenizer, some) for some in planes]))

    @torch.no_grad()
    def forward(
        self,
        config: WorldConfig,
        tokenizer: Tokenizer,
        inputs: Mapping[str, Tensor],
        wanted: Tensor,
        anchors: Callable[[], Movable],
    ) -> Tensor:
        """(N, 2, channels, h, w), for the N frames of `inputs` that `wanted` (B, frames) marks."""
        window, frame = wanted.nonzero().unbind(1)
        previous, warps = inputs["previous"][wanted], inputs["warps"][wanted]
        # A prior that cannot be moved stays as it is, and counts as not seen.
        priors = previous.new_zeros(len(window), 2, prior_channels(config), *self.cells.shape)
        each, seen = each_prior(priors, config), priors[:, :, prior_count(config) * LATENT_CHANNELS :]
        each[:] = previous[:, :, None]
        used = prior_places(config)
        if "anchor" in used:
            each[:, :, 1] = inputs["anchor"][window, 0]
        follows, anchored = known(warps).unbind(1)
        moving = (follows | anchored).nonzero()[:, 0]
        for start in range(0, len(moving), _FRAMES_AT_ONCE):
            rows = moving[start : start + _FRAMES_AT_ONCE]
            planes = None
            if used.keys() & {"previous", "slid"}:
                behind, planes = self._warped(tokenizer, self.movable(tokenizer, previous[rows]), warps[rows, 0])
            if "previous" in used:
                each[rows[follows[rows]], :, 0] = behind[follows[rows]]
                seen[rows, :, :1] = self.cells.seen(warps[rows, 0])
            if not (led := anchored[rows]).any() or not used.keys() & {"anchor", "slid"}:
                continue
            rows = rows[led]
            anchor = anchors()[window[rows]]
            if "anchor" in used:
                each[rows, :, 1] = self._warped(tokenizer, anchor, warps[rows, 1])[0]
                seen[rows, :, 1:2] = self.cells.seen(warps[rows, 1])
            if "slid" in used:
                assert planes is not None
                levels, routes = (inputs[name][window[rows], frame[rows]] for name in ("levels", "routes"))
                each[rows, :, 3], seen[rows, :, 2:] = self._slid(tokenizer, planes[led], anchor, levels, routes)
        return priors

    def _warped(self, tokenizer: Tokenizer, source: Movable, warps: Tensor) -> tuple[Tensor, Tensor | None]:
        """As latents, and as planes."""
        moved, planes = self.cells(source.rest, warps), None
        if source.planes is not None:
            planes = self.planes(source.planes, warps)
            moved += _encoded(tokenizer, planes)
        return moved, planes

    def _slid(
        self, tokenizer: Tokenizer, behind: Tensor, anchor: Movable, levels: Tensor, routes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The prior, and its two channels of trust."""
        assert self.slider is not None and anchor.planes is not None
        slide = self.slider.match(self.planes, behind, anchor.planes, levels, routes)
        in_planes = self.slider.sources(self.planes, slide, levels, routes[:, 0])[0]
        in_cells, sharp = self.slider.sources(self.cells, slide, levels, routes[:, 0])
        slid = _encoded(tokenizer, self.planes.fetch(anchor.planes, in_planes, "reflection"))
        slid += self.cells.fetch(anchor.rest, in_cells, "reflection")
        return slid, torch.stack([sharp, slide.agreement.expand_as(sharp)], dim=2).unflatten(3, self.cells.shape)


def _encoded(tokenizer: Tokenizer, planes: Tensor) -> Tensor:
    return tokenizer.latents(planes.flatten(0, 1)).unflatten(0, (-1, 2))
