"""A CUDA driver in host memory, called by the real cuda-bindings. It holds its caller to a GPU's rules.

Work waits on the stream until it is synchronised, copies need pinned memory, and capture records without running.
"""

import ctypes
import mmap
import threading
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p

SUCCESS, INVALID_VALUE, NO_DEVICE, INVALID_CONTEXT, LAUNCH_FAILED, CAPTURE_UNSUPPORTED = 0, 1, 100, 201, 719, 900
STREAM = 0x5EA0

_INT, _HANDLE = POINTER(c_int), POINTER(c_void_p)
_ARGUMENTS = {  # from cuda.h
    "cuInit": (c_uint,),
    "cuDriverGetVersion": (_INT,),
    "cuDeviceGet": (_INT, c_int),
    "cuDeviceGetName": (c_void_p, c_int, c_int),
    "cuDeviceGetAttribute": (_INT, c_int, c_int),
    "cuDevicePrimaryCtxRetain": (_HANDLE, c_int),
    "cuCtxSetCurrent": (c_void_p,),
    "cuStreamCreate": (_HANDLE, c_uint),
    "cuStreamDestroy": (c_void_p,),
    "cuStreamSynchronize": (c_void_p,),
    "cuMemHostAlloc": (_HANDLE, c_size_t, c_uint),
    "cuMemFreeHost": (c_void_p,),
    "cuMemAlloc": (_HANDLE, c_size_t),
    "cuMemFree": (c_void_p,),
    "cuMemsetD8Async": (c_void_p, ctypes.c_ubyte, c_size_t, c_void_p),
    "cuMemcpyHtoDAsync": (c_void_p, c_void_p, c_size_t, c_void_p),
    "cuMemcpyDtoHAsync": (c_void_p, c_void_p, c_size_t, c_void_p),
    "cuStreamBeginCapture": (c_void_p, c_int),
    "cuStreamEndCapture": (c_void_p, _HANDLE),
    "cuGraphInstantiateWithFlags": (_HANDLE, c_void_p, ctypes.c_ulonglong),
    "cuGraphDestroy": (c_void_p,),
    "cuGraphExecDestroy": (c_void_p,),
    "cuGraphLaunch": (c_void_p, c_void_p),
}


class Driver:
    def __init__(self):
        self.name, self.processors = b"Orin", 8
        self.failures = {}  # a function's name -> the status that it returns
        self.calls, self.pinned, self.device, self.graphs = [], {}, {}, {}
        self._queue, self._capture, self._threads, self._handles = [], None, set(), iter(range(1, 1 << 30))
        self._functions = {
            name.encode(): ctypes.CFUNCTYPE(c_int, *arguments)(self._entry(name))
            for name, arguments in _ARGUMENTS.items()
        }
        self._find = ctypes.CFUNCTYPE(c_void_p, c_char_p)(
            lambda name: ctypes.cast(self._functions.get(name), c_void_p).value
        )
        c_void_p.in_dll(ctypes.CDLL("libcuda.so.1"), "find_function").value = ctypes.cast(self._find, c_void_p).value

    def _entry(self, name):
        def call(*arguments):
            self.calls.append(name)
            if name.startswith(("cuStream", "cuMem", "cuGraph")) and threading.get_ident() not in self._threads:
                return INVALID_CONTEXT
            return self.failures.get(name) or getattr(self, name, lambda *_: None)(*arguments) or SUCCESS

        return call

    @property
    def capturing(self):
        return self._capture is not None

    def enqueue(self, stream, work):
        if stream != STREAM:
            return INVALID_VALUE
        return (self._capture if self.capturing else self._queue).append(work)

    def cuDriverGetVersion(self, version):
        version[0] = 12060

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal

    def cuDeviceGetName(self, name, size, device):
        ctypes.memmove(name, (self.name + b"\0").ljust(size, b"?"), size)

    def cuDeviceGetAttribute(self, value, attribute, device):
        value[0] = {16: self.processors, 75: 8, 76: 7}[attribute]

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = next(self._handles)

    def cuCtxSetCurrent(self, context):
        self._threads.add(threading.get_ident())

    def cuStreamCreate(self, stream, flags):
        stream[0] = STREAM

    def cuStreamSynchronize(self, stream):
        if self.capturing:
            return CAPTURE_UNSUPPORTED
        while self._queue:
            self._queue.pop(0)()
        return SUCCESS

    def cuMemHostAlloc(self, address, size, flags):
        address[0] = _allocate(self.pinned, size)

    def cuMemAlloc(self, address, size):
        address[0] = _allocate(self.device, size)

    def cuMemFreeHost(self, address):
        del self.pinned[address]

    def cuMemFree(self, address):
        del self.device[address]

    def cuMemsetD8Async(self, address, value, size, stream):
        return self.enqueue(stream, lambda: holds(self.device, address, size) and ctypes.memset(address, value, size))

    def cuMemcpyHtoDAsync(self, target, source, size, stream):
        if not (holds(self.device, target, size) and holds(self.pinned, source, size)):
            return INVALID_VALUE
        return self.enqueue(stream, lambda: ctypes.memmove(target, source, size))

    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        if not (holds(self.pinned, target, size) and holds(self.device, source, size)):
            return INVALID_VALUE
        return self.enqueue(stream, lambda: ctypes.memmove(target, source, size))

    def cuStreamBeginCapture(self, stream, mode):
        self._capture = []

    def cuStreamEndCapture(self, stream, graph):
        graph[0] = next(self._handles)
        self.graphs[graph[0]], self._capture = self._capture, None

    def cuGraphInstantiateWithFlags(self, executable, graph, flags):
        executable[0] = next(self._handles)
        self.graphs[executable[0]] = self.graphs[graph]

    def cuGraphDestroy(self, graph):
        del self.graphs[graph]

    cuGraphExecDestroy = cuGraphDestroy

    def cuGraphLaunch(self, executable, stream):
        return self.enqueue(stream, lambda: [work() for work in self.graphs[executable]])


def _allocate(blocks, size):
    block = mmap.mmap(-1, size)
    block[:] = b"\xff" * size  # NaN, as floats: fresh memory is not zeroed
    address = ctypes.addressof(ctypes.c_char.from_buffer(block))
    blocks[address] = block
    return address


def holds(blocks, address, size):
    return any(start <= address and address + size <= start + len(block) for start, block in blocks.items())
