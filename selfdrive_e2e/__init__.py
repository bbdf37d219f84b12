"""An end-to-end driving policy: camera frames and car state in, a prediction out."""

import os
import sys

__version__ = "0.1.0"

# ONNX Runtime's wheels report usage to their vendor unless this is set before they are imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def _yield_to_an_installed_copy() -> None:
    """In a clone, `python -m`, torchrun and Ray find this folder first, though it is only a part of the package."""
    if not os.path.isdir(os.path.join(__path__[0], "csrc")):
        for entry in sys.path:
            if os.path.isdir(os.path.join(entry, __name__, "csrc")):
                __path__[:] = [os.path.join(entry, __name__)]
                return


_yield_to_an_installed_copy()
