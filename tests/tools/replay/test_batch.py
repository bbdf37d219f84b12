"""A folder of recordings."""

import json
import os
import shutil
from html.parser import HTMLParser

import cv2
import numpy as np
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.replay.batch import job
from tests.tools.drives.importing.conftest import imported
from tests.tools.replay.routes import ROUTE, write_segment
from tests.tools.replay.scenes import numbered, write_video

FLAGS = ["--fov-deg=60", "--pitch-deg=0", "--yaw-deg=0", "--no-video"]
ODD_NAME = 'monday/<img src=x onerror="alert(1)"> & é#?.mp4'
CARD = "card/DCIM/Movie/2024_0101_120000_001F.MP4"


def grey(level, count=12):
    noise = np.random.default_rng(level).integers(-30, 31, (count, 16, 24, 1))
    return list((level + noise).astype(np.uint8).repeat(4, 1).repeat(4, 2).repeat(3, 3))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batch") / "fleet"
    for day, level in (("monday", 140), ("tuesday", 200)):
        (folder / day).mkdir(parents=True)
        write_video(folder / day / "clip.mp4", grey(level))
    write_video(folder / ODD_NAME, grey(170))
    return folder


@pytest.fixture
def fleet(originals, tmp_path):
    return shutil.copytree(originals, tmp_path / "fleet")


@pytest.fixture(scope="module")
def bundles(make_bundle):
    """The second steers right by the picture's brightness, and the first not at all."""
    return str(make_bundle()), str(make_bundle(curvature_per_level=2e-5))


@pytest.fixture
def replay(bundles, tmp_path):
    def run(folder, *flags, out=tmp_path / "out", status=0):
        command = ["replay", str(folder), "--out", str(out), "--model", bundles[0], "--workers=1", *FLAGS, *flags]
        assert main(command) == status
        return json.loads((out / "index.json").read_text()) if (out / "index.json").exists() else None

    return run


@pytest.fixture
def replayed(monkeypatch):
    """The folders that were written, since it was last cleared."""
    write, outs = job.write_replay, []
    monkeypatch.setattr(job, "write_replay", lambda *given, **named: outs.append(given[2]) or write(*given, **named))
    return outs


def statuses(index):
    return {entry["name"]: entry["status"] for entry in index["recordings"]}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name == "href"]

    def handle_data(self, data):
        self.text += data


def test_each_kind_is_replayed_as_it_is_alone_and_a_bad_one_is_named(replay, fleet, tmp_path, capsys):
    for number in (0, 1):
        write_segment(fleet / "realdata" / f"{ROUTE}--{number}", number, video="qcamera.ts")
    for car, count in (("car a", 8), ("car b", 9)):  # their routes have one name
        write_segment(fleet / car / "route" / "0", 0, range(count), video="qcamera.ts")
    (fleet / CARD).parent.mkdir(parents=True)
    for name in (CARD, CARD.replace("001F", "001R"), CARD.replace("120000_001", "120001_002")):
        write_video(fleet / name, numbered(20))
    (fleet / "cut.mp4").write_bytes((fleet / ODD_NAME).read_bytes()[:300])

    index = replay(fleet, "--workers=2", "--batch", status=1)
    steps = {entry["name"]: entry.get("steps") for entry in index["recordings"]}
    assert steps == {
        ROUTE: 24,
        "car a_route": 8,
        "car b_route": 9,
        CARD: 40,
        "cut.mp4": None,
        **dict.fromkeys([ODD_NAME, "monday/clip.mp4", "tuesday/clip.mp4"], 12),
    }
    said = capsys.readouterr()
    assert "cut.mp4 failed: " in said.err and "7 replayed, and 1 failed" in said.out and "001R" in index["warnings"][0]
    folders = {entry["name"]: tmp_path / "out" / entry.get("folder", "") for entry in index["recordings"]}
    for name, path in ((ROUTE, fleet / "realdata"), (CARD, fleet / "card"), (ODD_NAME, fleet / ODD_NAME)):
        assert replay(path, out=tmp_path / "alone") is None
        assert (folders[name] / "predictions.csv").read_bytes() == (tmp_path / "alone/predictions.csv").read_bytes()
    assert not list((tmp_path / "out").rglob(".*"))
    text = Page(tmp_path / "out/index.html").text
    assert "fleet/cut.mp4 " in text and str(tmp_path) not in text


def test_moments_and_regressions_are_ranked_across_recordings(replay, fleet, bundles, tmp_path):
    brightest_first = ["tuesday/clip.mp4", ODD_NAME, "monday/clip.mp4"]
    index = replay(fleet, "--compare", bundles[1], "--tolerance=0.01", "--speed-mps=20", status=3)
    assert [moment["recording"] for moment in index["regressions"]] == brightest_first
    assert set(statuses(index).values()) == {"differs"}
    page = Page(tmp_path / "out/index.html")
    assert page.links[:3] == [f"{moment['folder']}/report.html#t={moment['time_s']}" for moment in index["regressions"]]
    assert all((tmp_path / "out" / link.partition("#")[0]).is_file() for link in page.links)
    assert ODD_NAME in page.text and "B steers" in page.text and not page.tags & {"img", "script"}

    index = replay(fleet, "--model", bundles[1], "--speed-mps=20")
    assert "regressions" not in index
    summaries = [json.loads(path.read_text()) for path in (tmp_path / "out").glob("replays/*/summary.json")]
    severities = sorted((moment["severity"] for each in summaries for moment in each["worst_moments"]), reverse=True)
    assert [moment["severity"] for moment in index["worst_moments"]] == severities and len(set(severities)) >= 3


def test_a_second_run_does_only_what_is_missing_or_has_changed(replay, replayed, fleet, bundles):
    def redone(*flags):
        replayed.clear()
        index = replay(fleet, *flags, out=fleet / "out")  # among the recordings, where it must not pass for one
        assert list(statuses(index).values()) == ["done"] * 3
        return {entry["name"] for entry in index["recordings"] if fleet / "out" / entry["folder"] in replayed}

    assert len(redone()) == 3
    page = (fleet / "out/index.html").read_bytes()
    assert redone() == set() and (fleet / "out/index.html").read_bytes() == page
    os.utime(fleet / "monday/clip.mp4", (0, 0))
    next(fleet.glob("out/replays/tuesday*/predictions.csv")).unlink()
    assert redone() == {"monday/clip.mp4", "tuesday/clip.mp4"}
    (fleet / "monday/clip.csv").write_text("time,speed\n0,20\n1,20\n")
    summary = next(fleet.glob("out/replays/tuesday*/summary.json"))
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"worst_moments": 7}))
    assert redone() == {"monday/clip.mp4", "tuesday/clip.mp4"}
    assert len(redone("--duration-s=0.3")) == len(redone("--duration-s=0.3", "--model", bundles[1])) == 3


def test_an_interrupted_batch_keeps_what_it_finished(replay, replayed, fleet, monkeypatch):
    write = job.write_replay

    def interrupt():
        if len(replayed) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(job, "write_replay", lambda *given, **named: write(*given, **named, on_step=interrupt))
        assert sorted(statuses(replay(fleet, status=130)).values()) == ["done", "waiting", "waiting"]
    assert not replayed[1].exists()
    first = replayed[0]
    replayed.clear()
    assert set(statuses(replay(fleet)).values()) == {"done"} and len(replayed) == 2 and first not in replayed


def test_a_route_beside_clips_is_replayed_alone_unless_a_batch_is_asked_for(replay, fleet, capsys):
    write_segment(fleet / f"{ROUTE}--0", video="qcamera.ts")
    assert replay(fleet) is None
    assert "fleet holds 4 recordings: to replay them all, give --batch" in capsys.readouterr().err
    assert len(replay(fleet, "--batch", out=fleet.parent / "all")["recordings"]) == 4


@pytest.mark.parametrize("name", ["index.html", "index.json"])
def test_somebody_elses_index_is_not_overwritten(bundles, fleet, capsys, name):
    (fleet / name).write_text("[" * 100_000)
    assert main(["replay", str(fleet), "--out", str(fleet), "--model", bundles[0]]) == 1
    assert f"{name} is not a batch's" in capsys.readouterr().err
    assert (fleet / name).read_text() == "[" * 100_000 and not (fleet / "replays").exists()


@pytest.mark.parametrize(
    ("place", "flags", "message"),
    [
        ("", ["--motion=a.csv"], "--motion goes with one video"),
        ("", ["--ray-address=nowhere"], "--ray-address must be HOST:PORT"),
        ("monday/clip.mp4", ["--batch"], "is no folder"),
        ("empty", [], "holds no openpilot segments"),
    ],
)
def test_a_batch_that_cannot_begin_writes_nothing(replay, fleet, tmp_path, capsys, monkeypatch, place, flags, message):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")  # as the command will, so that it is undone
    (fleet / "empty").mkdir()
    replay(fleet / place, *flags, status=1)
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_folder_of_images_is_a_recording_for_a_batch_and_for_import(tmp_path):
    (film := tmp_path / "in" / "film").mkdir(parents=True)
    for number, image in enumerate(grey(140, 24)):
        cv2.imwrite(str(film / f"{number:03}.png"), image)
    assert main(["replay", str(film.parent), "--batch", "--workers=1", f"--out={tmp_path / 'out'}", *FLAGS]) == 0
    assert [entry["steps"] for entry in json.loads((tmp_path / "out/index.json").read_text())["recordings"]] == [24]
    film.with_suffix(".csv").write_text("time,speed (m/s),yaw rate\n0,15,0\n1,15,0\n2,15,0\n")
    (drive,) = imported(film.parent, tmp_path / "drives", *FLAGS[:3], "--no-depth")
    assert len(drive) == 6
