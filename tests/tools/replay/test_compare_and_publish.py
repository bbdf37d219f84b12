import json
import re
import shutil

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims import playback
from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from tests.tools.replay.routes import write_segment
from tests.tools.replay.scenes import numbered, write_video

EXTRINSICS = ["--pitch-deg", "0", "--yaw-deg", "0", "--speed-mps", "20"]


@pytest.fixture(scope="module")
def bundle(make_bundle):
    return make_bundle(curvature=0.001)


@pytest.mark.parametrize(
    ("other", "flags", "failure"),
    [
        ({"curvature": 0.0012}, [], None),
        ({"curvature": 0.0012}, ["--tolerance", "0.05"], "lateral acceleration differs by 0.08"),
        ({"curvature": -0.001}, [], "lateral acceleration differs by 0.8"),
        ({"lane_lines": float("nan")}, [], "only one bundle is valid in 16 steps"),
    ],
)
def test_a_comparison_fails_only_past_its_tolerance(bundle, make_bundle, tmp_path, capsys, other, flags, failure):
    clip, out = write_video(tmp_path / "a.mp4", numbered(20)), tmp_path / "out"
    command = ["replay", clip, "--out", out, "--model", bundle, "--compare", make_bundle(**other), "--no-video"]
    assert main([*map(str, command), *EXTRINSICS, *flags]) == (3 if failure else 0)
    assert (failure or "they agree") in capsys.readouterr().out
    assert bool(json.loads((out / "summary.json").read_text())["comparison"]["failures"]) == bool(failure)
    assert len((out / "compared.csv").read_text().splitlines()) == 21


def played(capsys, *command):
    assert main(["replay", *map(str, command)]) == 0
    return map(int, re.search(r"Sent (\d+).* answered (\d+), and (\d+)", capsys.readouterr().out).groups())


def test_a_route_plays_to_a_running_daemon(bundle, tmp_path_factory, capsys):
    folder, route = tmp_path_factory.mktemp("ipc"), write_segment(tmp_path_factory.mktemp("r"), 0, range(40), range(40))
    with DaemonProcess(["--transport=zmq", f"--ipc-dir={folder}", f"--model={bundle}", "--camera-timeout-s=5"]):
        sent, answered, valid = played(capsys, route, "--publish", "--ipc-dir", folder)
    assert sent == 40 and 0 < valid <= answered <= sent


def test_full_size_frames_play_over_msgq_only_under_a_prefix(bundle, tmp_path, capsys, monkeypatch):
    pytest.importorskip("msgq", reason="msgq runs only on Linux")
    clip = write_video(tmp_path / "a.mp4", numbered(20, (1164, 874)) * 3)
    command = [clip, "--publish", "msgq", "--focal-px", "910", *EXTRINSICS]
    monkeypatch.delenv("OPENPILOT_PREFIX", raising=False)
    assert main(["replay", *map(str, command)]) == 1
    assert "OPENPILOT_PREFIX" in capsys.readouterr().err
    monkeypatch.setenv("OPENPILOT_PREFIX", prefix := f"{tmp_path.parent.parent.name}-playback")
    try:
        with DaemonProcess(["--transport=msgq", f"--model={bundle}", "--camera-timeout-s=5"]):
            sent, answered, valid = played(capsys, *command)
    finally:
        shutil.rmtree(f"/dev/shm/msgq_{prefix}", ignore_errors=True)
    assert sent == 60 and 0 < valid <= answered


def test_playing_to_nobody_or_with_no_speed_is_an_error(tmp_path_factory, capsys, monkeypatch):
    monkeypatch.setattr(playback, "DAEMON_TIMEOUT_S", 0.1)
    folder = tmp_path_factory.mktemp("ipc")
    command = ["replay", str(write_video(folder / "a.mp4", numbered(2))), "--publish", "--ipc-dir", str(folder)]
    for flags, cause in ((EXTRINSICS, "no daemon answered"), (EXTRINSICS[:4], "--speed-mps")):
        assert main([*command, *flags]) == 1
        assert cause in capsys.readouterr().err
