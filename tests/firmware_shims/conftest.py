import bz2
import os
from pathlib import Path

import capnp
import pytest

from selfdrive_e2e.firmware_shims.checkout import release_of
from selfdrive_e2e.firmware_shims.schema import Event
from tests.firmware_shims.rig import write_telltale_bundle
from tests.firmware_shims.trees import schema_imports


@pytest.fixture(scope="session")
def checkout():
    if not (root := os.environ.get("OPENPILOT_DIR")):
        pytest.skip("set OPENPILOT_DIR to a checkout of openpilot, with its submodules")
    return release_of(Path(root).resolve())


@pytest.fixture(scope="session")
def openpilot_log(checkout):
    """openpilot's own `log.capnp`, loaded the way openpilot loads it."""
    return capnp.load(str(checkout.package_root / "cereal/log.capnp"), imports=schema_imports(checkout))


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
