import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest

from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.backends.onnx_runtime import BoundSession
from selfdrive_e2e.backends.open_vino import import_openvino
from selfdrive_e2e.bundle import Bundle, TensorSpec, load_bundle
from selfdrive_e2e.cli.backend_options import BACKENDS
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.reference import Reference, Sample


@pytest.fixture(scope="module")
def bundle(make_bundle):
    return load_bundle(make_bundle(echo=True, curvature_per_level=1e-3))


@pytest.fixture
def with_openvino():
    try:
        import_openvino()
    except InputError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("name", BACKENDS[1:])
def test_a_missing_back_end_is_an_error_with_its_install_command(name, bundle, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    monkeypatch.setitem(sys.modules, "openvino", None)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])
    with pytest.raises(InputError, match=r"(cannot be imported|has no \w+Provider).*pip install"):
        create_backend(name, bundle)


@pytest.mark.parametrize(
    ("version", "message"), [("8.6.1", "8.6.1 is not supported"), ("12.0", "only 10 and 11"), ("10.3", "cuda-bindings")]
)
def test_tensorrt_needs_a_known_version_and_cudas_bindings(version, message, bundle, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", SimpleNamespace(__version__=version))
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    with pytest.raises(InputError, match=f"{message}.*pip install"):
        create_backend("tensorrt", bundle)


@pytest.mark.parametrize(("version", "message"), [("1.22.0", "1.22.0 is too old"), ("1.23.0", "needs cuda-bindings")])
def test_the_providers_need_a_later_onnx_runtime_than_the_cpu_does(version, message, bundle, monkeypatch):
    monkeypatch.setattr(onnxruntime, "__version__", version)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    with pytest.raises(InputError, match=f"{message}.*pip install"):
        create_backend("ort-cuda", bundle)


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_onnx_runtime_may_not_put_the_cpu_in_the_place_of_a_provider(bundle):
    if "CUDAExecutionProvider" in onnxruntime.get_available_providers():
        pytest.skip("this needs an ONNX Runtime without the CUDA provider")
    with pytest.raises(InputError):
        BoundSession(bundle, "CUDAExecutionProvider", {})


def test_a_back_end_that_does_not_reproduce_the_reference_is_refused(make_bundle):
    right, wrong = (load_bundle(make_bundle(curvature=curvature)) for curvature in (0.0, 1e-3))
    backend = create_backend("cpu", right)
    backend.inputs["speed_mps"][0] = 20
    sample = Sample(backend.inputs, backend.outputs.arrays, dict.fromkeys(backend.outputs.arrays, 1e-4))
    reference = Reference.from_samples(right.manifest, [sample])
    assert create_backend("cpu", replace(right, reference=reference)).inputs["speed_mps"] == 0
    with pytest.raises(InputError, match="curvature differs from PyTorch's by 10 times"):
        create_backend("cpu", replace(wrong, reference=reference))


def test_openvino_reads_and_writes_our_buffers_in_full_precision(with_openvino, bundle):
    ours, cpu, rng = create_backend("openvino", bundle), create_backend("cpu", bundle), np.random.default_rng(0)
    for _ in range(2):
        for name, array in ours.inputs.items():
            array[...] = cpu.inputs[name][...] = rng.uniform(0, 255, array.shape)
        ours.run()
        cpu.run()
        for name, expected in cpu.outputs.arrays.items():
            np.testing.assert_allclose(ours.outputs.arrays[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)
    assert ours._request.get_compiled_model().get_property("INFERENCE_PRECISION_HINT").get_type_name() == "f32"


def test_openvino_refuses_a_manifest_that_misdescribes_the_graph(with_openvino, bundle):
    outputs = bundle.manifest.outputs | {"echo_narrow": TensorSpec(shape=(1, 2))}
    with pytest.raises(InputError, match="'echo_narrow' is"):
        create_backend("openvino", Bundle(bundle.manifest.model_copy(update={"outputs": outputs}), bundle.model, "b"))


def test_openvinos_telemetry_is_never_imported(with_openvino, tmp_path):
    (tmp_path / "openvino_telemetry.py").write_text("raise SystemExit('telemetry was imported')")
    code = "from selfdrive_e2e.backends.open_vino import import_openvino; import_openvino().Core()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path)}
    result = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["openvino_telemetry.py"]
