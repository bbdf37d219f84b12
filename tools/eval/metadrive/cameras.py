"""The policy's two cameras, drawn by MetaDrive."""

from dataclasses import asdict

import cv2
import numpy as np

from selfdrive_e2e.eval.metadrive.process import Child
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Camera


def render(child: Child, cameras: tuple[Camera, Camera], frame_id: int, time_ns: int) -> FramePair:
    _, pixels = child.ask("render", cameras=[asdict(camera) for camera in cameras], height_m=DEFAULT_HEIGHT_M)
    pictures = np.split(np.frombuffer(pixels, np.uint8), [4 * cameras[0].width * cameras[0].height])
    frames = []
    for camera, bgra in zip(cameras, pictures, strict=True):
        # Unlike OpenCV's I420 conversion, this one is full range.
        picture = cv2.cvtColor(bgra.reshape(camera.height, camera.width, 4), cv2.COLOR_BGR2YCrCb)
        chroma = cv2.resize(picture, ((camera.width + 1) // 2, (camera.height + 1) // 2), interpolation=cv2.INTER_AREA)
        y, u, v = (np.ascontiguousarray(plane, np.uint8) for plane in (picture[..., 0], chroma[..., 2], chroma[..., 1]))
        frames.append(Frame(y, u, v, camera, frame_id, time_ns))
    return FramePair(*frames)
