"""The extractor as the paper's Pose Net: it reads motion and lane position out of pictures, recorded or dreamt."""

from dataclasses import dataclass

import torch

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.trainer.data.augmentation import no_augmentations
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.models.extractor import IMAGES, Extractor

NEAR_POINT = 6  # of a lane line: 6.75 m ahead, where the cameras first see the road


@dataclass(frozen=True)
class Reading:
    translation_mps: Array  # (count, 3)
    rotation_rps: Array  # (count, 3)
    lane_lines_y_m: Array  # (count, 2): our own lane's, at `NEAR_POINT`

    @property
    def offset_m(self) -> Array:
        """From the lane's centre, positive to the right."""
        return -self.lane_lines_y_m.mean(axis=1)


class PoseNet:
    def __init__(self, extractor: Extractor) -> None:
        self._extractor = extractor.eval()
        self.cameras = extractor.config.narrow, extractor.config.wide

    @torch.inference_mode()
    def read(self, pictures: Array, past: Array) -> Reading:
        """From I420 (count, 2, ...) now, and 0.2 s before."""
        pairs = [(now[0], then[0], now[1], then[1]) for now, then in zip(pictures, past, strict=True)]
        images = pack_pairs(pairs, no_augmentations(len(pairs), self.cameras))
        seen = self._extractor(*(torch.from_numpy(images[name]) for name in IMAGES))
        translation = torch.cat([seen["speed"], seen["speed"] * seen["direction"]], dim=1)
        lines = seen["lane_lines"][:, 1:3, NEAR_POINT, 0]
        return Reading(translation.numpy(), seen["rotation_rps"].numpy(), lines.numpy())
