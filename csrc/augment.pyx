# cython: boundscheck=False
"""Pack and augment a batch of I420 training frames in one call, without the GIL."""

from libc.stdint cimport int32_t, uint8_t, uint32_t
from libcpp.vector cimport vector

import numpy as np


cdef extern from "augment/augment.h" namespace "augment" nogil:
    const int kMaxWidth

    cdef struct Look:
        uint8_t tone[256]
        int32_t window[4]
        uint32_t mirror

    void pack(const uint8_t* i420, int width, int height, const Look& look, uint8_t* out)
    void read_ahead(const uint8_t* data, size_t size)


# The fields of augment::Look, in order; augment.h says what each means.
LOOK = np.dtype([
    ("tone", np.uint8, (256,)),
    ("chroma", np.float32, (2, 3)),
    ("sharpen", np.float32),
    ("luma_noise", np.float32),
    ("chroma_noise", np.float32),
    ("smudges", np.float32, (3, 6)),
    ("window", np.int32, (4,)),
    ("noise_seed", np.uint32),
    ("mirror", np.uint32),
])
if LOOK.itemsize != sizeof(Look):
    raise ImportError("LOOK does not match augment::Look")


def pack_frames(frames, looks, uint8_t[:, :, :, ::1] out not None):
    """Write frames[i], an I420 (H * 3 / 2, W) array, with looks[i] into out[i], which is (6, H / 2, W / 2)."""
    cdef Py_ssize_t i, count = out.shape[0], height = 2 * out.shape[2], width = 2 * out.shape[3]
    cdef const uint8_t[:, ::1] frame
    cdef const uint8_t[::1] look_bytes
    cdef vector[const uint8_t*] sources

    frames = tuple(frames)  # keeps every frame alive while only its address is held
    looks = np.array(looks, order="C")
    if out.shape[1] != 6 or not (0 < width <= kMaxWidth and 0 < height <= kMaxWidth):
        raise ValueError(f"out must be (count, 6, H / 2, W / 2), with H and W from 2 to {kMaxWidth}")
    if looks.dtype != LOOK or looks.shape != (count,) or len(frames) != count:
        raise ValueError(f"expected {count} frames and as many looks of type LOOK")
    for name in ("chroma", "sharpen", "luma_noise", "chroma_noise", "smudges"):
        if not (np.abs(looks[name]) < 1e6).all():
            raise ValueError(f"a look's {name} is not finite, or far out of range")
    for i in range(count):
        frame = frames[i]
        if frame is None or frame.shape[0] != height * 3 // 2 or frame.shape[1] != width:
            raise ValueError(f"frame {i} is not a {width}x{height} I420 picture")
        sources.push_back(&frame[0, 0])
    if count == 0:
        return

    look_bytes = looks.view(np.uint8)
    cdef const Look* look = <const Look*>&look_bytes[0]
    with nogil:
        for i in range(count):  # all requests first, so that the disk serves them together
            read_ahead(sources[i], width * height * 3 // 2)
        for i in range(count):
            pack(sources[i], <int>width, <int>height, look[i], &out[i, 0, 0, 0])
