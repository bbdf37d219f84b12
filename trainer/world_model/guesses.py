"""First guesses at a frame: other frames, moved to where its camera is."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.data.looks import Cameras
from selfdrive_e2e.trainer.world_model.config import CELL_PX, LATENT_CHANNELS, WorldConfig
from selfdrive_e2e.trainer.world_model.sliding import Slider
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer
from selfdrive_e2e.trainer.world_model.warp import PlaneWarp, Warp

_FRAMES_AT_ONCE = 4  # more would fall out of a CPU's cache


def guess_count(config: WorldConfig) -> int:
    """The previous frame warped, the anchor warped, the previous frame as it is, and perhaps the anchor slid."""
    return 3 + config.slide_anchor


def guess_channels(config: WorldConfig) -> int:
    """After the guesses: how well each moved one was seen, and how well the slid one's lines matched."""
    return guess_count(config) * LATENT_CHANNELS + 2 + 2 * config.slide_anchor


def missing_detail(expected: Tensor, guesses: Tensor) -> Tensor:
    """What the slid anchor has over a few cells, and `expected` (N, 2, 4, h, w) lacks. Zero with no anchor.

    A small model hedges between the roads that might come, and cannot make a sharp one out of noise.
    """
    lacking = (guesses[:, :, 3 * LATENT_CHANNELS : 4 * LATENT_CHANNELS] - expected) * (guesses[:, :, -1:] != 0)
    return lacking - F.avg_pool2d(lacking.flatten(0, 1), 5, 1, 2, count_include_pad=False).view_as(lacking)


@dataclass(frozen=True)
class Movable:
    """Frames as planes, if they are to be warped in pixels, and the part of their latents that is not in those."""

    planes: Tensor | None
    rest: Tensor

    def __getitem__(self, index: Tensor) -> "Movable":
        return Movable(None if self.planes is None else self.planes[index], self.rest[index])


class Guesser(nn.Module):
    """With `warp_pixels`, latents are decoded, warped and encoded again: warped as they are, they lag small shifts."""

    def __init__(self, cameras: Cameras, config: WorldConfig) -> None:
        super().__init__()
        self._in_pixels, self._channels = config.warp_pixels, guess_channels(config)
        self.cells = Warp(cameras, CELL_PX)
        # Models without the slid guess were trained on the coarser warp.
        self.planes = PlaneWarp(cameras) if config.slide_anchor else Warp(cameras, 2)
        self.slider = Slider(cameras) if config.slide_anchor else None

    @torch.no_grad()
    def movable(self, tokenizer: Tokenizer, latents: Tensor) -> Movable:
        """What the trip through pixels loses is kept, or it would pile up from frame to frame."""
        if not self._in_pixels:
            return Movable(None, latents)
        planes = [tokenizer.planes(some.flatten(0, 1)).unflatten(0, (-1, 2)) for some in latents.split(_FRAMES_AT_ONCE)]
        return Movable(torch.cat(planes), latents - torch.cat([_encoded(tokenizer, some) for some in planes]))

    @torch.no_grad()
    def forward(self, tokenizer: Tokenizer, inputs: Mapping[str, Tensor], wanted: Tensor, anchors: Movable) -> Tensor:
        """(N, 2, channels, h, w), for the N frames of `inputs` that `wanted` (B, frames) marks."""
        window, frame = wanted.nonzero().unbind(1)
        guesses = inputs["previous"].new_zeros(len(window), 2, self._channels, *self.cells.shape)
        for start in range(0, len(window), _FRAMES_AT_ONCE):
            some = slice(start, start + _FRAMES_AT_ONCE)
            own = {name: inputs[name][window[some], frame[some]] for name in ("previous", "warps", "levels", "routes")}
            guesses[some] = self._guesses(tokenizer, own, anchors[window[some]], inputs["anchor"][window[some], 0])
        return guesses

    def _guesses(self, tokenizer: Tokenizer, own: Mapping[str, Tensor], anchor: Movable, as_is: Tensor) -> Tensor:
        previous, (from_previous, from_anchor) = own["previous"], own["warps"].unbind(1)
        behind, behind_planes = self._warped(tokenizer, self.movable(tokenizer, previous), previous, from_previous)
        guesses = [behind, self._warped(tokenizer, anchor, as_is, from_anchor)[0], previous]
        seen = [self.cells.seen(from_previous), self.cells.seen(from_anchor)]
        if self.slider is not None:
            assert behind_planes is not None and anchor.planes is not None
            levels, routes = own["levels"], own["routes"]
            slide = self.slider.match(behind_planes, anchor.planes, levels, routes)
            in_planes = self.slider.sources(self.planes, slide, levels, routes[:, 0])[0]
            in_cells, sharp = self.slider.sources(self.cells, slide, levels, routes[:, 0])
            slid = _encoded(tokenizer, self.planes.fetch(anchor.planes, in_planes, "reflection"))
            slid += self.cells.fetch(anchor.rest, in_cells, "reflection")
            known = from_anchor.flatten(1).any(1).view(-1, 1, 1, 1, 1)
            guesses.append(torch.where(known, slid, previous))
            seen.append(known * sharp.unflatten(2, self.cells.shape)[:, :, None])
            seen.append((known * slide.agreement[..., None, None]).expand_as(seen[0]))
        return torch.cat([*guesses, *seen], dim=2)

    def _warped(
        self, tokenizer: Tokenizer, source: Movable, as_is: Tensor, warps: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """As latents, and as planes. Without poses a warp is all zero, and leaves its source as it is."""
        posed = warps.flatten(1).any(1).view(-1, 1, 1, 1, 1)
        moved, planes = self.cells(source.rest, warps), None
        if source.planes is not None:
            planes = self.planes(source.planes, warps)
            moved += _encoded(tokenizer, planes)
        return torch.where(posed, moved, as_is), planes


def _encoded(tokenizer: Tokenizer, planes: Tensor) -> Tensor:
    return tokenizer.latents(planes.flatten(0, 1)).unflatten(0, (-1, 2))
