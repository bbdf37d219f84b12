import csv
import json
import signal
import subprocess
import sys
from functools import partial

import av
import numpy as np
import pytest
import zstandard

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims.schema import Event
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.replay import write_replay
from tests.memory import peak_bytes
from tests.tools.replay.routes import ROUTE, write_segment
from tests.tools.replay.scenes import numbered, write_video


@pytest.fixture(scope="module")
def bundle(make_bundle):
    return make_bundle(curvature=0.001, rotation_rps=[0, 0, 0.02])


@pytest.fixture
def clip(tmp_path):
    return write_video(tmp_path / "my [red]'clip' 100%d: é.MP4", numbered(25), fps=25)


@pytest.fixture
def replay(bundle):
    return lambda path, out, *flags: main(["replay", str(path), "--out", str(out), "--model", str(bundle), *flags])


def rows_in(out):
    with (out / "predictions.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_all_outputs_tell_the_same_story(replay, clip, tmp_path, capsys):
    out = tmp_path / "new/out"
    assert replay(clip, out, "--pitch-deg", "2") == 0
    assert sorted(path.name for path in out.iterdir()) == [
        "overlay.mp4",
        "predictions.csv",
        "report.html",
        "rlog.zst",
        "summary.json",
    ]
    rows = rows_in(out)
    assert [row["valid"] for row in rows] == ["0"] * 4 + ["1"] * 16
    expected = {"time_s": 0.95, "frame_id": 19, "desired_curvature": 0.001, "desired_accel": 0, "speed_mps": 20}
    expected |= {"left_lane_y": -1.8, "right_lane_y": 1.8, "left_lane_prob": 0.95, "right_lane_prob": 0.9}
    expected |= {"lead_prob": 0.9, "lead_distance_m": 40, "yaw_rate": 0.02, "source_frame": 24}
    assert {name: float(rows[-1][name]) for name in expected} == pytest.approx(expected)

    # As openpilot's LogReader does it: one zstd frame, then concatenated events.
    data = zstandard.ZstdDecompressor().stream_reader((out / "rlog.zst").read_bytes()).read()
    events = list(Event.read_multiple_bytes(data))
    assert [event.which() for event in events] == ["modelV2", "drivingModelData", "cameraOdometry"] * 20
    for event, row in zip(events[::3], rows, strict=True):
        assert (event.valid, event.modelV2.frameId) == (row["valid"] == "1", int(row["frame_id"]))
        assert event.modelV2.action.desiredCurvature == pytest.approx(float(row["desired_curvature"]), abs=1e-8)

    with av.open(str(out / "overlay.mp4")) as container:
        assert sum(1 for _ in container.decode(video=0)) == 20

    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format_version"], summary["steps"], summary["valid_steps"]) == (1, 20, 16)
    assert summary["ranges"]["lateral_accel_mps2"]["max"] == pytest.approx(0.4)
    assumed = {name: (entry["value"], entry["source"]) for name, entry in summary["assumptions"].items()}
    assert assumed == {
        "focal_px": (pytest.approx(48 * 3**0.5, abs=0.1), "default"),
        "pitch_deg": (2, "given"),
        "yaw_deg": (0, "default"),
        "height_m": (None, "model"),
        "speed_mps": (None, "model"),
        "fps": (25, "file"),
    }
    said = capsys.readouterr()
    assert "zero is assumed" in said.out
    lens, aim = summary["warnings"]
    assert "LENS IS NOT KNOWN" in lens and "aim could not be found" in aim
    assert lens in said.err and aim in said.err


def test_a_broken_model_gives_invalid_rows_with_empty_cells(make_bundle, clip, tmp_path):
    write_replay(open_footage(clip), load_bundle(make_bundle(lane_lines=float("nan"))), tmp_path / "out")
    assert {(row["valid"], row["left_lane_y"]) for row in rows_in(tmp_path / "out")} == {("0", "")}


def textures(count, repeats=1):
    blocks = np.random.default_rng(0).integers(40, 200, (count, 32, 48, 1), np.uint8)
    return list(blocks.repeat(repeats, 0).repeat(2, 1).repeat(2, 2).repeat(3, 3))


@pytest.mark.parametrize(
    ("pictures", "fps", "fault"),
    [
        (textures(50), 25, ""),
        (textures(20), 10, ""),
        (textures(10, repeats=6), 30, ""),
        (textures(2), 0.5, ""),
        (textures(1, repeats=40), 20, "is frozen"),
        ([picture * 0 for picture in textures(40)], 20, "is black"),
        ([*textures(10), *(picture * 0 + 230 for picture in textures(30))], 20, "is blind"),
    ],
    ids=["25 fps", "10 fps", "duplicates", "stills", "frozen", "black", "white"],
)
def test_validity_is_judged_as_the_daemon_judges_it(replay, tmp_path, pictures, fps, fault):
    clip, out = write_video(tmp_path / "clip.mp4", pictures, fps=fps), tmp_path / "out"
    assert replay(clip, out, "--speed-mps=27", "--fov-deg=60", "--pitch-deg=0", "--yaw-deg=0", "--no-video") == 0
    rows = rows_in(out)
    if fault:
        assert {(row["valid"], fault in row["reason"]) for row in rows[30:]} == {("0", True)}
    else:
        assert {(row["valid"], row["confidence"]) for row in rows[4:]} == {("1", "green")}


def test_the_policy_starts_afresh_after_a_missing_segment(replay, tmp_path):
    for number in (0, 2):
        write_segment(tmp_path / f"{ROUTE}--{number}", number, range(6))
    for _ in range(2):  # The first run's log, beside the segments, must not confuse the second.
        assert replay(tmp_path, tmp_path, "--no-video") == 0
        assert "".join(row["valid"] for row in rows_in(tmp_path)) == "000011" * 2


def test_a_rerun_gives_the_same_rows_and_drops_a_stale_overlay(replay, clip, tmp_path):
    out = tmp_path / "out"
    assert replay(clip, out) == 0
    rows = rows_in(out)
    assert replay(clip, out, "--no-video") == 0
    assert rows_in(out) == rows
    assert not (out / "overlay.mp4").exists()


@pytest.mark.parametrize("log_name", ["rlog.zst", "qlog.zst"])
def test_a_segment_folder_is_never_written_to(replay, clip, tmp_path, capsys, log_name):
    segment = write_segment(tmp_path / "segment")
    (segment / "rlog.zst").rename(segment / log_name)
    (tmp_path / "link").symlink_to(segment)
    before = contents(segment)
    assert replay(segment, segment) == replay(clip, tmp_path / "link") == 1
    assert "holds the recording" in capsys.readouterr().err
    assert contents(segment) == before


def test_neither_the_input_nor_a_log_put_among_old_outputs_is_overwritten(replay, clip, tmp_path):
    out = tmp_path / "out"
    assert replay(clip, out) == 0
    assert replay(out / "overlay.mp4", out, "--no-video") == 1
    (out / "rlog.zst").write_bytes(b"a real drive")
    before = contents(out)
    assert replay(clip, out) == 1
    assert contents(out) == before
    assert len(before) == 5


@pytest.mark.parametrize(
    "text", ["[" * 200_000, '{"format": "selfdrive-e2e replay", "outputs": ' + "[" * 200_000, "[]", "\udcff"], ids=len
)
def test_anything_may_have_the_summarys_name(replay, clip, tmp_path, text):
    (tmp_path / "summary.json").write_text(text, errors="surrogateescape")
    assert replay(clip, tmp_path, "--no-video", "--fov-deg=60", "--pitch-deg=0", "--yaw-deg=0") == 0
    assert json.loads((tmp_path / "summary.json").read_text())["steps"] == 20


@pytest.mark.parametrize("rerun", [False, True])
def test_an_interrupted_run_changes_nothing(replay, bundle, clip, tmp_path, rerun):
    def interrupt():
        raise KeyboardInterrupt

    if rerun:
        replay(clip, tmp_path / "a/b")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write_replay(open_footage(clip), load_bundle(bundle), tmp_path / "a/b", on_step=interrupt)
    assert contents(tmp_path) == before


def test_a_terminated_process_leaves_nothing(bundle, clip, tmp_path):
    out = tmp_path / "out"
    command = [sys.executable, "-m", "selfdrive_e2e", "replay", clip, "--out", out, "--model", bundle, "--fps", "0.1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not any(out.glob("*/predictions.csv")):
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.05)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert not out.exists()


@pytest.mark.parametrize("flag", ["--focal-px=0", "--pitch-deg=nan", "--height-m=122", "--speed-mps=-1", "--fps=inf"])
def test_impossible_flags_are_refused_by_name(replay, clip, tmp_path, capsys, flag):
    assert replay(clip, tmp_path / "out", flag) == 1
    assert flag.partition("=")[0] in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_longer_footage_needs_no_more_memory(bundle, tmp_path):
    def replay_of(video):
        footage = open_footage(video, Hints(pitch_deg=0, yaw_deg=0))
        return lambda: write_replay(footage, load_bundle(bundle), tmp_path / "out", video=False)

    videos = (write_video(tmp_path / f"{count}.mp4", numbered(1) * count) for count in (60, 600))
    peaks = [peak_bytes(partial(replay_of, video)) for video in videos]
    assert peaks[1] < peaks[0] + 200_000


def test_replay_starts_without_importing_scipy():
    program = "import sys, selfdrive_e2e.replay; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
