"""The real onnxruntime-gpu, with a CUDA whose kernels do nothing, and no TensorRT. `test_bindings.py` starts this."""

import ctypes
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from onnx import helper

from selfdrive_e2e.backends import onnx_runtime_gpu as providers
from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.backends.onnx_runtime import BoundSession
from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.errors import InputError
from tests.bundles import build_bundle, build_graph
from tests.runtime.backends.stand_ins import driver

(RUNTIME,) = Path(os.environ["LD_LIBRARY_PATH"]).glob("libcudart.so.*")
GPU = driver.Driver()
CUDA_OPTIONS = providers.cuda_options(driver.STREAM)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return load_bundle(build_bundle(tmp_path_factory.mktemp("bundle") / "test.bundle"))


def test_a_run_is_one_cuda_graph_on_our_stream_between_our_copies(bundle):
    backend, runtime = create_backend("ort-cuda", bundle), ctypes.CDLL(RUNTIME)
    launches = ctypes.c_int.in_dll(runtime, "graph_launches")
    launches.value = 0
    GPU.calls.clear()
    backend.run()
    assert (launches.value, ctypes.c_void_p.in_dll(runtime, "graph_stream").value) == (1, driver.STREAM)
    assert GPU.calls == ["cuCtxSetCurrent", "cuMemcpyHtoDAsync", "cuMemcpyDtoHAsync", "cuStreamSynchronize"]
    assert backend.outputs.arrays["road_prob"].item() == pytest.approx(0.99)  # a constant, which needs no kernel


def test_cuda_has_a_kernel_for_every_node_of_the_shipped_graph():
    if (shipped := load_bundle()).manifest.precision == "int8":
        pytest.skip("the CUDA provider is not offered INT8 bundles")
    session = BoundSession(shipped, providers.CUDA_PROVIDER, CUDA_OPTIONS)._session
    assert session.get_providers()[0] == providers.CUDA_PROVIDER


def test_a_node_without_a_cuda_kernel_is_not_left_to_the_cpu(tmp_path):
    manifest, model = build_graph()
    model.graph.node[-1].output[0] = "sum"
    model.graph.node.append(helper.make_node("Hardmax", ["sum"], ["curvature"]))
    bundle = write_bundle(tmp_path / "test.bundle", manifest, model.SerializeToString())
    with pytest.raises(InputError, match="fallback to CPU EP has been explicitly disabled"):
        BoundSession(bundle, providers.CUDA_PROVIDER, CUDA_OPTIONS | {"enable_cuda_graph": "0"})


def test_an_option_that_cuda_does_not_know_would_have_been_noticed(bundle):
    with pytest.raises(InputError, match="use_tf33"):
        BoundSession(bundle, providers.CUDA_PROVIDER, CUDA_OPTIONS | {"use_tf33": "0"})


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_the_tensorrt_provider_knows_every_option(bundle, tmp_path, precision):
    """It reads them before it loads its library, which the public class would do first."""
    from onnxruntime.capi import _pybind_state as core

    def initialise(options):
        session = core.InferenceSession(core.SessionOptions(), bundle.model, False, False)
        session.initialize_session([providers.TENSORRT_PROVIDER], [options], set())

    options = providers.tensorrt_options(driver.STREAM, precision, str(tmp_path))
    initialise(options)
    with pytest.raises(RuntimeError, match="trt_unheard_of"):
        initialise(options | {"trt_unheard_of": "True"})


def test_a_missing_library_is_named(bundle, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", SimpleNamespace(__version__="11.4.0"))
    with pytest.raises(InputError, match=r"cannot load: libnvinfer\.so\.10.*this is 11\.4\.0.*pip install"):
        create_backend("ort-tensorrt", bundle, tmp_path)


def test_the_tensorrt_provider_gets_back_the_files_that_it_wrote(bundle, tmp_path, monkeypatch):
    """The CUDA provider plays its part."""
    found = []

    def session(bundle, provider, options):
        engine = tmp_path / options["trt_engine_cache_path"] / "graph.engine"
        found.append(engine.exists() and engine.read_bytes())
        engine.write_bytes(b"built")
        return BoundSession(bundle, providers.CUDA_PROVIDER, CUDA_OPTIONS)

    monkeypatch.setitem(sys.modules, "tensorrt", SimpleNamespace(__version__="10.3.0"))
    monkeypatch.setattr(providers, "_require_libraries", lambda *_: None)
    monkeypatch.setattr(providers, "BoundSession", session)
    for _ in range(2):
        create_backend("ort-tensorrt", bundle, tmp_path).run()
    assert found == [False, b"built", b"built"]
