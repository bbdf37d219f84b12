"""The daemon on a machine that has a comma device's marker, and was told nothing of openpilot."""

import sys
import tempfile

import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from tests.firmware_shims.launcher.conftest import road_bundle as road_bundle
from tests.firmware_shims.trees import edit, own_rings, write_later_tree

_ON_DEVICE = """
import pathlib, sys
from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims import device
folder = pathlib.Path(sys.argv[1])
device.MARKERS, device.CHECKOUT = [folder / "AGNOS"], folder / "openpilot"
sys.exit(main(["daemon", *sys.argv[2:]]))
"""


@pytest.fixture
def daemon(tmp_path):
    (tmp_path / "AGNOS").touch()
    return lambda *flags: DaemonProcess(flags, program=[sys.executable, "-c", _ON_DEVICE, str(tmp_path)])


@pytest.fixture
def zmq():
    with tempfile.TemporaryDirectory() as folder:  # tmp_path is too long for a Unix socket
        yield "--transport=zmq", f"--ipc-dir={folder}"


def test_a_simulation_only_bundle_needs_the_flag_or_to_be_a_shadow(daemon, zmq, make_bundle, tmp_path):
    model = f"--model={make_bundle()}"
    with pytest.raises(InputError, match=r"status 1.*is simulation-only"), daemon(*zmq, model):
        pass
    with daemon(*zmq, model, "--allow-simulation-only") as allowed:
        assert allowed.count("Do not let it steer on a public road") == 1
    with daemon(*zmq, model, f"--shadow={tmp_path}/record") as shadow:
        assert shadow.count("public road") == 0


def test_a_bundle_from_the_first_release_keeps_its_status_with_a_warning(daemon, zmq, road_bundle):
    with daemon(*zmq, f"--model={road_bundle}") as running:
        assert running.count("WARNING this bundle may control a car only by release 0.1.0's rule") == 1


def test_the_devices_rings_are_joined_by_its_checkout_and_private_ones_are_not(daemon, tmp_path, monkeypatch):
    pytest.importorskip("msgq", reason="msgq runs only on Linux")
    # Both are refused before any ring is opened: one for its checkout, and the other for its bundle.
    edit(write_later_tree(tmp_path / "openpilot") / "openpilot/cereal/services.py", "'carState'", "'other'")
    monkeypatch.delenv("OPENPILOT_PREFIX", raising=False)
    with pytest.raises(InputError, match=r"openpilot 0\.11\.2 in .* does not match"), daemon("--transport=msgq"):
        pass
    with own_rings(monkeypatch), pytest.raises(InputError, match="is simulation-only"), daemon("--transport=msgq"):
        pass
