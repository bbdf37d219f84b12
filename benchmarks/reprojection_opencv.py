"""The reprojective simulator's method in NumPy and OpenCV, as a careful user would write it.

It does somewhat less: no sub-cell corrections, borrowed depth, matched exposures or filling of wholly empty rows.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, rotation_from_euler

_HOLE = -1.0
_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


class OpenCvReprojector:
    def __init__(self, drive: Drive) -> None:
        self._cameras = drive.cameras
        self._pictures = [drive.arrays[name] for name in ("narrow", "wide")]
        self._depths = [drive.arrays[name] for name in ("narrow_depth", "wide_depth")]
        self._poses = [np.array(drive.arrays["world_from_camera"]) for _ in range(2)]
        self._poses[1][:, :3, :3] @= rotation_from_euler(drive.arrays["wide_from_device_rad"]).swapaxes(1, 2)
        self._pixel_from_ray = [camera.intrinsics @ VIEW_FROM_DEVICE for camera in drive.cameras]
        self._cells = [2 * np.indices((c.height // 2, c.width // 2), np.float32)[::-1] + 0.5 for c in drive.cameras]

    def render(self, frame: int, earlier: Sequence[int], world_from_camera: Array, field: Array) -> list[Array]:
        new_from_recorded = world_from_camera @ np.linalg.inv(self._poses[0][frame])
        pictures = []
        for camera in (0, 1):
            pose = new_from_recorded @ self._poses[camera][frame]
            sources = [(other, moment) for moment in (frame, *earlier) for other in range(camera, 2)]
            pictures.append(self._paint(camera, pose, self._splat(camera, frame, pose, field), sources))
        return pictures

    def _project(self, to: int, source: int, to_from_source: Array, x: Array, y: Array, w: Array) -> list[Array]:
        turn = to_from_source[:3, :3] @ np.linalg.inv(self._pixel_from_ray[source])
        matrix = self._pixel_from_ray[to] @ np.column_stack([turn, to_from_source[:3, 3]])
        u, v, z = (a * x + b * y + c + d * w for a, b, c, d in matrix.tolist())
        return [u / z, v / z, w / z]

    def _inside(self, camera: int, x: Array, y: Array) -> Array:
        width, height = self._cameras[camera].width, self._cameras[camera].height
        return (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)

    def _splat(self, camera: int, frame: int, pose: Array, field: Array) -> Array:
        x, y = self._cells[camera]
        w = cv2.resize(1 / self._depths[camera][frame].astype(np.float32), x.shape[::-1], interpolation=cv2.INTER_AREA)
        nearer = cv2.dilate(w, _CROSS)
        w = np.where(nearer > 1.3 * w + 0.01, nearer, w)
        w = np.maximum(w * (1 + cv2.resize(field[0], x.shape[::-1])) + cv2.resize(field[1], x.shape[::-1]), 0)
        u, v, w = self._project(camera, camera, np.linalg.inv(pose) @ self._poses[camera][frame], x, y, w)
        lands = self._inside(camera, u, v)
        row, column = ((0.5 * values[lands] + 0.25).astype(np.intp) for values in (v, u))
        z_buffer = np.full(x.size, _HOLE, np.float32)
        np.maximum.at(z_buffer, row * x.shape[1] + column, w[lands])
        return z_buffer.reshape(x.shape)

    def _paint(self, camera: int, pose: Array, z_buffer: Array, sources: list[tuple[int, int]]) -> Array:
        unseen, (rows, columns) = z_buffer == _HOLE, z_buffer.shape
        w = np.maximum(np.take_along_axis(z_buffer, _background_columns(unseen, z_buffer), 1), 0)
        planes = [np.zeros((2 * rows, 2 * columns), np.uint8), *np.full((2, rows, columns), 128, np.uint8)]
        x, y = self._cells[camera]
        for number, (other, moment) in enumerate(sources):
            u, v, there = self._project(other, camera, np.linalg.inv(self._poses[other][moment]) @ pose, x, y, w)
            check = unseen & self._inside(other, u, v)
            depth = self._depths[other][moment][(v[check] + 0.5).astype(np.intp), (u[check] + 0.5).astype(np.intp)]
            check[check] = 1 / depth.astype(np.float32) < 1.2 * there[check] + 0.008
            chosen = (check | ~unseen if number == 0 else check).view(np.uint8)
            if chosen.any():
                luma_u, luma_v, luma_chosen = (cv2.resize(a, None, fx=2, fy=2) for a in (u, v, chosen))
                luma, *chroma = _planes(self._pictures[other][moment])
                cv2.copyTo(_remap(luma, luma_u, luma_v), luma_chosen, planes[0])
                for plane, out in zip(chroma, planes[1:], strict=True):
                    cv2.copyTo(_remap(plane, 0.5 * u - 0.25, 0.5 * v - 0.25), chosen, out)
            unseen &= ~check
            if not unseen.any():
                break
        else:
            donors = _background_columns(unseen, w)
            planes[1:] = [np.take_along_axis(plane, donors, 1) for plane in planes[1:]]
            pairs = np.take_along_axis(planes[0].view(np.uint16), donors.repeat(2, 0), 1)
            planes[0] = pairs.view(np.uint8)
        fixed = np.isnan(self._depths[camera][sources[0][1]])
        for out, plane, step in zip(planes, _planes(self._pictures[camera][sources[0][1]]), (1, 2, 2), strict=True):
            np.copyto(out, plane, where=fixed[::step, ::step])
        return np.concatenate([plane.reshape(-1, 2 * columns) for plane in planes])


def _planes(i420: Array) -> list[Array]:
    height = len(i420) * 2 // 3
    return [i420[:height], *i420[height:].reshape(2, height // 2, -1)]


def _remap(plane: Array, x: Array, y: Array) -> Array:
    return cv2.remap(plane, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _background_columns(holes: Array, inverse_depth: Array) -> Array:
    """For each cell its own column or, in a hole, that of the farther cell at the hole's two ends."""
    last, columns = holes.shape[1] - 1, np.arange(holes.shape[1])
    left = np.maximum.accumulate(np.where(holes, 0, columns), 1)
    right = np.minimum.accumulate(np.where(holes, last, columns)[:, ::-1], 1)[:, ::-1]
    known = np.where(holes, np.inf, inverse_depth)
    return np.where(np.take_along_axis(known, left, 1) < np.take_along_axis(known, right, 1), left, right)
