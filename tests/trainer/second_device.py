"""A simulated accelerator. Its arithmetic is the CPU's, and its rules are CUDA's.

An operation refuses a CPU tensor among its own, except a 0-dimensional one or an index. NumPy cannot read its tensors,
and a forked process cannot use them. It has no mixed precision, streams or pinned memory.

PyTorch cannot forget a back end, so only a process that has `plugin_folder` on its path gets this one.
"""

import os
from functools import cache, partial

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing

NAME = "second"
CPU = torch.device("cpu")
aten = torch.ops.aten
_COPIES = {aten.copy_.default, aten._to_copy.default}
_INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}
_TAKE_SCALARS = {*_INDEXING, aten.fill_.Tensor, aten.masked_fill_.Tensor, aten._foreach_mul_.Tensor}
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_PLAIN = (torch.Tensor, torch.nn.Parameter)
_FACTORIES = ("empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "linspace", "eye")
_installed = {}


def plugin_folder(folder):
    """Fill `folder` with a distribution that PyTorch loads as it loads any vendor's back end."""
    (about := folder / "second_device-1.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: second-device\nVersion: 1\n")
    (about / "entry_points.txt").write_text(f"[torch.backends]\n{NAME} = {__name__}:install\n")
    return folder


def operations():
    """How many this process has run on the device."""
    return _installed["operations"]


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        with torch._C._InferenceMode(values.is_inference()):
            self = cls._make_wrapper_subclass(
                cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=f"{NAME}:0"
            )
        self.on_host = values
        return self

    def __repr__(self):
        return f"{self.on_host} on {NAME}"

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied

    def __reduce_ex__(self, protocol):
        raise TypeError(f"a tensor on {NAME} was sent to another process, which may not have that device")

    def tolist(self):
        return self.cpu().tolist()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.on_host = other.on_host

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if _is_composite(operation):
            return operation._op_dk(_COMPOSITE, *args, **kwargs)  # in inference mode, these arrive whole
        return _run(operation, *args, **kwargs)


@cache
def _is_composite(operation):
    return torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), _COMPOSITE)


def _run(operation, *args, **kwargs):
    if os.getpid() != _installed["pid"]:
        raise RuntimeError(f"Cannot re-initialize {NAME} in forked subprocess")
    _installed["operations"] += 1
    if operation not in _COPIES:
        _refuse_mixed_devices(operation, args, kwargs)
    leaving = kwargs.get("device") == CPU
    given = {}

    def unwrapped(value):
        if isinstance(value, torch.Tensor):
            on_host = getattr(value, "on_host", value)
            given[id(on_host)] = value
            return on_host
        return CPU if isinstance(value, torch.device) else value

    def wrapped(value):
        if not isinstance(value, torch.Tensor) or leaving:
            return value
        return given[id(value)] if operation._schema.is_mutable and id(value) in given else OnDevice(value)

    result = operation(*_each(unwrapped, args), **{name: unwrapped(value) for name, value in kwargs.items()})
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, _each(wrapped, result))
    return _each(wrapped, result)


def _each(change, value):
    return type(value)(_each(change, item) for item in value) if type(value) in (list, tuple) else change(value)


def _refuse_mixed_devices(operation, args, kwargs):
    def refuse(value):
        if isinstance(value, torch.Generator) or (type(value) in _PLAIN and (value.ndim or not takes_scalars)):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} got {NAME} and cpu")

    takes_scalars = torch.Tag.pointwise in operation.tags or operation in _TAKE_SCALARS
    if operation._schema.is_mutable and isinstance(args[0], torch.Tensor) and not isinstance(args[0], OnDevice):
        takes_scalars = False  # nor can a result be written to one
    if operation in _INDEXING:
        args = args[0], *args[2:]
    _each(refuse, (args, list(kwargs.values())))


def install():
    from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

    class Module(_DummyBackendModule):
        def get_amp_supported_dtype(self):
            return [torch.bfloat16, torch.float16]

    _setup_privateuseone_for_python_backend(NAME, Module())
    library = torch.library.Library("aten", "IMPL")
    for name in _FACTORIES:
        packet, _, overload = name.partition(".")
        library.impl(name, partial(_run, getattr(getattr(aten, packet), overload or "default")), "PrivateUse1")
    # `torch.tensor(..., device=...)` copies with subclasses turned off.
    library.impl("_copy_from", lambda source, to, _=False: _run(aten.copy_.default, to, source), "PrivateUse1")
    _installed.update(library=library, pid=os.getpid(), operations=0)
