"""Stack a camera's two packed uint8 frames (B, 12, h, w), with the road's brightness, tint and contrast taken out.

Both moments get the present one's correction, so what did not move stays equal.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from selfdrive_e2e.geometry import Camera

BOUND = 4.0  # in contrasts: where `bounded_exposure` is half-way to its limit
_NOTHING_SEEN = 0.01  # as if this share of the road were black, so that there is always a mean


def normalise_exposure(now: Tensor, past: Tensor, channels_last: bool = False) -> Tensor:
    """Release 0.1.0's. The statistics come from the lower middle of the frame, which most cameras fill with road."""
    height, width = now.shape[-2:]
    road = now[:, :, height // 2 : height * 7 // 8, width // 4 : width * 3 // 4].float()
    mean = road.mean((2, 3), keepdim=True)  # (B, 6, 1, 1)
    contrast = (road[:, :1] - mean[:, :1]).abs().mean((2, 3), keepdim=True)
    return _normalised(now, past, mean, 1 / _spread(mean, contrast), channels_last)


def bounded_exposure(now: Tensor, past: Tensor, camera: Camera, channels_last: bool = False) -> Tensor:
    """The statistics come from as much of the road as the camera sees, which for a long lens is little.

    The result lies between -1 and 1. A lamp at night would otherwise take up all the range that INT8 has.
    """
    height, width = now.shape[-2:]
    bottom = height * 7 // 8
    top = min(max(round(camera.cy / 2) + height // 32, 0), bottom - 1)
    road = now[:, :, top:bottom, width // 4 : width * 3 // 4].float()
    seen = road[:, :1].clamp(max=1)  # luma is zero beyond the sensor
    share = seen.mean((2, 3), keepdim=True) + _NOTHING_SEEN
    black = _NOTHING_SEEN * road.new_tensor([0, 0, 0, 0, 128, 128])[:, None, None]
    mean = ((road * seen).mean((2, 3), keepdim=True) + black) / share
    contrast = ((road[:, :1] - mean[:, :1]).abs() * seen).mean((2, 3), keepdim=True) / share
    frames = _normalised(now, past, mean, 1 / (BOUND * _spread(mean, contrast)), channels_last)
    return frames.div_(frames.abs().add_(1)) if channels_last else F.softsign(frames)


def _spread(mean: Tensor, contrast: Tensor) -> Tensor:
    return contrast + 0.25 * mean[:, :1] + 4  # the last two terms keep flat or dark pictures from becoming noise


def _normalised(now: Tensor, past: Tensor, mean: Tensor, gain: Tensor, channels_last: bool) -> Tensor:
    frames, mean = torch.cat([now, past], dim=1), torch.cat([mean, mean], dim=1)
    return _normalise_channels_last(frames, mean, gain) if channels_last else (frames.float() - mean) * gain


def _normalise_channels_last(frames: Tensor, mean: Tensor, gain: Tensor) -> Tensor:
    """`(frames - mean) * gain`, in the layout and type that convolutions train fastest on.

    Written plainly, this is a fifth of a training step on a CPU. A channel shuffle of one long pixel is a
    transposition, and several times faster than torch's copy between layouts.
    """
    batch, planes, height, width = frames.shape
    device = frames.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else torch.float32
    pixel = frames.reshape(batch, 1, 1, -1).permute(0, 3, 1, 2)
    rows = F.channel_shuffle(pixel, planes).reshape(batch, height, width * planes).to(dtype)
    rows.sub_(mean.view(batch, 1, planes).repeat(1, 1, width).to(dtype)).mul_(gain.view(batch, 1, 1).to(dtype))
    return rows.view(batch, height, width, planes).permute(0, 3, 1, 2)
