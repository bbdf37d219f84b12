# cython: boundscheck=False, wraparound=False
"""The fused warp, filter and pack. `selfdrive_e2e.preprocess` is the interface to use."""

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint8_t


cdef extern from "warp/warp.h" namespace "warp" nogil:
    const int kPackedPlanes

    cdef struct Plane:
        const uint8_t* data
        ptrdiff_t width, height, row_stride, column_stride

    cdef struct Picture:
        Plane y, u, v
        bint full_range

    cdef struct Packed:
        uint8_t* data
        ptrdiff_t width, height

    cdef enum class Path:
        kScalar, kAvx2, kNeon

    bint is_supported(Path path)
    const char* warp_picture(const Picture& picture, const double* camera_from_model, const Packed& out, Path path)


cdef dict _paths = {
    name: path
    for name, path in (("avx2", <int>Path.kAvx2), ("neon", <int>Path.kNeon), ("scalar", <int>Path.kScalar))
    if is_supported(<Path><int>path)
}

PATHS = tuple(_paths)  # those this CPU can run, fastest first


cdef Plane _plane(const uint8_t[:, :] view) noexcept:
    return Plane(&view[0, 0], view.shape[1], view.shape[0], view.strides[0], view.strides[1])


def warp_packed(
    const uint8_t[:, :] y not None,
    const uint8_t[:, :] u not None,
    const uint8_t[:, :] v not None,
    bint full_range,
    const double[:, ::1] camera_from_model not None,
    uint8_t[:, :, ::1] out not None,
    str path = PATHS[0],
):
    """Fill `out`, (6, H/2, W/2), from three planes. Raises ValueError, with `out` untouched, on bad arguments."""
    if path not in _paths:
        raise ValueError(f"this CPU has no {path!r} path, only {', '.join(_paths)}")
    if camera_from_model.shape[0] != 3 or camera_from_model.shape[1] != 3:
        raise ValueError("the warp matrix must be 3x3")
    if out.shape[0] != kPackedPlanes:
        raise ValueError(f"the output must have {kPackedPlanes} planes, not {out.shape[0]}")

    cdef Path chosen = <Path><int>_paths[path]
    cdef Picture picture
    picture.y, picture.u, picture.v, picture.full_range = _plane(y), _plane(u), _plane(v), full_range
    cdef Packed packed = Packed(&out[0, 0, 0], out.shape[2], out.shape[1])
    cdef const char* problem
    with nogil:
        problem = warp_picture(picture, &camera_from_model[0, 0], packed, chosen)
    if problem != NULL:
        raise ValueError(problem.decode("ascii"))
