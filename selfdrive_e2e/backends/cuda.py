"""The GPU, through CUDA's driver API: one stream, pinned buffers and graph capture.

The driver API needs only the NVIDIA driver, whichever CUDA runtime TensorRT or ONNX Runtime was built with.
"""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.backends import OutputBlock, install_advice, lay_out, one_line
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import Manifest

_ALIGN_BYTES = 256  # what TensorRT asks of a tensor's address
_MAX_NAME_BYTES = 256


class Gpu:
    """The first GPU that `CUDA_VISIBLE_DEVICES` leaves, in the primary context, which the libraries use too."""

    def __init__(self) -> None:
        try:
            from cuda.bindings import driver
        except ImportError as error:
            raise InputError(
                f"a GPU back end needs cuda-bindings ({one_line(error)}). {install_advice.for_bindings()}"
            ) from error
        self._driver: Any = driver
        try:
            self._call("cuInit", 0)
        except (RuntimeError, OSError, InputError) as error:
            raise InputError(
                f"no NVIDIA GPU can be used ({one_line(error)}). Install NVIDIA's driver, or JetPack on a Jetson"
            ) from error
        device = self._call("cuDeviceGet", 0)
        attributes = driver.CUdevice_attribute
        major, minor, processors = (
            self._call("cuDeviceGetAttribute", attribute, device)
            for attribute in (
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
                attributes.CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT,
            )
        )
        name = self._call("cuDeviceGetName", _MAX_NAME_BYTES, device).partition(b"\0")[0].decode(errors="replace")
        version = self._call("cuDriverGetVersion")
        # Every Jetson Orin has the same name and capability; the count of processors tells them apart.
        self.identity = f"{name}, sm_{major}{minor}, {processors} SMs, CUDA {version // 1000}.{version % 1000 // 10}"

        self._context = self._call("cuDevicePrimaryCtxRetain", device)
        self.make_current()
        self._stream = self._call("cuStreamCreate", int(driver.CUstream_flags.CU_STREAM_NON_BLOCKING))
        self._release_with(self, "cuStreamDestroy", self._stream)
        self.stream_handle = int(self._stream)

    def make_current(self) -> None:
        """A context is current for one thread, and a back end may be run from another than the one that made it."""
        self._call("cuCtxSetCurrent", self._context)

    def pinned(self, size: int) -> NDArray[np.uint8]:
        """Zeroed host memory that the GPU copies by itself. It is freed when its last view is."""
        address = int(self._call("cuMemHostAlloc", size, 0))
        memory = (ctypes.c_uint8 * size).from_address(address)
        self._release_with(memory, "cuMemFreeHost", address)
        array = np.ctypeslib.as_array(memory)
        array.fill(0)
        return array

    def allocate(self, size: int) -> int:
        """The address of zeroed device memory, which lasts as long as this object."""
        address = int(self._call("cuMemAlloc", size))
        self._release_with(self, "cuMemFree", address)
        self._call("cuMemsetD8Async", address, 0, size, self._stream)
        self.wait()
        return address

    def upload(self, source: NDArray[np.uint8], address: int) -> None:
        self._call("cuMemcpyHtoDAsync", address, source.ctypes.data, source.nbytes, self._stream)

    def download(self, address: int, target: NDArray[np.uint8]) -> None:
        self._call("cuMemcpyDtoHAsync", target.ctypes.data, address, target.nbytes, self._stream)

    def wait(self) -> None:
        """Until the stream is empty. A kernel that failed is reported here."""
        self._call("cuStreamSynchronize", self._stream)

    def capture(self, enqueue: Callable[[], None]) -> Callable[[], None]:
        """Record what `enqueue` puts on the stream as a CUDA graph. The result enqueues it all with one call."""
        mode = self._driver.CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_THREAD_LOCAL
        self._call("cuStreamBeginCapture", self._stream, mode)
        try:
            enqueue()
        except BaseException:
            self._driver.cuStreamEndCapture(self._stream)  # or the stream would stay unusable
            raise
        graph = self._call("cuStreamEndCapture", self._stream)
        try:
            executable = self._call("cuGraphInstantiate", graph, 0)
        finally:
            self._driver.cuGraphDestroy(graph)
        self._release_with(self, "cuGraphExecDestroy", executable)
        return lambda: self._call("cuGraphLaunch", executable, self._stream)

    def _call(self, name: str, *arguments: object) -> Any:
        """The bindings raise nothing: they return a status, and then the result, if there is one."""
        status, *results = getattr(self._driver, name)(*arguments)
        if status != self._driver.CUresult.CUDA_SUCCESS:
            raise InputError(f"{name} failed: {status.name}")
        return results[0] if results else None

    def _release_with(self, owner: object, name: str, handle: object) -> None:
        # Not at exit, when the owner may still be in use, and the driver frees everything anyway.
        weakref.finalize(owner, getattr(self._driver, name), handle).atexit = False


class GpuBuffers:
    """A back end's inputs and outputs in pinned memory, each block mirrored on the GPU: one copy up, one down."""

    def __init__(self, gpu: Gpu, manifest: Manifest) -> None:
        self._gpu = gpu
        input_spans, input_bytes = lay_out(manifest.inputs, _ALIGN_BYTES)
        output_spans, output_bytes = lay_out(manifest.outputs, _ALIGN_BYTES)
        self._host_inputs, self._host_outputs = gpu.pinned(input_bytes), gpu.pinned(output_bytes)
        self._device_inputs, self._device_outputs = gpu.allocate(input_bytes), gpu.allocate(output_bytes)
        self.inputs: dict[str, NDArray[Any]] = {
            name: self._host_inputs[input_spans[name]].view(spec.dtype).reshape(spec.shape[1:])
            for name, spec in manifest.inputs.items()
        }
        self.outputs = OutputBlock(manifest.outputs, lambda _: self._host_outputs, _ALIGN_BYTES)
        self.device_addresses = {
            name: base + span.start
            for base, spans in ((self._device_inputs, input_spans), (self._device_outputs, output_spans))
            for name, span in spans.items()
        }

    def enqueue(self, infer: Callable[[], None]) -> None:
        """Put a whole run on the stream, given what enqueues the inference. `Gpu.wait` completes it."""
        self._gpu.upload(self._host_inputs, self._device_inputs)
        infer()
        self._gpu.download(self._device_outputs, self._host_outputs)
