"""The GPU back ends on a real GPU. Run this file on a target before trusting it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest

from selfdrive_e2e.backends.cuda import Gpu
from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.backends.onnx_runtime_gpu import CUDA_PROVIDER, TENSORRT_PROVIDER
from selfdrive_e2e.backends.tensor_rt import import_tensorrt
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.errors import InputError

PROVIDERS = {"tensorrt": None, "ort-cuda": CUDA_PROVIDER, "ort-tensorrt": TENSORRT_PROVIDER}


@pytest.fixture(scope="module", params=PROVIDERS)
def opened(request, tmp_path_factory):
    """Skips for what is not installed. What is installed has to work."""
    name = request.param
    try:
        Gpu()
        if name.endswith("tensorrt"):
            import_tensorrt()
    except InputError as error:
        pytest.skip(str(error))
    if PROVIDERS[name] not in (None, *onnxruntime.get_available_providers()):
        pytest.skip(f"this ONNX Runtime has no {PROVIDERS[name]}")
    bundle, cache = load_bundle(), tmp_path_factory.mktemp("engines")
    if (name, bundle.manifest.precision) == ("ort-cuda", "int8"):
        pytest.skip("the CUDA provider is not offered INT8 bundles")
    return name, bundle, cache, create_backend(name, bundle, cache)


def test_it_agrees_with_pytorch(opened):
    _, bundle, _, backend = opened
    agreement = bundle.reference.check(backend)
    assert agreement.passed, agreement


def test_the_replayed_graph_reads_each_new_input(opened):
    *_, backend = opened
    results = []
    for seed in (0, 1, 0):
        rng = np.random.default_rng(seed)
        for array in backend.inputs.values():
            array[...] = rng.integers(0, 256 if array.dtype == np.uint8 else 2, array.shape)
        backend.run()
        results.append(backend.outputs.copy()["features"])
    assert np.abs(results[2] - results[0]).max() < 0.01 * np.abs(results[1] - results[0]).max()


def test_it_can_be_run_from_another_thread(opened):
    _, bundle, _, backend = opened
    with ThreadPoolExecutor(1) as other:
        assert other.submit(bundle.reference.check, backend).result().passed
    assert bundle.reference.check(backend).passed


def test_a_second_start_builds_nothing_and_still_agrees(opened, caplog):
    name, bundle, cache, _ = opened
    assert bundle.reference.check(create_backend(name, bundle, cache)).passed
    assert "building" not in caplog.text
