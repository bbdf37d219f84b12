# cython: auto_pickle=False, binding=False
"""The small jobs around the network. Inference empties the caches, so that each NumPy call would cost 5 to 20 us.

Arrays are C-contiguous, and are held only during a call. Bad arguments raise ValueError.
"""

from cpython.buffer cimport PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_IsContiguous, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

from types import SimpleNamespace


cdef extern from "step/detail.h" namespace "step" nogil:
    const int kReach, kMaxCellSide

    cdef cppclass Grid:
        int height, width, side
        int inner_rows()
        int inner_columns()
        int work_size()

    cdef struct Detail:
        double shared, from_last, from_anchor, peak_from_anchor

    Detail measure_detail(const Grid&, const uint8_t*, const uint8_t*, double, const float*, float*, int32_t*)


cdef extern from "step/messages.h" namespace "step" nogil:
    cdef struct FloatMove:
        uint32_t to, source

    cdef struct ByteMove:
        uint32_t to, source, factor

    cdef struct Struct:
        pass

    cdef struct FloatList:
        int64_t data, count

    cdef cppclass Message:
        const uint8_t* bytes
        int64_t size
        bint root(Struct&)
        bint child(const Struct&, int64_t, Struct&)
        bint floats(const Struct&, int64_t, FloatList&)
        uint64_t field(const Struct&, int64_t, int)

    void copy_floored(const float*, size_t, float, float*)
    void c_weigh_rows "step::weigh_rows"(const double*, size_t, size_t, const float*, size_t, double*)
    void move_floats(const FloatMove*, size_t, const uint8_t*, uint8_t*)
    void move_bytes(const ByteMove*, size_t, const uint8_t*, uint8_t*)


REACH = kReach
cdef int _MAX_PLANE_SIDE = 8192


cdef int _hold(array, char code, Py_buffer* view) except -1:
    """Cython's own views cost more than these kernels do. The caller releases this one."""
    PyObject_GetBuffer(array, view, PyBUF_STRIDES | PyBUF_FORMAT)
    if view.format[0] != code or view.format[1] or not PyBuffer_IsContiguous(view, c"C"):
        PyBuffer_Release(view)
        raise ValueError(f"an array must be C-contiguous and aligned, and of type {chr(code)!r}")
    return 0


cdef bint _has_shape(const Py_buffer* view, tuple shape) except -1:
    cdef int axis
    if view.ndim != len(shape):
        return False
    for axis in range(view.ndim):
        if view.shape[axis] != <Py_ssize_t>shape[axis]:
            return False
    return True


cdef class DetailMeter:
    """Measures the detail in one camera's packed frames, whose planes are `height` by `width`, in cells of `side`."""

    cdef readonly int rows, columns
    cdef Grid _grid
    cdef tuple _shape
    cdef double _max_shared
    cdef vector[int32_t] _work
    cdef vector[float] _last, _anchor

    def __cinit__(self, int height, int width, int side, double max_shared):
        if not (0 < height <= _MAX_PLANE_SIDE and 0 < width <= _MAX_PLANE_SIDE and 0 < side <= kMaxCellSide):
            raise ValueError(f"a plane must be 1 to {_MAX_PLANE_SIDE} px a side, and a cell 1 to {kMaxCellSide}")
        self._grid.height, self._grid.width, self._grid.side = height, width, side
        self.rows, self.columns = self._grid.inner_rows(), self._grid.inner_columns()
        self._shape, self._max_shared = (6, height, width), max_shared
        self._work.resize(self._grid.work_size())
        self._last.resize(self.rows * self.columns)
        self._anchor.resize(self.rows * self.columns)

    def measure(self, packed, bytes counts not None):
        """The fields of detail.h's `Detail`, over the cells whose byte in `counts` is not zero."""
        cdef Py_buffer view
        cdef Detail found
        if len(counts) != self.rows * self.columns:
            raise ValueError(f"there are {self.rows * self.columns} cells, not {len(counts)}")
        _hold(packed, c"B", &view)
        try:
            if not _has_shape(&view, self._shape):
                raise ValueError(f"the frame must have shape {self._shape}")
            found = measure_detail(
                self._grid, <uint8_t*>view.buf, counts, self._max_shared,
                self._anchor.data(), self._last.data(), self._work.data(),
            )
        finally:
            PyBuffer_Release(&view)
        return found.shared, found.from_last, found.from_anchor, found.peak_from_anchor

    def anchor(self):
        """Make the last frame the anchor."""
        self._anchor = self._last


def weigh_rows(weights, values):
    """`(weights @ values[:depth]).ravel().tolist()`, for float64 (rows, depth) and float32 (depth or more, columns)."""
    cdef Py_buffer left, right
    cdef vector[double] out
    _hold(weights, c"d", &left)
    try:
        _hold(values, c"f", &right)
        try:
            if left.ndim != 2 or right.ndim != 2 or not 0 < left.shape[1] <= right.shape[0]:
                raise ValueError("two matrices are needed, the second with a row for each column of the first")
            out.resize(left.shape[0] * right.shape[1])
            c_weigh_rows(<double*>left.buf, left.shape[0], left.shape[1], <float*>right.buf, right.shape[1], out.data())
        finally:
            PyBuffer_Release(&right)
    finally:
        PyBuffer_Release(&left)
    return out


def join_floats(arrays, tuple layout not None):
    """The bytes of float32 arrays, end to end. `layout` has each one's key, its shape, and a floor for its values."""
    cdef Py_buffer view
    cdef vector[float] out
    cdef size_t start
    cdef float floor
    out.reserve(2048)
    for name, shape, floor in layout:
        _hold(arrays[name], c"f", &view)
        try:
            if not _has_shape(&view, shape):
                raise ValueError(f"{name} must have shape {shape}")
            start = out.size()
            out.resize(start + view.len // 4)
            copy_floored(<float*>view.buf, view.len // 4, floor, out.data() + start)
        finally:
            PyBuffer_Release(&view)
    return PyBytes_FromStringAndSize(<char*>out.data(), 4 * out.size())


cdef class MessageTemplate:
    """A message that is laid out, with the (to, source) of its floats and (to, source, factor) of other bytes."""

    cdef bytes _message
    cdef vector[FloatMove] _float_moves
    cdef vector[ByteMove] _byte_moves
    cdef Py_ssize_t _floats_needed, _bytes_needed

    def __cinit__(self, bytes message not None, float_moves, byte_moves):
        cdef uint32_t to, source, factor
        if len(message) < 8:
            raise ValueError("a message has at least one word")
        self._message = message
        for to, source in float_moves:
            if to >= len(message) // 4:
                raise ValueError(f"float {to} lies outside the message")
            self._float_moves.push_back(FloatMove(to, source))
            self._floats_needed = max(self._floats_needed, <Py_ssize_t>source + 1)
        for to, source, factor in byte_moves:
            if to >= len(message):
                raise ValueError(f"byte {to} lies outside the message")
            self._byte_moves.push_back(ByteMove(to, source, factor))
            self._bytes_needed = max(self._bytes_needed, <Py_ssize_t>source + 1)

    def fill(self, bytes floats not None, bytes scalars not None):
        if len(floats) // 4 < self._floats_needed or len(scalars) < self._bytes_needed:
            raise ValueError(f"the message needs {self._floats_needed} floats and {self._bytes_needed} other bytes")
        message = PyBytes_FromStringAndSize(self._message, len(self._message))  # a copy that no one else has yet
        cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(message)
        move_floats(self._float_moves.data(), self._float_moves.size(), floats, out)
        move_bytes(self._byte_moves.data(), self._byte_moves.size(), scalars, out)
        return message


cdef float _as_float(const void* place) noexcept:
    cdef float value
    memcpy(&value, place, 4)
    return value


def read_event(bytes data not None, tuple header not None, dict payloads not None):
    """An event's service, time, validity and payload; None unless it is a plain one, with a tag in `payloads`.

    Places are Cap'n Proto's: in units of the field's own size. `header` has those of the time, of the bit that says
    "not valid", and of the tag. A payload has its service, its pointer, and each field's name, kind and place. A kind
    is a size in bits, "float", "floats", or an enum's names.
    """
    cdef Message message
    cdef Struct event, payload
    cdef FloatList floats
    cdef uint32_t time_place, invalid_place, tag_place, place, bits
    cdef uint64_t raw
    message.bytes, message.size = data, len(data)
    time_place, invalid_place, tag_place = header
    if not message.root(event):
        return None
    layout = payloads.get(message.field(event, tag_place, 16))
    if layout is None:
        return None
    service, place, fields = layout
    if not message.child(event, place, payload):
        return None
    values = {}
    for name, kind, place in fields:
        if type(kind) is tuple:
            raw = message.field(payload, place, 16)
            values[name] = kind[raw] if raw < <uint64_t>len(kind) else "unknown"
        elif type(kind) is int:
            bits = kind
            if bits not in (1, 8, 16, 32, 64):
                raise ValueError(f"no field has {bits} bits")
            raw = message.field(payload, place, bits)
            values[name] = (raw != 0) if bits == 1 else <object>raw
        elif kind == "float":
            raw = message.field(payload, place, 32)
            values[name] = _as_float(&raw)
        elif kind != "floats":
            raise ValueError(f"no field is of kind {kind!r}")
        elif message.floats(payload, place, floats):
            values[name] = [_as_float(message.bytes + floats.data + 4 * index) for index in range(floats.count)]
        else:
            return None
    valid = not message.field(event, invalid_place, 1)
    return service, message.field(event, time_place, 64), valid, SimpleNamespace(**values)
