import bz2
import os
from pathlib import Path

import capnp
import pytest

from selfdrive_e2e.firmware_shims.schema import Event


@pytest.fixture(scope="session")
def openpilot_log():
    """openpilot's own `log.capnp`, loaded the way openpilot loads it."""
    root = os.environ.get("OPENPILOT_DIR")
    if not root:
        pytest.skip("set OPENPILOT_DIR to an openpilot 0.10 checkout with its opendbc submodule")
    return capnp.load(str(Path(root) / "cereal" / "log.capnp"))


@pytest.fixture(scope="session")
def parked_bytes(real_data):
    (path,) = (real_data / "parked-route").glob("*/qlog.bz2")
    return bz2.decompress(path.read_bytes())


@pytest.fixture(scope="session")
def parked_events(parked_bytes):
    return list(Event.read_multiple_bytes(parked_bytes))
