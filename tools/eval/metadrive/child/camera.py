"""MetaDrive's RGB camera, with any pinhole lens. Its own class allows only one camera, of 60 degrees."""

from typing import Any

import numpy as np
from metadrive.constants import BKG_COLOR, CamMask
from metadrive.engine.core.image_buffer import ImageBuffer
from panda3d.core import GraphicsOutput, Texture, Vec3


class PinholeCamera(ImageBuffer):  # type: ignore[misc]
    CAM_MASK = CamMask.RgbCam

    def __init__(self, mount: Any, width: int, height: int, focal_px: float, cx: float, cy: float) -> None:
        super().__init__(width, height, Vec3(0, 0, 0), BKG_COLOR, mount, setup_pbr=True)
        # Multisampling is slow in software. A road is foreshortened, so nearly all its aliasing is vertical: draw
        # twice the rows. The tone-mapping pass samples between each two, and so averages them.
        self.manager.buffers[0].setSize(width, 2 * height)
        self.lens.setFilmSize(width, height)
        self.lens.setFocalLength(focal_px)
        self.lens.setFilmOffset((width - 1) / 2 - cx, cy - (height - 1) / 2)
        self._picture = Texture()
        self.buffer.addRenderTexture(self._picture, GraphicsOutput.RTMCopyRam)

    def bgra(self) -> bytes:
        """The last frame drawn, top row first."""
        pixels = np.frombuffer(self._picture.getRamImage(), np.uint8)
        return pixels.reshape(self._picture.getYSize(), self._picture.getXSize(), 4)[::-1].tobytes()
