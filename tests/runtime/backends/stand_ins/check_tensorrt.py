"""The TensorRT back end, through the real bindings, on the stand-in GPU. `test_bindings.py` starts this file."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorrt_bindings as trt

from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.bundle import Bundle, TensorSpec, load_bundle
from selfdrive_e2e.errors import InputError
from tests.bundles import build_bundle
from tests.runtime.backends.stand_ins import driver, engine

GPU = engine.state.driver = driver.Driver()
REAL_BUILDER = trt.Builder


class Module:
    """`tensorrt`, which is `from tensorrt_bindings import *`, with three classes replaced."""

    Builder, OnnxParser, Runtime = engine.Builder, engine.OnnxParser, engine.Runtime

    def __getattr__(self, name):
        return getattr(trt, name)


MODULE = sys.modules["tensorrt"] = Module()


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return load_bundle(build_bundle(tmp_path_factory.mktemp("bundle") / "echo.bundle", echo=True))


@pytest.fixture
def start(bundle, tmp_path):
    engine.state.builds, engine.state.refuse, GPU.failures = 0, None, {}
    return lambda chosen=bundle: create_backend("tensorrt", chosen, tmp_path)


def test_it_gives_the_outputs_of_the_cpu_from_any_thread(start, bundle):
    ours, cpu, rng = start(), create_backend("cpu", bundle), np.random.default_rng(0)
    for run in (ours.run, lambda: ThreadPoolExecutor(1).submit(ours.run).result()):
        for name, array in ours.inputs.items():
            array[...] = cpu.inputs[name][...] = rng.integers(0, 256, array.shape)
        run()
        cpu.run()
        np.testing.assert_equal(ours.outputs.copy(), cpu.outputs.copy())
    assert np.isfinite(ours.outputs._memory).all()  # or the padding would cost every step the slow search


def test_it_is_warm_and_a_run_is_one_graph_launch(start):
    GPU.calls.clear()
    backend = start()
    assert "cuGraphLaunch" in GPU.calls
    GPU.calls.clear()
    backend.run()
    assert GPU.calls == ["cuCtxSetCurrent", "cuGraphLaunch", "cuStreamSynchronize"]


def test_an_engine_is_built_once_for_each_model_gpu_and_version(start, tmp_path, monkeypatch):
    start(), start()
    assert engine.state.builds == 1
    start(load_bundle(build_bundle(tmp_path / "other.bundle")))
    for owner, name, value in (GPU, "name", b"Thor"), (GPU, "processors", 16), (trt, "__version__", "10.99"):
        monkeypatch.setattr(owner, name, value)
        start()
    assert engine.state.builds == 5


def test_an_engine_that_tensorrt_rejects_is_built_again(start, caplog):
    start()
    engine.state.refuse = "load"
    start().run()
    assert engine.state.builds == 2
    assert "could not load the engine: no load today" in caplog.text


@pytest.mark.parametrize(
    ("step", "message"),
    [("parse", "unsupported input type of UINT8"), ("build", "no build today"), ("capture", "could not run")],
)
def test_a_failure_gives_tensorrts_reason_and_keeps_nothing(start, tmp_path, step, message):
    engine.state.refuse = step
    with pytest.raises(InputError, match=message):
        start()
    assert not GPU.capturing
    assert list(tmp_path.iterdir()) == []


def test_a_library_that_does_not_start_is_an_input_error(start, monkeypatch):
    monkeypatch.setattr(MODULE, "Builder", REAL_BUILDER)
    with pytest.raises(InputError, match="could not start on this GPU"):
        start()


def test_a_manifest_that_misdescribes_the_engine_is_refused(start, bundle):
    outputs = bundle.manifest.outputs | {"echo_narrow": TensorSpec(shape=(1, 2))}
    with pytest.raises(InputError, match="'echo_narrow' is"):
        start(Bundle(bundle.manifest.model_copy(update={"outputs": outputs}), bundle.model, bundle.path))


def test_cuda_errors_are_named(start):
    backend = start()
    GPU.failures = {"cuStreamSynchronize": driver.LAUNCH_FAILED, "cuInit": driver.NO_DEVICE}
    with pytest.raises(InputError, match="CUDA_ERROR_LAUNCH_FAILED"):
        backend.run()
    with pytest.raises(InputError, match=r"no NVIDIA GPU.*CUDA_ERROR_NO_DEVICE"):
        start()
    GPU.failures = {}
    backend.run()


def test_memory_is_freed_but_not_under_a_live_view(start):
    gc.collect()
    before = [len(blocks) for blocks in (GPU.pinned, GPU.device, GPU.graphs)]
    view = start().inputs["speed_mps"]
    gc.collect()
    assert driver.holds(GPU.pinned, view.ctypes.data, view.nbytes)
    del view
    assert [len(blocks) for blocks in (GPU.pinned, GPU.device, GPU.graphs)] == before
