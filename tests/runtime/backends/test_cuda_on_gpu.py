"""Our calls to CUDA against the real driver. They need a GPU and cuda-bindings, and no inference library."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from selfdrive_e2e.backends.cuda import Gpu, GpuBuffers
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.errors import InputError

driver = pytest.importorskip("cuda.bindings.driver")


@pytest.fixture
def gpu():
    try:
        return Gpu()
    except InputError as error:
        pytest.skip(str(error))


class Echo:
    """A back end whose inference is a copy on the GPU, from the start of the narrow picture to the features."""

    def __init__(self, gpu):
        self.gpu, self.buffers = gpu, GpuBuffers(gpu, load_bundle().manifest)
        self.received = self.buffers.outputs.arrays["features"].view(np.uint8)
        self.sent = self.buffers.inputs["narrow"].reshape(-1)[: self.received.size]

    def enqueue(self):
        self.buffers.enqueue(self._infer)

    def echoes(self, launch, seed):
        self.sent[:] = np.random.default_rng(seed).integers(0, 256, self.sent.size)
        self.gpu.make_current()
        launch()
        self.gpu.wait()
        return np.array_equal(self.received, self.sent)

    def _infer(self):
        target, source = (self.buffers.device_addresses[name] for name in ("features", "narrow"))
        (status,) = driver.cuMemcpyDtoDAsync(target, source, self.sent.size, self.gpu.stream_handle)
        assert status == driver.CUresult.CUDA_SUCCESS


def is_known_to_the_driver(address):
    status, _ = driver.cuPointerGetAttribute(driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_MEMORY_TYPE, address)
    return status == driver.CUresult.CUDA_SUCCESS


def test_buffers_are_pinned_aligned_and_zero(gpu):
    buffers = GpuBuffers(gpu, load_bundle().manifest)
    buffers.outputs.arrays["features"].fill(1)
    buffers.enqueue(lambda: None)
    gpu.wait()
    arrays = [*buffers.inputs.values(), *buffers.outputs.arrays.values()]
    assert all(is_known_to_the_driver(array.ctypes.data) and not array.any() for array in arrays)
    assert not any(address % 256 for address in buffers.device_addresses.values())


def test_a_captured_run_reads_each_new_input_on_any_thread(gpu):
    echo = Echo(gpu)
    assert echo.echoes(echo.enqueue, 0)
    launch = gpu.capture(echo.enqueue)
    assert all(echo.echoes(launch, seed) for seed in range(1, 100))
    with ThreadPoolExecutor(1) as other:
        assert other.submit(echo.echoes, launch, 100).result()


def test_a_failed_capture_is_named_and_leaves_the_stream_usable(gpu):
    echo = Echo(gpu)
    with pytest.raises(InputError, match="CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED"):
        gpu.capture(gpu.wait)
    assert echo.echoes(gpu.capture(echo.enqueue), 0)


def test_too_large_an_allocation_is_named_and_does_no_harm(gpu):
    with pytest.raises(InputError, match="cuMemAlloc failed: CUDA_ERROR_OUT_OF_MEMORY"):
        gpu.allocate(1 << 42)
    echo = Echo(gpu)
    assert echo.echoes(echo.enqueue, 0)


def test_memory_lasts_as_long_as_its_owner_on_whichever_thread_that_ends(gpu):
    owners = [Gpu()]
    owners.append(owners[0].pinned(1 << 20)[8:])
    addresses = owners[0].allocate(1 << 20), owners[1].ctypes.data
    gc.collect()
    assert all(map(is_known_to_the_driver, addresses))
    with ThreadPoolExecutor(1) as other:
        other.submit(owners.clear).result()
    assert not any(map(is_known_to_the_driver, addresses))
