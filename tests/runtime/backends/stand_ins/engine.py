"""TensorRT's objects, which cannot be made without its libraries, played by ONNX Runtime on the CPU.

Enumerations, `Dims` and the logger are the real bindings'. Every method used must exist on the real class, and its
arguments must fit one of the signatures that the bindings declare.
"""

import ctypes
import re
from types import SimpleNamespace

import numpy as np
import onnxruntime
import tensorrt_bindings as trt

from tests.runtime.backends.stand_ins.driver import holds

state = SimpleNamespace(driver=None, builds=0, refuse=None)
_PLAN = b"plan"


class Checked:
    """Stands for the class of the bindings that has its name."""

    def __init__(self, *arguments):
        _require_signature(getattr(trt, type(self).__name__).__init__, arguments)
        self._arguments = arguments

    def __getattribute__(self, name):
        member = super().__getattribute__(name)
        if name.startswith("_"):
            return member
        real = getattr(getattr(trt, type(self).__name__), name)
        assert isinstance(real, property) != callable(member), name

        def call(*arguments):
            _require_signature(real, arguments)
            return member(*arguments)

        return call if callable(member) else member


def _made(kind, **fields):
    """An object that only TensorRT can construct."""
    made = object.__new__(kind)
    made.__dict__.update({f"_{name}": value for name, value in fields.items()})
    return made


def _require_signature(function, arguments):
    for signature in re.findall(r"\w+\(self: [\w.]+(.*)\) -> ", function.__doc__):
        parameters = re.findall(r", \w+: ([\w.]+)( = )?", signature)
        required = sum(not default for _, default in parameters)
        if required <= len(arguments) <= len(parameters) and all(
            _fits(argument, kind.rpartition(".")[2]) for argument, (kind, _) in zip(arguments, parameters, strict=False)
        ):
            return
    raise AssertionError(f"{[type(argument) for argument in arguments]} fits no signature of {function.__doc__}")


def _fits(argument, kind):
    kind = {"buffer": "bytes", "Buffer": "bytes", "SupportsInt": "int"}.get(kind, kind)
    return kind in (base.__name__ for base in type(argument).__mro__)


def _refuses(step, logger):
    if state.refuse == step:
        trt.ILogger.log(logger, trt.ILogger.Severity.ERROR, f"no {step}\ntoday")  # through C++, as TensorRT would
    return state.refuse == step


class INetworkDefinition(Checked):
    pass


class IBuilderConfig(Checked):
    def clear_flag(self, flag):
        self._flags.discard(flag)


class ParserError(Checked):
    def desc(self):
        return "Found unsupported input type of UINT8"


class OnnxParser(Checked):
    num_errors = 1

    def parse(self, model):
        self._arguments[0]._model = model
        return state.refuse != "parse"

    def get_error(self, index):
        return _made(ParserError)


class Builder(Checked):
    def create_network(self, flags):
        assert flags == 1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED)
        return _made(INetworkDefinition)

    def create_builder_config(self):
        return _made(IBuilderConfig, flags={trt.BuilderFlag.TF32})

    def build_serialized_network(self, network, config):
        assert not config._flags
        state.builds += 1
        return None if _refuses("build", self._arguments[0]) else memoryview(_PLAN + network._model)


class Runtime(Checked):
    def deserialize_cuda_engine(self, plan):
        assert plan.startswith(_PLAN)  # the real one might crash
        if _refuses("load", self._arguments[0]):
            state.refuse = None
            return None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(plan.removeprefix(_PLAN), options, ["CPUExecutionProvider"])
        tensors = {tensor.name: tensor for tensor in session.get_inputs() + session.get_outputs()}
        return _made(ICudaEngine, session=session, tensors=tensors, inputs=[each.name for each in session.get_inputs()])


class ICudaEngine(Checked):
    @property
    def num_io_tensors(self):
        return len(self._tensors)

    def get_tensor_name(self, index):
        return list(self._tensors)[index]

    def get_tensor_mode(self, name):
        return trt.TensorIOMode.INPUT if name in self._inputs else trt.TensorIOMode.OUTPUT

    def get_tensor_shape(self, name):
        return trt.Dims(self._tensors[name].shape)

    def get_tensor_dtype(self, name):
        return {"tensor(uint8)": trt.uint8, "tensor(float)": trt.float32}[self._tensors[name].type]

    def create_execution_context(self):
        return _made(IExecutionContext, engine=self, arrays={}, has_run=False)


class IExecutionContext(Checked):
    def set_tensor_address(self, name, address):
        dtype, shape = np.dtype(trt.nptype(self._engine.get_tensor_dtype(name))), self._engine._tensors[name].shape
        size = dtype.itemsize * int(np.prod(shape))
        self._arrays[name] = np.frombuffer((ctypes.c_uint8 * size).from_address(address), dtype).reshape(shape)
        return address % 256 == 0 and holds(state.driver.device, address, size)

    def execute_async_v3(self, stream):
        engine, arrays = self._engine, self._arrays
        if state.driver.capturing and (not self._has_run or state.refuse == "capture"):
            return False
        self._has_run = True

        def infer():
            results = engine._session.run(None, {name: arrays[name] for name in engine._inputs})
            for output, result in zip(engine._session.get_outputs(), results, strict=True):
                arrays[output.name][...] = result

        return arrays.keys() == engine._tensors.keys() and not state.driver.enqueue(stream, infer)
