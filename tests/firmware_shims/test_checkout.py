import re
from pathlib import Path

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.checkout import release_of
from selfdrive_e2e.firmware_shims.releases import RELEASES, find_release
from tests.firmware_shims.trees import write_tree


@pytest.mark.parametrize(
    ("version", "shape"),
    [("0.9.8", {"sized_rings": False, "without": ["liveDelay"]}), ("0.10.2", {"sized_rings": False}), ("0.10.3", {})],
)
def test_a_checkout_tells_its_release(tmp_path, version, shape):
    assert release_of(write_tree(tmp_path, version, **shape)).version == version


@pytest.mark.parametrize(
    ("version", "shape", "message"),
    [
        ("0.9.7", {}, "'0.9.7' is not supported: it is too old"),
        ("0.10.4", {}, "'0.10.4' is not supported: .*development tree"),
        ("0.11.2", {}, "'0.11.2' is not supported: .*rename services"),
        ("2026.001.000", {}, "'2026.001.000' is not supported"),
        ("0.10.3", {"sized_rings": False}, "calls itself openpilot 0.10.3.*10485760 bytes for drivingModelData"),
        ("0.10.2", {}, "calls itself openpilot 0.10.2.*256000 bytes"),
        ("0.11.1", {"without": ["liveCalibration"]}, "no service liveCalibration"),
    ],
)
def test_what_is_not_a_supported_release_is_refused_by_name(tmp_path, version, shape, message):
    with pytest.raises(InputError, match=message):
        release_of(write_tree(tmp_path, version, **shape))


def test_the_moved_tree_of_later_releases_is_refused_by_its_number(tmp_path):
    write_tree(tmp_path / "openpilot", "0.11.4")
    with pytest.raises(InputError, match=r"'0\.11\.4' is not supported"):
        release_of(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("common/version.h", b"\xff\x00", "names no version"),
        ("cereal/services.py", b"def (", "not Python"),
        ("cereal/services.py", b"(" * 5000, "not Python"),
        ("cereal/services.py", b"#" * 2**21, "is over"),
        ("cereal/services.py", b"s = {'modelV2': (True, 20., None, size())}", "ring sizes in a way"),
    ],
    ids=range(5),
)
def test_a_checkout_that_cannot_be_read_is_refused(tmp_path, name, content, message):
    (write_tree(tmp_path) / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        release_of(tmp_path)


def test_rings_are_named_and_sized_by_release(monkeypatch):
    old, new = find_release("v0.9.8"), find_release("0.10.3")
    monkeypatch.delenv("OPENPILOT_PREFIX", raising=False)
    assert (old.ring_path("carState"), old.ring_bytes("carState")) == (Path("/dev/shm/carState"), 10485760)
    assert (new.ring_path("carState"), new.ring_bytes("carState")) == (Path("/dev/shm/msgq_carState"), 256000)
    monkeypatch.setenv("OPENPILOT_PREFIX", "p")
    assert (old.ring_path("s"), new.ring_path("s")) == (Path("/dev/shm/p/s"), Path("/dev/shm/msgq_p/s"))


def test_the_docs_list_the_supported_releases():
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()
    first_cells = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("| 0."))
    assert re.findall(r"\d+\.\d+\.\d+", first_cells) == list(RELEASES)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("msgq --release 0.11.1", "--release needs --transport zmq"),
        ("zmq --openpilot .", "--openpilot needs --transport msgq"),
        ("zmq --shadow --bind 127.0.0.1", "publishes nothing"),
        ("zmq --shadow --webcam /dev/null", "stock model's own frames"),
        ("zmq --realtime -1", "core's number"),
    ],
)
def test_daemon_flags_that_do_not_go_together_are_refused(capsys, flags, message):
    assert main(["daemon", "--transport", *flags.split()]) == 1
    assert message in capsys.readouterr().err
