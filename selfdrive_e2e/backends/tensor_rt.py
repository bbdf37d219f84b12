"""TensorRT 10 and 11, called directly. A whole run, with both copies, is one CUDA graph."""

import functools
import logging
from collections import deque
from pathlib import Path
from typing import Any

from selfdrive_e2e.backends import WARM_UP_RUNS, Signature, install_advice, one_line, require_interface
from selfdrive_e2e.backends.cuda import Gpu, GpuBuffers
from selfdrive_e2e.backends.engine_cache import load_or_build
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError

SUPPORTED_MAJORS = ("10", "11")

_DTYPES = {"UINT8": "uint8", "FLOAT": "float32"}

_log = logging.getLogger(__name__)
_errors: deque[str] = deque(maxlen=3)  # a call that fails returns None or False, and tells only its logger why


def import_tensorrt() -> Any:
    """This also loads the libraries that pip installed, where ONNX Runtime's provider can then find them."""
    try:
        import tensorrt
    except (ImportError, OSError) as error:
        raise InputError(f"TensorRT cannot be imported ({one_line(error)}). {install_advice.for_tensorrt()}") from error
    if tensorrt.__version__.partition(".")[0] not in SUPPORTED_MAJORS:
        raise InputError(
            f"TensorRT {tensorrt.__version__} is not supported, only {' and '.join(SUPPORTED_MAJORS)}. "
            f"{install_advice.for_tensorrt()}"
        )
    return tensorrt


class TensorRtBackend:
    """The engine is strongly typed: it computes in the bundle's precision, not in one that TensorRT prefers."""

    def __init__(self, bundle: Bundle, cache_folder: Path | None = None) -> None:
        self._trt, self._gpu = import_tensorrt(), Gpu()
        self._buffers = GpuBuffers(self._gpu, bundle.manifest)
        self.inputs, self.outputs = self._buffers.inputs, self._buffers.outputs
        key = {"model": bundle.manifest.sha256, "gpu": self._gpu.identity, "tensorrt": self._trt.__version__}
        load_or_build(cache_folder, key, lambda: self._build(bundle), lambda plan: self._start(bundle, plan))

    def run(self) -> None:
        self._gpu.make_current()
        self._launch()
        self._gpu.wait()

    def _build(self, bundle: Bundle) -> bytes:
        trt = self._trt
        builder = _create(trt, trt.Builder)
        network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
        parser = trt.OnnxParser(network, _logger(trt))
        if not parser.parse(bundle.model):
            reasons = "; ".join(one_line(parser.get_error(index).desc()) for index in range(min(parser.num_errors, 3)))
            raise InputError(
                f"{bundle.path}: TensorRT cannot read the graph: {reasons}. If the bundle is old, export it again"
            )
        config = builder.create_builder_config()
        config.clear_flag(trt.BuilderFlag.TF32)  # on by default, it cuts FP32 products to 10 bits
        if (plan := builder.build_serialized_network(network, config)) is None:
            raise _failure(f"build an engine for {bundle.path}")
        return bytes(plan)

    def _start(self, bundle: Bundle, plan: bytes) -> None:
        trt = self._trt
        runtime = _create(trt, trt.Runtime)
        if (engine := runtime.deserialize_cuda_engine(plan)) is None:
            raise _failure("load the engine")
        require_interface(
            bundle, _signature(engine, trt.TensorIOMode.INPUT), _signature(engine, trt.TensorIOMode.OUTPUT)
        )
        if (context := engine.create_execution_context()) is None:
            raise _failure("create an execution context")
        for name, address in self._buffers.device_addresses.items():
            if not context.set_tensor_address(name, address):
                raise _failure(f"bind {name}")

        def infer() -> None:
            if not context.execute_async_v3(self._gpu.stream_handle):
                raise _failure("run the engine")

        self._buffers.enqueue(infer)  # the first run sets up what capture would not allow
        self._gpu.wait()
        self._launch = self._gpu.capture(lambda: self._buffers.enqueue(infer))
        self._kept = (runtime, engine, context)  # the graph points into them; a tuple releases its last item first
        for _ in range(WARM_UP_RUNS):
            self.run()


def _signature(engine: Any, mode: Any) -> Signature:
    names = [engine.get_tensor_name(index) for index in range(engine.num_io_tensors)]
    types = {name: engine.get_tensor_dtype(name).name for name in names if engine.get_tensor_mode(name) == mode}
    return {name: (_DTYPES.get(kind, kind), list(engine.get_tensor_shape(name))) for name, kind in types.items()}


def _create(trt: Any, kind: Any) -> Any:
    _errors.clear()
    try:
        return kind(_logger(trt))
    except TypeError as error:  # how the bindings report that the library returned nothing
        raise _failure("start on this GPU and driver") from error


def _failure(action: str) -> InputError:
    return InputError(f"TensorRT could not {action}: {'; '.join(_errors) or 'it gave no reason'}")


@functools.cache
def _logger(trt: Any) -> Any:
    """TensorRT keeps the first logger that it is given, so there is one, and it is never freed."""

    class Logger(trt.ILogger):  # type: ignore[misc]
        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(trt.ILogger.Severity.ERROR):
                _errors.append(one_line(message))
            elif severity == trt.ILogger.Severity.WARNING:
                _log.warning("TensorRT: %s", one_line(message))

    return Logger()
