"""ONNX Runtime on one CPU thread, and the session that its GPU providers share."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import onnxruntime

from selfdrive_e2e.backends import WARM_UP_RUNS, OutputBlock, Signature, one_line, require_interface
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError

CPU_PROVIDER, TENSORRT_PROVIDER = "CPUExecutionProvider", "TensorrtExecutionProvider"

_DTYPES = {"tensor(uint8)": "uint8", "tensor(float)": "float32"}


class OnnxRuntimeBackend:
    """Inputs and outputs are bound once, so a run converts and copies nothing."""

    def __init__(self, bundle: Bundle) -> None:
        self._manifest = bundle.manifest
        self._bind(BoundSession(bundle, CPU_PROVIDER, {}))
        for _ in range(WARM_UP_RUNS):
            self.run()

    def run(self) -> None:
        self._session.run()

    def sibling(self) -> Self:
        """One that shares the weights and has buffers of its own, so that another thread may run it meanwhile."""
        other = copy.copy(self)
        other._bind(copy.copy(self._session))
        return other

    def _bind(self, session: "BoundSession") -> None:
        self._session = session
        self.inputs = {name: np.zeros(spec.shape[1:], spec.dtype) for name, spec in self._manifest.inputs.items()}
        self.outputs = OutputBlock(self._manifest.outputs)
        session.bind("cpu", {name: array.ctypes.data for name, array in (self.inputs | self.outputs.arrays).items()})


class BoundSession:
    """A bundle's graph on exactly one provider, reading and writing fixed addresses."""

    def __init__(self, bundle: Bundle, provider: str, provider_options: Mapping[str, str]) -> None:
        self._path, self._manifest = bundle.path, bundle.manifest
        self._session = _open_session(bundle, provider, provider_options)
        require_interface(bundle, _signature(self._session.get_inputs()), _signature(self._session.get_outputs()))

    def bind(self, device: str, addresses: Mapping[str, int]) -> None:
        """The caller keeps that memory alive."""
        self._binding = self._session.io_binding()
        for name, spec in self._manifest.inputs.items():
            self._binding.bind_input(name, device, 0, np.dtype(spec.dtype), spec.shape, addresses[name])
        for name, spec in self._manifest.outputs.items():
            self._binding.bind_output(name, device, 0, np.dtype(spec.dtype), spec.shape, addresses[name])

    def run(self) -> None:
        try:
            self._session.run_with_iobinding(self._binding)
        except Exception as error:  # ONNX Runtime's errors share no narrower base class
            raise InputError(f"{self._path}: the graph failed to run: {one_line(error)}") from error


def _signature(arguments: Iterable[Any]) -> Signature:
    return {argument.name: (_DTYPES.get(argument.type, argument.type), argument.shape) for argument in arguments}


def session_options(provider: str) -> onnxruntime.SessionOptions:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = 4  # failures arrive as exceptions; do not print them twice
    options.add_session_config_entry("session.load_model_format", "ONNX")  # the only format that `load_bundle` vets
    if provider == TENSORRT_PROVIDER:  # even the basic rewrites turn float biases into INT32, which TensorRT refuses
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return options


def _open_session(bundle: Bundle, provider: str, provider_options: Mapping[str, str]) -> onnxruntime.InferenceSession:
    """ONNX Runtime has three ways to end up on the CPU unasked, and each is shut here."""
    onnxruntime.disable_telemetry_events()
    options = session_options(provider)
    if provider != CPU_PROVIDER:
        options.add_session_config_entry("session.disable_cpu_ep_fallback", "1")  # node by node
    try:
        session = onnxruntime.InferenceSession(
            bundle.model,
            options,
            [(provider, dict(provider_options))],
            enable_fallback=False,  # after an error
        )
    except Exception as error:
        raise InputError(f"{bundle.path}: ONNX Runtime cannot load the graph: {one_line(error)}") from error
    if provider not in session.get_providers():  # a provider that fails to start is only logged
        raise InputError(f"ONNX Runtime's {provider} did not start")
    return session
