import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from selfdrive_e2e.drives.importing import assembly, job
from selfdrive_e2e.drives.importing.discovery import find_sources, source_files
from selfdrive_e2e.drives.importing.source_record import RECORD_NAME, SourceRecord, has_changed
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.footage import Hints
from tests.tools.drives.importing.conftest import imported
from tests.tools.replay.routes import ROUTE, write_segment
from tests.tools.replay.scenes import numbered, write_video

FLAGS = ["--pitch-deg", 0, "--yaw-deg", 0, "--focal-px", 80, "--no-depth"]


@pytest.fixture
def trip(tmp_path, monkeypatch):
    """`trip(speed)` rewrites the table beside a video of two drives, and `trip()` leaves it. Both import it."""
    monkeypatch.setattr(assembly, "DRIVE_FRAMES", 5)
    video = write_video(tmp_path / "trip.mp4", numbered(40))

    def speeds(speed_mps=None, status=0):
        if speed_mps is not None:
            table = video.with_suffix(".csv")
            table.write_text(f"time,speed,yaw rate\n0,{speed_mps},0\n2,{speed_mps},0\n")
            os.utime(table, (1e9, 1e9))  # as unpacked from an archive: neither its size nor its date tells
        drives = imported(video, tmp_path / "out", *FLAGS, status=status)
        return [round(float(np.median(drive.arrays["speed_mps"]))) for drive in drives]

    return speeds


def test_changed_bytes_are_imported_again_and_a_new_date_is_not(trip, tmp_path, capsys):
    assert trip(10) == [10, 10]
    assert trip(20) == [20, 20] and "its files had changed" in capsys.readouterr().out
    (tmp_path / "trip.mp4").touch()
    assert trip(20) == [20, 20] and "1 kept" in capsys.readouterr().out
    assert len(list((tmp_path / "out").iterdir())) == 1


def test_a_failed_second_import_leaves_the_first_and_none_of_its_minutes_are_reused(trip, monkeypatch, capsys):
    trip(10)
    assert trip("xx", status=1) == [10, 10] and "left as they were" in capsys.readouterr().err
    write = job.write_drive

    def interrupted(path, **options):
        if path.name == "0001":
            raise KeyboardInterrupt
        write(path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(job, "write_drive", interrupted)
        assert trip(20, status=130) == [10, 10]
    assert trip(30) == [30, 30]


def test_drives_that_a_crash_left_aside_come_back(trip, tmp_path):
    trip(10)
    (folder,) = (tmp_path / "out").iterdir()
    folder.rename(folder.with_name(f".{folder.name}.replaced"))
    assert trip("xx", status=1) == [10, 10]


def test_an_import_without_a_record_is_judged_by_dates(trip, tmp_path, capsys):
    trip(10)
    next(tmp_path.glob(f"out/*/{RECORD_NAME}")).unlink()
    assert trip() == [10, 10] and "1 kept" in capsys.readouterr().out
    assert trip(20) == [20, 20]


def test_other_footage_under_the_same_name_costs_no_drives(trip, tmp_path, capsys):
    trip(10)
    write_video(tmp_path / "trip.mp4", numbered(40, start=3))
    assert sorted(trip(20)) == [10, 10, 20, 20] and "other footage that had this path" in capsys.readouterr().err


def test_a_segment_changes_when_its_future_arrives_but_not_when_files_are_cleared_away(tmp_path):
    def files():
        return source_files(find_sources([tmp_path])[0], Hints())

    write_segment(tmp_path / f"{ROUTE}--0")
    SourceRecord.of(files()).write(tmp_path)
    following = write_segment(tmp_path / f"{ROUTE}--1", 1)
    assert has_changed(tmp_path, files(), may_shrink=True)
    SourceRecord.of(files()).write(tmp_path)
    shutil.rmtree(following)
    assert has_changed(tmp_path, files(), may_shrink=False) and not has_changed(tmp_path, files(), may_shrink=True)


def test_settings_keep_the_digests_that_0_1_0_gave_them():
    @dataclass(frozen=True)
    class LaterHints(Hints):
        later: float | None = None

    plain = job.Options(Path("o"), (Camera.centred(64, 32, 50.0), Camera.centred(64, 32, 25.0)))
    hints = Hints(900.0, 1.0, centre_px=(3.0, 4.0), distortion=(0.1,), motion=Path("/a/t.csv"))
    full = replace(plain, hints=hints, depth=False, depth_model=Path("d.onnx"), left_hand_traffic=True, real=False)
    assert (plain.digest(), full.digest()) == ("8a2f69cce97d", "d19628f20fb7")
    unused, used = (replace(plain, hints=LaterHints(later=value)).digest() for value in (None, 1.0))
    assert unused == plain.digest() != used


def test_a_namesake_from_another_folder_does_not_replace_a_segments_drives(tmp_path, capsys):
    def speeds(name, status=0):
        drives = imported(tmp_path / name, tmp_path / "out", "--no-depth", *FLAGS[:4], status=status)
        return [round(float(np.median(drive.arrays["speed_mps"]))) for drive in drives]

    for name, speed_mps in (("monday", 10), ("tuesday", 20)):
        (poses := tmp_path / name / "trip/0/global_pose").mkdir(parents=True)
        write_video(tmp_path / "a.mp4", numbered(10, start=speed_mps, size=(116, 88)))
        (tmp_path / "a.mp4").rename(poses.with_name("video.hevc"))
        times_s = speed_mps + np.arange(10) / 20
        heading = np.cos(1 / speed_mps), 0, 0, np.sin(1 / speed_mps)
        arrays = {"times": times_s, "positions": np.outer(times_s, [speed_mps, 0, 0]), "orientations": [heading] * 10}
        for kind, values in arrays.items():
            with (poses / f"frame_{kind}").open("wb") as file:
                np.save(file, values)
    assert speeds("monday") == [10]
    assert speeds("tuesday", status=1) == [10] and "other footage of the same name" in capsys.readouterr().err
