"""A back end by name. Only the chosen one's library is imported."""

from pathlib import Path

from selfdrive_e2e.backends import Backend
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError


def create_backend(name: str, bundle: Bundle, cache_folder: Path | None = None, *, checked: bool = True) -> Backend:
    """The back end that `--backend` calls `name`, warmed up. `cache_folder` keeps TensorRT's engines.

    A library can compile a graph wrongly and say nothing, so it must first reproduce the bundle's reference.
    """
    backend = _start(name, bundle, cache_folder)
    if checked and bundle.reference is not None:
        agreement = bundle.reference.check(backend)
        if not agreement.passed:
            raise InputError(
                f"{bundle.path}: on the {name} back end, {agreement.worst_output} differs from "
                f"{bundle.manifest.reference_source}'s by {agreement.worst_share:.3g} times its tolerance. "
                "Use another back end or precision"
            )
        for array in backend.inputs.values():
            array.fill(0)
    return backend


def _start(name: str, bundle: Bundle, cache_folder: Path | None) -> Backend:
    match name:
        case "cpu":
            from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend

            return OnnxRuntimeBackend(bundle)
        case "openvino":
            from selfdrive_e2e.backends.open_vino import OpenVinoBackend

            return OpenVinoBackend(bundle)
        case "ort-cuda":
            from selfdrive_e2e.backends.onnx_runtime_gpu import OrtCudaBackend

            return OrtCudaBackend(bundle)
        case "ort-tensorrt":
            from selfdrive_e2e.backends.onnx_runtime_gpu import OrtTensorRtBackend

            return OrtTensorRtBackend(bundle, cache_folder)
        case "tensorrt":
            from selfdrive_e2e.backends.tensor_rt import TensorRtBackend

            return TensorRtBackend(bundle, cache_folder)
    raise InputError(f"there is no back end called {name!r}")
