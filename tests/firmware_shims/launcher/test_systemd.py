import argparse
import shlex
import shutil
import subprocess

import pytest

from selfdrive_e2e.cli import daemon

LINK = ("--release", "0.11.1", "--peer", "192.0.2.1")
CONTROL = (*LINK, "--control", "--bind", "192.0.2.7")


def daemon_flags(unit):
    (line,) = (line for line in unit.splitlines() if line.startswith("ExecStart="))
    words = shlex.split(line.removeprefix("ExecStart=").replace("%%", "%"))
    parser = argparse.ArgumentParser()
    daemon.add_arguments(parser)
    return parser.parse_args(words[words.index("daemon") + 1 :])


def test_the_unit_hands_the_daemon_every_flag(launcher, road_bundle):
    model = road_bundle.rename(road_bundle.with_name('100% "$HOME" \\.bundle'))
    cameras = ("--webcam", "/dev/video0", "/dev/video2", "--focal-px", "900", "450")
    status, unit = launcher("unit", *CONTROL, "--model", model, "--backend", "tensorrt", "--realtime", 3, *cameras)
    flags = daemon_flags(unit)
    assert (status, flags.model, flags.backend, flags.realtime, flags.focal_px) == (0, model, "tensorrt", 3, [900, 450])
    assert (flags.release, flags.peer, flags.bind, flags.shadow) == ("0.11.1", "192.0.2.1", "192.0.2.7", None)
    assert "100%% " in unit
    assert "LimitRTPRIO=4\n" in unit


def test_a_shadow_unit_gets_no_priority_and_no_address(launcher, make_bundle, tmp_path):
    unit = launcher("unit", *LINK, "--hevc", "--shadow", tmp_path, "--model", make_bundle())[1]
    flags = daemon_flags(unit)
    assert (flags.shadow, flags.hevc, flags.realtime, flags.bind) == (tmp_path, True, None, None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (CONTROL, "is simulation-only"),
        ((*LINK, "--control"), "needs --bind"),
        ((*LINK, "--control", "--bind", "0.0.0.0"), "one end of the link"),
        ((*LINK, "--shadow", "a\nExecStartPre=b"), "control character"),
        ((*LINK, "--shadow", "--release", "0.10.3"), "cannot serve a companion"),
        ((*LINK, "--shadow", "--release", "0.12.0"), "'0.12.0' is not supported by number"),
    ],
)
def test_a_refused_unit_is_not_printed(launcher, make_bundle, flags, message):
    status, printed = launcher("unit", *flags, "--model", make_bundle())
    assert (status, "[Service]" in printed) == (1, False)
    assert message in printed


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit(launcher, road_bundle, tmp_path):
    model = road_bundle.rename(road_bundle.with_name('%z "$HOME" \\q.bundle'))
    unit = tmp_path / "selfdrive-e2e.service"
    unit.write_text(launcher("unit", *CONTROL, "--hevc", "--model", model)[1].partition("Trained on")[0])
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (result.returncode, unit.name in result.stderr) == (0, False), result.stderr
