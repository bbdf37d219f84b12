"""Which extra installs what, so that a command can name a missing one at once."""

import sys
from importlib.util import find_spec

_EXTRAS_BY_MODULE = {
    "torch": ("train", "export"),
    "safetensors": ("train", "export"),
    "tensorboard": ("train",),
    "ray": ("train",),
    "transformers": ("pretrained",),
    "diffusers": ("pretrained",),
    "mcap": ("mcap",),
    "onnx": ("export", "convert"),
    "onnxscript": ("export",),
}


def require(*modules: str) -> None:
    """For modules that would otherwise be imported only after hours of work."""
    for module in modules:
        if not (sys.modules[module] if module in sys.modules else find_spec(module)):
            raise ModuleNotFoundError(f"No module named {module!r}", name=module)


def remedy(command: str, error: ModuleNotFoundError) -> str | None:
    """None if no extra holds the module."""
    module = (error.name or "").partition(".")[0]
    if module not in _EXTRAS_BY_MODULE:
        return None
    extras = _EXTRAS_BY_MODULE[module]
    extra = command if command in extras else extras[0]
    return (
        f'{command} needs {module}. In the source folder, run: pip install ".[{extra}]". '
        f'With a wheel or an sdist: pip install "FILE[{extra}]"'
    )
