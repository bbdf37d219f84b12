"""Whether this machine is a comma device, and where openpilot keeps things on one."""

from pathlib import Path

MARKERS = (Path("/AGNOS"), Path("/TICI"))  # openpilot goes by the second up to 0.11.1, and by the first since
CHECKOUT = Path("/data/openpilot")
PARAMS = Path("/data/params")


def on_comma_device() -> bool:
    return any(marker.is_file() for marker in MARKERS)
