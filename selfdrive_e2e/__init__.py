"""An end-to-end driving policy: camera frames and car state in, a prediction out."""

import os

__version__ = "0.1.0"

# ONNX Runtime's wheels report usage to their vendor unless this is set before they are imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
