"""OpenVINO on one CPU thread."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from selfdrive_e2e.backends import WARM_UP_RUNS, OutputBlock, Signature, one_line, require_interface
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError

ONE_THREAD = {"INFERENCE_NUM_THREADS": 1, "NUM_STREAMS": 1, "ENABLE_CPU_PINNING": False}  # the daemon picks its core
AS_EXPORTED = {"INFERENCE_PRECISION_HINT": "f32"}  # left alone, it takes bf16 or f16 wherever the CPU has them

_DTYPES = {"u8": "uint8", "f32": "float32"}


def import_openvino() -> Any:
    """Importing OpenVINO reports to Google Analytics, unless its telemetry package cannot be imported."""
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    try:
        import openvino
    except (ImportError, OSError) as error:
        raise InputError(
            f'OpenVINO cannot be imported ({one_line(error)}). In the source folder, run: pip install ".[openvino]"'
        ) from error
    return openvino


def compile_graph(bundle: Bundle, settings: Mapping[str, object]) -> Any:
    openvino = import_openvino()
    try:
        core = openvino.Core()
        return core.compile_model(core.read_model(bundle.model), "CPU", dict(settings))
    except Exception as error:  # its front ends' errors share no narrower base class
        cause = one_line(str(error).strip().rpartition("\n")[2])  # the lines before it are a stack
        raise InputError(
            f"{bundle.path}: OpenVINO cannot compile the graph: {cause} If the bundle is old, export it again"
        ) from error


class OpenVinoBackend:
    """Inputs and outputs are bound once, and the graph keeps the bundle's precision."""

    def __init__(self, bundle: Bundle) -> None:
        manifest, self._path = bundle.manifest, bundle.path
        model = compile_graph(bundle, ONE_THREAD | AS_EXPORTED)
        require_interface(
            bundle, _signature(model.inputs, manifest.inputs), _signature(model.outputs, manifest.outputs)
        )
        self.inputs = {name: np.zeros(spec.shape[1:], spec.dtype) for name, spec in manifest.inputs.items()}
        self.outputs = OutputBlock(manifest.outputs)
        self._request = model.create_infer_request()
        openvino = import_openvino()
        for name, array in (self.inputs | self.outputs.arrays).items():
            self._request.set_tensor(name, openvino.Tensor(array[None], shared_memory=True))
        for _ in range(WARM_UP_RUNS):
            self.run()

    def run(self) -> None:
        try:
            self._request.infer(share_outputs=True)  # on the calling thread, so with its priority and core
        except RuntimeError as error:
            raise InputError(f"{self._path}: the graph failed to run: {one_line(error)}") from error


def _signature(ports: Iterable[Any], expected: Iterable[str]) -> Signature:
    """A port also answers to the names of the nodes that were merged into it."""
    signature = {}
    for port in ports:
        kind = port.element_type.get_type_name()
        shape = [size.get_length() if size.is_static else None for size in port.partial_shape]
        signature[min(port.names.intersection(expected) or port.names)] = (_DTYPES.get(kind, kind), shape)
    return signature
