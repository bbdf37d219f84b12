"""Pictures as tensors: I420 bytes, six float planes at half size, and RGB."""

import torch
from torch import Tensor
from torch.nn import functional as F

PLANES = 6  # at half size: the four luma pixels of each 2x2, then U and V
_LEVELS_A_UNIT = 64.0
_RGB_FROM_YUV = torch.tensor([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])  # full-range BT.601


def planes_from_i420(i420: Tensor) -> Tensor:
    """uint8 (N, H * 3 / 2, W) as floats (N, 6, H / 2, W / 2) around zero."""
    height, width = i420.shape[1] * 2 // 3, i420.shape[2]
    luma = F.pixel_unshuffle(i420[:, None, :height], 2)
    planes = torch.cat([luma, i420[:, height:].reshape(-1, 2, height // 2, width // 2)], dim=1)
    return (planes.float() - 128) / _LEVELS_A_UNIT


def i420_from_planes(planes: Tensor) -> Tensor:
    levels = (planes * _LEVELS_A_UNIT + 128.5).clamp(0, 255).to(torch.uint8)
    luma = F.pixel_shuffle(levels[:, :4], 2)[:, 0]
    return torch.cat([luma, levels[:, 4:].reshape(len(luma), -1, luma.shape[2])], dim=1)


def rgb_from_planes(planes: Tensor) -> Tensor:
    """(N, 3, H, W) from 0 to 1."""
    yuv = torch.cat([F.pixel_shuffle(planes[:, :4], 2), F.interpolate(planes[:, 4:], scale_factor=2.0)], dim=1)
    rgb = torch.einsum("ij,njhw->nihw", _RGB_FROM_YUV.to(yuv.device), yuv)
    return ((rgb * _LEVELS_A_UNIT + 128) / 255).clamp(0, 1)


def planes_from_rgb(rgb: Tensor) -> Tensor:
    yuv = torch.einsum("ij,njhw->nihw", _RGB_FROM_YUV.inverse().to(rgb.device), (255 * rgb - 128) / _LEVELS_A_UNIT)
    return torch.cat([F.pixel_unshuffle(yuv[:, :1], 2), F.avg_pool2d(yuv[:, 1:], 2)], dim=1)
