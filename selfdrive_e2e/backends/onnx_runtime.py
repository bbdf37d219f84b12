"""ONNX Runtime on one CPU thread."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import onnxruntime

from selfdrive_e2e.backends import OutputBlock
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import TensorSpec

_WARM_UP_RUNS = 2  # the first run traces the memory plan, and the second allocates it
_DTYPES = {"tensor(uint8)": "uint8", "tensor(float)": "float32"}


class OnnxRuntimeBackend:
    """Inputs and outputs are bound once, so a run converts and copies nothing."""

    def __init__(self, bundle: Bundle) -> None:
        manifest = bundle.manifest
        self._path = bundle.path
        self._session = _open_session(bundle)
        self._require_match("input", manifest.inputs, self._session.get_inputs())
        self._require_match("output", manifest.outputs, self._session.get_outputs())

        self.inputs = {name: np.zeros(spec.shape[1:], spec.dtype) for name, spec in manifest.inputs.items()}
        self.outputs = OutputBlock(manifest.outputs)
        self._binding = self._session.io_binding()
        for name, array in self.inputs.items():
            self._binding.bind_input(name, "cpu", 0, array.dtype, (1, *array.shape), array.ctypes.data)
        for name, array in self.outputs.arrays.items():
            self._binding.bind_output(name, "cpu", 0, array.dtype, (1, *array.shape), array.ctypes.data)
        for _ in range(_WARM_UP_RUNS):
            self.run()

    def run(self) -> None:
        try:
            self._session.run_with_iobinding(self._binding)
        except Exception as error:  # ONNX Runtime's errors share no narrower base class
            raise InputError(f"{self._path}: the graph failed to run: {error}") from error

    def _require_match(self, kind: str, specs: Mapping[str, TensorSpec], arguments: Iterable[Any]) -> None:
        """Raw pointers are bound, so the manifest must describe the graph exactly."""
        promised = {name: (spec.dtype, list(spec.shape)) for name, spec in specs.items()}
        found = {argument.name: (_DTYPES.get(argument.type, argument.type), argument.shape) for argument in arguments}
        for name in sorted(promised.keys() | found.keys()):
            if promised.get(name) != found.get(name):
                raise InputError(
                    f"{self._path}: {kind} {name!r} is {promised.get(name, 'absent')} in the manifest "
                    f"but {found.get(name, 'absent')} in the graph"
                )


def _open_session(bundle: Bundle) -> onnxruntime.InferenceSession:
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = 4  # failures arrive as exceptions; do not print them twice
    options.add_session_config_entry("session.load_model_format", "ONNX")  # the only format that `load_bundle` vets
    try:
        return onnxruntime.InferenceSession(bundle.model, options, ["CPUExecutionProvider"], enable_fallback=False)
    except Exception as error:
        raise InputError(f"{bundle.path}: ONNX Runtime cannot load the graph: {error}") from error
