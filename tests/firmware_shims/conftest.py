import bz2
import os
from pathlib import Path

import capnp
import pytest

from selfdrive_e2e.firmware_shims.schema import Event
from tests.firmware_shims.rig import write_telltale_bundle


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


@pytest.fixture(scope="session")
def telltale_bundle(tmp_path_factory):
    return write_telltale_bundle(tmp_path_factory.mktemp("telltale") / "telltale.bundle")


@pytest.fixture(scope="module", params=["zmq", "msgq"])
def transport(request):
    if request.param == "msgq":
        pytest.importorskip("msgq", reason="msgq runs only on Linux")
    return request.param
