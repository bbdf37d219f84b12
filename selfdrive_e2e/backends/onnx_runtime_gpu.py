"""ONNX Runtime's CUDA and TensorRT providers. Each takes the whole graph, or the back end does not open."""

import contextlib
import ctypes
import io
import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path

import onnxruntime

from selfdrive_e2e.backends import WARM_UP_RUNS, install_advice, one_line
from selfdrive_e2e.backends.cuda import Gpu, GpuBuffers
from selfdrive_e2e.backends.engine_cache import load_or_build
from selfdrive_e2e.backends.onnx_runtime import TENSORRT_PROVIDER, BoundSession
from selfdrive_e2e.backends.tensor_rt import import_tensorrt
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError

CUDA_PROVIDER = "CUDAExecutionProvider"

_LIBRARIES = {CUDA_PROVIDER: "cuda", TENSORRT_PROVIDER: "tensorrt"}


def cuda_options(stream_handle: int) -> dict[str, str]:
    return {
        "user_compute_stream": str(stream_handle),  # the one that carries our copies, which orders them
        "enable_cuda_graph": "1",
        "use_tf32": "0",  # on by default, it cuts FP32 products to 10 bits
    }


def tensorrt_options(stream_handle: int, precision: str, engine_folder: str) -> dict[str, str]:
    return {
        "user_compute_stream": str(stream_handle),
        "trt_cuda_graph_enable": "True",
        "trt_fp16_enable": str(precision == "fp16"),
        "trt_layer_norm_fp32_fallback": str(precision == "fp16"),
        "trt_int8_enable": str(precision == "int8"),  # the scales are in the graph, so there is no calibration table
        "trt_engine_cache_enable": "True",
        "trt_engine_cache_path": engine_folder,
    }


class _ProviderBackend:
    def __init__(self, bundle: Bundle) -> None:
        self._gpu = Gpu()
        self._buffers = GpuBuffers(self._gpu, bundle.manifest)
        self.inputs, self.outputs = self._buffers.inputs, self._buffers.outputs

    def run(self) -> None:
        self._gpu.make_current()
        self._buffers.enqueue(self._session.run)
        self._gpu.wait()

    def __del__(self) -> None:
        vars(self).pop("_session", None)  # before the stream and the memory that it uses

    def _start(self, bundle: Bundle, provider: str, options: Mapping[str, str]) -> None:
        self._session = BoundSession(bundle, provider, options)
        self._session.bind("cuda", self._buffers.device_addresses)
        for _ in range(WARM_UP_RUNS):  # the first also captures the CUDA graph
            self.run()


class OrtCudaBackend(_ProviderBackend):
    """cuDNN and cuBLAS kernels, replayed as a CUDA graph. There is no engine to build."""

    def __init__(self, bundle: Bundle) -> None:
        _require_provider(CUDA_PROVIDER)
        if bundle.manifest.precision == "int8":  # it would round to INT8 and back, and still compute in floats
            raise InputError(f"{bundle.path}: the CUDA provider has no INT8 kernels; use TensorRT, or an FP16 bundle")
        super().__init__(bundle)
        _require_libraries(CUDA_PROVIDER, install_advice.for_providers())
        self._start(bundle, CUDA_PROVIDER, cuda_options(self._gpu.stream_handle))


class OrtTensorRtBackend(_ProviderBackend):
    """The provider's own cache is neither atomic nor checked, so it sees only a scratch copy of our entry."""

    def __init__(self, bundle: Bundle, cache_folder: Path | None = None) -> None:
        _require_provider(TENSORRT_PROVIDER)
        os.environ.setdefault("NVIDIA_TF32_OVERRIDE", "0")  # this provider has no option for it
        version = import_tensorrt().__version__
        super().__init__(bundle)
        _require_libraries(
            TENSORRT_PROVIDER,
            f"It needs cuDNN, and the major version of TensorRT that it was built for (this is {version}). "
            f"--backend tensorrt needs neither. {install_advice.for_providers(tensorrt=True)}",
        )
        key = {
            "model": bundle.manifest.sha256,
            "precision": bundle.manifest.precision,
            "gpu": self._gpu.identity,
            "tensorrt": version,
            "onnxruntime": onnxruntime.__version__,
            "graph": "as exported",
            "tf32": os.environ["NVIDIA_TF32_OVERRIDE"],
        }
        load_or_build(cache_folder, key, lambda: self._build(bundle), lambda files: self._load(bundle, files))

    def _build(self, bundle: Bundle) -> bytes:
        """The files that the provider writes, zipped."""
        files = io.BytesIO()
        with tempfile.TemporaryDirectory(prefix="sde2e-engine") as folder, zipfile.ZipFile(files, "w") as archive:
            self._start_in(bundle, folder)
            for path in sorted(Path(folder).iterdir()):
                archive.write(path, path.name)
        return files.getvalue()

    def _load(self, bundle: Bundle, files: bytes) -> None:
        with (
            tempfile.TemporaryDirectory(prefix="sde2e-engine") as folder,
            zipfile.ZipFile(io.BytesIO(files)) as archive,
        ):
            archive.extractall(folder)
            self._start_in(bundle, folder)

    def _start_in(self, bundle: Bundle, folder: str) -> None:
        options = tensorrt_options(self._gpu.stream_handle, bundle.manifest.precision, folder)
        self._start(bundle, TENSORRT_PROVIDER, options)


def _require_provider(provider: str) -> None:
    if provider not in onnxruntime.get_available_providers():
        problem = f"this ONNX Runtime has no {provider}"
    elif tuple(map(int, onnxruntime.__version__.split(".")[:2])) < install_advice.OLDEST_PROVIDERS:
        problem = f"onnxruntime-gpu {onnxruntime.__version__} is too old"
    else:
        return
    raise InputError(f"{problem}. {install_advice.for_providers(tensorrt=provider == TENSORRT_PROVIDER)}")


def _require_libraries(provider: str, remedy: str) -> None:
    """ONNX Runtime lists a provider whose libraries are missing, and names the missing one only in its log."""
    with contextlib.redirect_stdout(io.StringIO()):
        onnxruntime.preload_dlls()  # it finds the CUDA and cuDNN that pip installed
    for name in dict.fromkeys((_LIBRARIES[CUDA_PROVIDER], _LIBRARIES[provider])):  # TensorRT's allocates through CUDA's
        library = Path(onnxruntime.__file__).parent / "capi" / f"libonnxruntime_providers_{name}.so"
        try:
            ctypes.CDLL(str(library))
        except OSError as error:
            # The loader looks for libraries before symbols, and this symbol is ONNX Runtime's to supply.
            if library.exists() and "Provider_GetHost" not in str(error):
                raise InputError(f"ONNX Runtime's {provider} cannot load: {one_line(error)}. {remedy}") from error
