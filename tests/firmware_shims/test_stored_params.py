from pathlib import Path

import pytest

from selfdrive_e2e.firmware_shims import device, stored_params
from selfdrive_e2e.firmware_shims.link import OpenpilotLink
from selfdrive_e2e.firmware_shims.schema import new_event
from selfdrive_e2e.firmware_shims.stored_params import StoredCarParams, param_path


class Silence:
    def receive(self, timeout_s=0.0):
        return []


def test_the_cars_delays_are_read_once_openpilot_has_stored_them(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_params, "_RETRY_S", 0.0)
    link = OpenpilotLink(StoredCarParams(Silence(), tmp_path / "CarParams"))
    link.update()
    event = new_event("carParams", 0, {"steerActuatorDelay": 0.125, "longitudinalActuatorDelay": 0.5})
    (tmp_path / "CarParams").write_bytes(event.carParams.as_reader().as_builder().to_bytes())
    link.update()
    assert (link.state(0).lateral_delay_s, link.state(0).longitudinal_delay_s) == (0.325, 0.5)


@pytest.mark.parametrize("content", [b"", b"short", b"\xff" * 64])
def test_a_damaged_store_is_logged_once(tmp_path, monkeypatch, caplog, content):
    monkeypatch.setattr(stored_params, "_RETRY_S", 0.0)
    (tmp_path / "CarParams").write_bytes(content)
    bus = StoredCarParams(Silence(), tmp_path / "CarParams")
    assert [*bus.receive(), *bus.receive()] == []
    assert caplog.text.count("cannot read") == 1


def test_the_store_is_where_openpilot_keeps_it(monkeypatch):
    monkeypatch.setenv("PARAMS_ROOT", "/store")
    monkeypatch.delenv("OPENPILOT_PREFIX", raising=False)
    assert param_path("Key") == Path("/store/d/Key")
    monkeypatch.setenv("OPENPILOT_PREFIX", "p")
    assert param_path("Key") == Path("/store/p/Key")


@pytest.mark.parametrize("marker", ["AGNOS", "TICI"])
def test_either_marker_of_a_comma_device_moves_the_store(tmp_path, monkeypatch, marker):
    monkeypatch.setattr(device, "MARKERS", [tmp_path / path.name for path in device.MARKERS])
    for name in ("PARAMS_ROOT", "OPENPILOT_PREFIX"):
        monkeypatch.delenv(name, raising=False)
    assert param_path("Key") == Path.home() / ".comma/params/d/Key"
    (tmp_path / marker).touch()
    assert param_path("Key") == Path("/data/params/d/Key")
