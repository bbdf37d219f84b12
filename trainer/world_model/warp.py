"""A picture from another pose, as a flat road between two walls would move."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.frames import Cameras

WALL_M = 20.0  # to each side: where things beside the road tend to stand
_MIN_DEPTH_RATIO = 0.05


def inside(sources: Tensor) -> Tensor:
    """(N, 2, cells): 1 where `sources` (N, 2, 2, cells) lie in the picture, fading to 0 at its edge."""
    return (8 * (1.05 - sources.abs().amax(2))).clamp(0, 1)


class Warp(nn.Module):
    """For maps of both cameras whose cells are `cell_px` wide."""

    def __init__(self, cameras: Cameras, cell_px: int) -> None:
        super().__init__()
        width, height = cameras[0].width, cameras[0].height
        self.shape = height // cell_px, width // cell_px
        v, u = torch.meshgrid(*((torch.arange(n) + 0.5) * cell_px - 0.5 for n in self.shape), indexing="ij")
        rays = [torch.stack([1 + 0 * u, (u - c.cx) / c.focal_px, (v - c.cy) / c.focal_px]).flatten(1) for c in cameras]
        to_grid = [[[2 * c.focal_px / width], [2 * c.focal_px / height]] for c in cameras]
        centres = [[[(2 * c.cx + 1) / width - 1], [(2 * c.cy + 1) / height - 1]] for c in cameras]
        self.rays = nn.Buffer(torch.stack(rays), persistent=False)
        self.to_grid = nn.Buffer(torch.tensor(to_grid), persistent=False)
        self.centres = nn.Buffer(torch.tensor(centres), persistent=False)
        self.unmoved = nn.Buffer(self.rays[0, 1:] * self.to_grid[0] + self.centres[0], persistent=False)

    def forward(self, maps: Tensor, warps: Tensor) -> Tensor:
        """Move `maps` (N, 2, channels, h, w) by `warps` (N, 2, 3, 5)."""
        return self.fetch(maps, self._sources(warps)[0])

    def fetch(self, maps: Tensor, sources: Tensor, outside: str = "border") -> Tensor:
        """`sources` (N, 2, 2, cells) say where each cell lies in `maps`, from -1 to 1."""
        grid = sources.mT.unflatten(2, self.shape).flatten(0, 1)
        return F.grid_sample(maps.flatten(0, 1), grid, "bilinear", outside, align_corners=False).unflatten(0, (-1, 2))

    def seen(self, warps: Tensor) -> Tensor:
        """(N, 2, 1, h, w): 1 where the source saw the cell as closely, less where from farther, and 0 where not."""
        grid, ratio = self._sources(warps)
        return (inside(grid)[:, :, None] * (ratio > _MIN_DEPTH_RATIO) / ratio.clamp(min=1)).unflatten(-1, self.shape)

    def projected(self, points: Tensor, min_depth: float) -> Tensor:
        """Where `points` (N, cameras, 3, count) lie in the pictures, from -1 to 1. One camera is the narrow one."""
        cameras = points.shape[1]
        return (
            points[:, :, 1:] / points[:, :, :1].clamp(min=min_depth) * self.to_grid[:cameras] + self.centres[:cameras]
        )

    def _sources(self, warps: Tensor) -> tuple[Tensor, Tensor]:
        """Where each cell lies in the source, from -1 to 1, and the ratio of its depth there to its depth here."""
        turn, shift, plane = warps.split([3, 1, 1], dim=-1)
        inverse_depth = torch.maximum(plane.mT @ self.rays, self.rays[:, 1:2].abs() / WALL_M)
        points = torch.addcmul(turn @ self.rays, shift, inverse_depth)
        return self.projected(points, _MIN_DEPTH_RATIO), points[:, :, :1]


class PlaneWarp(Warp):
    """For a tokenizer's planes. Luma moves at its own size, or lines would come out blurred and jagged."""

    def __init__(self, cameras: Cameras) -> None:
        super().__init__(cameras, 2)
        self.pixels = nn.Buffer(Warp(cameras, 1).unmoved.unflatten(1, (2 * self.shape[0], -1)), persistent=False)

    def fetch(self, maps: Tensor, sources: Tensor, outside: str = "border") -> Tensor:
        moves = (sources - self.unmoved).flatten(0, 1).unflatten(2, self.shape)
        grid = (F.interpolate(moves, scale_factor=2.0, mode="bilinear") + self.pixels).permute(0, 2, 3, 1)
        luma = F.pixel_shuffle(maps[:, :, :4].flatten(0, 1), 2)
        luma = F.pixel_unshuffle(F.grid_sample(luma, grid, "bilinear", outside, align_corners=False), 2)
        return torch.cat([luma.unflatten(0, (-1, 2)), super().fetch(maps[:, :, 4:], sources, outside)], dim=2)
