# cython: language_level=3
# distutils: language = c++
"""Bindings of the reprojection kernel. `drives.reprojection` is the simulator built on it."""

from libc.math cimport isfinite
from libc.stdint cimport uint8_t, uint16_t

import numpy as np

cdef extern from "reproject/reproject.h" namespace "reproject":
    enum:
        kMinSidePx, kMaxSidePx, kMaxEarlier, kErrorRows, kErrorColumns

    cdef struct Camera:
        int width, height
        double focal_px, cx, cy

    cdef struct Shot:
        Camera camera
        const double* world_from_camera
        const uint8_t* i420
        const uint16_t* depth_m

    cdef struct Pair:
        Shot narrow, wide

    cdef struct DepthErrors:
        const float* gain
        const float* offset_per_m
        float fatten, soften

    void render(const Pair&, const Pair*, int, const DepthErrors&, const double*, uint8_t*, uint8_t*) except + nogil

ERROR_GRID = (kErrorRows, kErrorColumns)


cdef class Recording:
    """Every frame of one camera. The arrays are kept, not copied."""

    cdef Camera camera
    cdef const uint8_t[:, :, ::1] i420
    cdef const uint16_t[:, :, ::1] depth_m
    cdef const double[:, :, ::1] world_from_camera

    def __cinit__(self, camera, i420, depth_m, world_from_camera):
        width, height, frames = camera.width, camera.height, len(i420)
        if width % 2 or height % 2 or min(width, height) < kMinSidePx or max(width, height) > kMaxSidePx:
            raise ValueError(f"sides must be even and from {kMinSidePx} to {kMaxSidePx} px, not {width}x{height}")
        for name, array, dtype, shape in (
            ("i420", i420, np.uint8, (frames, height * 3 // 2, width)),
            ("depth_m", depth_m, np.float16, (frames, height, width)),
            ("world_from_camera", world_from_camera, np.float64, (frames, 4, 4)),
        ):
            if array.dtype != dtype or array.shape != shape:
                raise ValueError(f"{name} must be {np.dtype(dtype)} {shape}, not {array.dtype} {array.shape}")
        self.camera = Camera(width, height, camera.focal_px, camera.cx, camera.cy)
        self.i420, self.depth_m, self.world_from_camera = i420, depth_m.view(np.uint16), world_from_camera

    cdef Shot shot(self, Py_ssize_t frame) except *:
        if not 0 <= frame < self.i420.shape[0]:
            raise ValueError(f"there is no frame {frame} in a recording of {self.i420.shape[0]}")
        return Shot(
            self.camera, &self.world_from_camera[frame, 0, 0], &self.i420[frame, 0, 0], &self.depth_m[frame, 0, 0]
        )

    cdef object new_picture(self):
        return np.empty((self.i420.shape[1], self.i420.shape[2]), np.uint8)


cdef bint is_rigid(const double[:, ::1] pose):
    cdef int i, j
    cdef double product
    for i in range(3):
        for j in range(3):
            product = pose[i, 0] * pose[j, 0] + pose[i, 1] * pose[j, 1] + pose[i, 2] * pose[j, 2]
            if not (abs(product - (i == j)) < 1e-3 and isfinite(pose[i, 3])):
                return False
    return True


def reproject(
    Recording narrow not None,
    Recording wide not None,
    Py_ssize_t frame,
    earlier,
    const double[:, ::1] world_from_camera not None,
    const float[:, :, ::1] error_fields not None,
    float fatten,
    float soften,
):
    """Both cameras at `frame`, as I420, with the narrow one moved to `world_from_camera`.

    Holes are filled from the `earlier` frames, in order. `error_fields` is (2, *ERROR_GRID): the relative error of
    inverse depth, then the error added to it. See `DepthErrors` in reproject/reproject.h.
    """
    if world_from_camera.shape[0] != 4 or world_from_camera.shape[1] != 4 or not is_rigid(world_from_camera):
        raise ValueError("world_from_camera must be a finite 4x4 rotation and translation")
    if (error_fields.shape[0], error_fields.shape[1], error_fields.shape[2]) != (2, kErrorRows, kErrorColumns):
        raise ValueError(f"error_fields must have shape {(2, *ERROR_GRID)}")
    cdef int i, count = len(earlier)
    if count > kMaxEarlier:
        raise ValueError(f"at most {kMaxEarlier} earlier frames can be used, not {count}")
    cdef Pair now = Pair(narrow.shot(frame), wide.shot(frame))
    cdef Pair[kMaxEarlier] before
    for i in range(count):
        before[i] = Pair(narrow.shot(earlier[i]), wide.shot(earlier[i]))
    cdef DepthErrors errors = DepthErrors(&error_fields[0, 0, 0], &error_fields[1, 0, 0], fatten, soften)

    pictures = narrow.new_picture(), wide.new_picture()
    cdef uint8_t[:, ::1] narrow_view = pictures[0], wide_view = pictures[1]
    cdef uint8_t* narrow_out = &narrow_view[0, 0]
    cdef uint8_t* wide_out = &wide_view[0, 0]
    cdef const double* pose = &world_from_camera[0, 0]
    with nogil:
        render(now, before, count, errors, pose, narrow_out, wide_out)
    return pictures
