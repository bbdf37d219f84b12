import random
import re
from pathlib import Path

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.releases import RELEASES, Release, describe_release, find_release
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED, VIDEO, zmq_port


def test_rings_are_named_and_sized_by_release(monkeypatch):
    old, new = find_release("v0.9.8"), find_release("0.10.3")
    monkeypatch.delenv("OPENPILOT_PREFIX", raising=False)
    assert (old.ring_path("carState"), old.ring_bytes("carState")) == (Path("/dev/shm/carState"), 10485760)
    assert (new.ring_path("carState"), new.ring_bytes("carState")) == (Path("/dev/shm/msgq_carState"), 256000)
    monkeypatch.setenv("OPENPILOT_PREFIX", "p")
    assert (old.ring_path("s"), new.ring_path("s")) == (Path("/dev/shm/p/s"), Path("/dev/shm/msgq_p/s"))


def test_a_release_from_the_table_is_described_by_its_number_alone():
    bridged = [version for version, release in RELEASES.items() if not release.bridge_fault]
    assert [describe_release(RELEASES[version]) for version in bridged] == bridged


def test_a_description_tells_a_companion_all_that_it_needs():
    def needs(release):
        names = [release.wire_name(service) for service in (*PUBLISHED, *release.subscribed, *VIDEO)]
        return release.version, release.action_accel, release.subscribed, names

    rng = random.Random(0)
    for _ in range(200):
        release = Release(
            rng.choice(["0.11.2", "0.9.8", "2027.001.000-dev"]),
            live_delay=rng.random() < 0.5,
            action_accel=rng.random() < 0.5,
            renamed={name: name + "V9" for name in rng.sample([*PUBLISHED, *SUBSCRIBED, *VIDEO], rng.randrange(5))},
        )
        assert needs(find_release(describe_release(release))) == needs(release)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.12.0", "'0.12.0' is not supported by number.*launcher release"),
        ("", "not supported by number"),
        ("0.11.1,", "neither"),
        ("0.11.1,liveDelay", "neither"),
        ("0.11.1,carState=", "neither"),
        ("0.11.1,radarState=radar", "neither"),
        ("0.11.1,carState=../socket", "neither"),
        ("0.11.1,version=a\nb", "neither"),
        ("0.11.1,carState=modelV2", "two services the name modelV2"),
    ],
)
def test_a_release_that_cannot_be_understood_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        find_release(text)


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


def test_the_docs_list_the_known_releases_and_their_ports():
    page = (Path(__file__).parents[2] / "docs" / "releases.md").read_text()
    first_cells = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("| 0."))
    assert re.findall(r"\d+\.\d+\.\d+", first_cells) == list(RELEASES)
    for old, new in RELEASES["0.11.2"].renamed.items():
        assert f"| `{old}` | {zmq_port(old)} | `{new}` | {zmq_port(new)} |" in page
