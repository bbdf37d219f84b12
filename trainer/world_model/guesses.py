"""First guesses at a frame: other frames, moved as a flat road between two walls would move."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.data.looks import Cameras
from selfdrive_e2e.trainer.world_model.config import CELL_PX, LATENT_CHANNELS
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer

GUESSES = 3  # the previous frame warped, the anchor warped, and the previous frame as it is
GUESS_CHANNELS = GUESSES * LATENT_CHANNELS + 2  # and how well the two warped ones were seen
WALL_M = 20.0  # to each side: where things beside the road tend to stand
_MIN_DEPTH_RATIO = 0.05
_FRAMES_AT_ONCE = 3  # more would fall out of a CPU's cache


class Warp(nn.Module):
    """For maps of both cameras whose cells are `cell_px` wide."""

    def __init__(self, cameras: Cameras, cell_px: int) -> None:
        super().__init__()
        width, height = cameras[0].width, cameras[0].height
        self._cells = height // cell_px, width // cell_px
        v, u = torch.meshgrid(*((torch.arange(n) + 0.5) * cell_px - 0.5 for n in self._cells), indexing="ij")
        rays = [torch.stack([1 + 0 * u, (u - c.cx) / c.focal_px, (v - c.cy) / c.focal_px]).flatten(1) for c in cameras]
        to_grid = [[[2 * c.focal_px / width], [2 * c.focal_px / height]] for c in cameras]
        centres = [[[(2 * c.cx + 1) / width - 1], [(2 * c.cy + 1) / height - 1]] for c in cameras]
        self.rays = nn.Buffer(torch.stack(rays), persistent=False)
        self.to_grid = nn.Buffer(torch.tensor(to_grid), persistent=False)
        self.centres = nn.Buffer(torch.tensor(centres), persistent=False)

    def forward(self, maps: Tensor, warps: Tensor) -> Tensor:
        """Move `maps` (N, 2, channels, h, w) by `warps` (N, 2, 3, 5)."""
        grid = self._sources(warps)[0].mT.unflatten(2, self._cells).flatten(0, 1)
        return F.grid_sample(maps.flatten(0, 1), grid, "bilinear", "border", align_corners=False).unflatten(0, (-1, 2))

    def seen(self, warps: Tensor) -> Tensor:
        """(N, 2, 1, h, w): 1 where the source saw the cell as closely, less where from farther, and 0 where not."""
        grid, ratio = self._sources(warps)
        inside = (8 * (1.05 - grid.abs().amax(2, keepdim=True))).clamp(0, 1) * (ratio > _MIN_DEPTH_RATIO)
        return (inside / ratio.clamp(min=1)).unflatten(-1, self._cells)

    def _sources(self, warps: Tensor) -> tuple[Tensor, Tensor]:
        """Where each cell lies in the source, from -1 to 1, and the ratio of its depth there to its depth here."""
        turn, shift, plane = warps.split([3, 1, 1], dim=-1)
        inverse_depth = torch.maximum(plane.mT @ self.rays, self.rays[:, 1:2].abs() / WALL_M)
        points = torch.addcmul(turn @ self.rays, shift, inverse_depth)
        ratio = points[:, :, :1]
        return points[:, :, 1:] / ratio.clamp(min=_MIN_DEPTH_RATIO) * self.to_grid + self.centres, ratio


class Guesser(nn.Module):
    """With `in_pixels`, latents are decoded, warped and encoded again: warped as they are, they lag small shifts."""

    def __init__(self, cameras: Cameras, in_pixels: bool) -> None:
        super().__init__()
        self._in_pixels = in_pixels
        self.cells, self.planes = Warp(cameras, CELL_PX), Warp(cameras, 2)

    @torch.no_grad()
    def forward(self, tokenizer: Tokenizer, inputs: Mapping[str, Tensor], wanted: Tensor) -> Tensor:
        """(N, 2, 14, h, w), for the N frames of `inputs` that `wanted` (B, frames) marks."""
        previous, warps, window = inputs["previous"][wanted], inputs["warps"][wanted], wanted.nonzero()[:, 0]
        behind = self._moved(tokenizer, previous, torch.arange(len(window), device=window.device), warps[:, 0])
        ahead = self._moved(tokenizer, inputs["anchor"][:, 0], window, warps[:, 1])
        return torch.cat([behind, ahead, previous, self.cells.seen(warps[:, 0]), self.cells.seen(warps[:, 1])], dim=2)

    def _moved(self, tokenizer: Tokenizer, sources: Tensor, source: Tensor, warps: Tensor) -> Tensor:
        """Without poses a warp is all zero, and leaves its source as it is."""
        moved = sources[source]
        for some in warps.flatten(1).any(1).nonzero()[:, 0].split(_FRAMES_AT_ONCE):
            if len(some) and self._in_pixels:
                distinct, repeats = source[some].unique(return_inverse=True)
                planes = tokenizer.planes(sources[distinct].flatten(0, 1))
                # What the trip through pixels loses is put back, or it would pile up from frame to frame.
                lost = sources[distinct] - tokenizer.latents(planes).unflatten(0, (-1, 2))
                warped = self.planes(planes.unflatten(0, (-1, 2))[repeats], warps[some]).flatten(0, 1)
                moved[some] = tokenizer.latents(warped).unflatten(0, (-1, 2)) + self.cells(lost[repeats], warps[some])
            elif len(some):
                moved[some] = self.cells(moved[some], warps[some])
        return moved
