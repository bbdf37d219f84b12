"""`--start-s` and `--duration-s`."""

import csv
import json

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.recordings import segment_log
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.replay.part import Part
from tests.tools.replay.routes import ROUTE, write_segment
from tests.tools.replay.scenes import numbered, write_video

AIM = ["--fov-deg=60", "--pitch-deg=0", "--yaw-deg=0", "--speed-mps=20"]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("part") / "clip.mp4", numbered(25) * 8, fps=25)


@pytest.fixture(scope="module")
def route(tmp_path_factory):
    folder = tmp_path_factory.mktemp("route")
    for number in (0, 1, 2, 3, 5):
        write_segment(folder / f"{ROUTE}--{number}", number, video="qcamera.ts")
    return folder


def test_a_part_has_the_rows_that_the_whole_has_there(make_bundle, clip, tmp_path):
    def rows(*flags):
        model = ["--model", str(make_bundle(curvature_per_level=1e-6))]
        assert main(["replay", str(clip), "--out", str(tmp_path), "--no-video", *model, *AIM, *flags]) == 0
        with (tmp_path / "predictions.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    whole = rows()
    assert len({row["desired_curvature"] for row in whole[130:150]}) > 10
    assert rows("--duration-s=0.5") == whole[:10]
    assert rows("--start-s=7.5") == whole[150:]
    assert rows("--start-s=6.5", "--duration-s=1") == whole[130:150]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["start_s"], summary["duration_s"], summary["steps"], summary["valid_steps"]) == (6.5, 1, 20, 20)


@pytest.mark.parametrize("start_s", [0.2, 60.0, 180.25, 200.0, 300.5])
def test_a_part_of_a_route_has_the_wholes_steps_and_car_state(route, start_s):
    def described(steps):
        return [(step.time_s, step.segment, step.source_frame, step.vehicle, step.logged) for step in steps]

    footage = open_footage(route)
    expected = [step for step in footage.steps() if step.time_s >= start_s]
    assert described(Part(start_s).steps(footage, run_up_s=0)) == described(expected)


def test_a_late_part_of_a_route_reads_no_early_segment(route, monkeypatch):
    footage, read, logs = open_footage(route), segment_log.read_segment_log, []
    monkeypatch.setattr(segment_log, "read_segment_log", lambda path, warn: logs.append(path) or read(path, warn))
    assert {step.segment for step in Part(300.3).steps(footage, run_up_s=0.2)} == {5}
    assert not {path.parent.name[-1] for path in logs} & {"1", "2"}


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--start-s=9", "clip.mp4 has no picture from 9 s on: it holds about 8.0 s"),
        ("--start-s=-1", "--start-s must be between"),
        ("--start-s=nan", "--start-s must be between"),
        ("--duration-s=0", "--duration-s must be between"),
        ("--workers=0", "--workers must be between"),
    ],
)
def test_a_part_that_is_not_there_is_refused(make_bundle, clip, tmp_path, capsys, flag, message):
    assert main(["replay", str(clip), "--out", str(tmp_path / "out"), "--model", str(make_bundle()), *AIM, flag]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
