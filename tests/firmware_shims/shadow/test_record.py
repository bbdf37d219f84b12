import json
import os
import threading
from contextlib import closing

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims.shadow.record import FORMAT, Header, Opinion, Recorder, Row, read_record
from selfdrive_e2e.firmware_shims.shadow.summary import summarise

HEADER = Header(format=FORMAT, version=1, model={"sha256": "ab" * 32}, bundle="b.bundle", release="0.11.1")


def row(number, ours=0.001, **fields):
    opinions = {"ours": Opinion(curvature=ours, lead_x_m=40.0), "stock": Opinion(curvature=0.001)}
    return Row(frame_id=number, unix_s=1e9 + number / 20, speed_mps=20.0, **opinions | fields)


def record(folder, rows, header=HEADER, **limits):
    with closing(Recorder(folder, header, **limits)) as recorder:
        for each in rows:
            recorder.add(each)
    return recorder


def frame_ids(folder):
    return [each and each.frame_id for _, each in read_record(folder)]


def test_the_record_is_bounded_across_starts_and_keeps_the_newest(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for start in (0, 50):
        record(tmp_path, map(row, range(start, start + 50)), file_bytes=2000, max_files=3)
    sizes = [path.stat().st_size for path in tmp_path.glob("shadow-*")]
    assert (len(sizes), max(sizes) <= 2000, (tmp_path / "notes.txt").read_text()) == (3, True, "mine")
    kept = frame_ids(tmp_path)
    assert kept == list(range(kept[0], 100))


@pytest.mark.parametrize("tail", [b"", b"\0" * 300], ids=["cut", "zeros"])
def test_a_power_cut_costs_only_the_last_line(tmp_path, tail):
    record(tmp_path, map(row, range(3)))
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-20] + tail)
    (tmp_path / "shadow-00000002.jsonl").touch()
    record(tmp_path, [row(3)])
    assert frame_ids(tmp_path) == [0, 1, None, None, 3]
    assert summarise(tmp_path)["damaged_lines"] == 2


def test_rows_reach_the_disk_while_it_runs_and_a_stalled_disk_holds_nothing_up(tmp_path, monkeypatch, caplog):
    stalled, released = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: (stalled.set(), released.wait(60)))
    with closing(Recorder(tmp_path, HEADER)) as recorder:
        recorder.add(row(0))
        assert stalled.wait(60)
        for _ in range(1300):
            recorder.add(row(1))
        assert (recorder.lost_rows, caplog.text.count("too slow")) == (100, 1)
        released.set()


def test_a_full_disk_is_logged_and_removes_no_older_record(tmp_path, monkeypatch, caplog):
    def full(_):
        raise OSError(28, "No space left on device")

    record(tmp_path, [row(0)])
    monkeypatch.setattr(os, "fsync", full)
    assert record(tmp_path, [row(1), row(2)], max_files=1).lost_rows == 2
    assert caplog.text.count("No space left") == 1
    assert frame_ids(tmp_path) == [0]


def test_the_summary_counts_every_frame_and_ranks_moments_not_frames(tmp_path, capsys):
    bends = {100: 0.002, 101: 0.003, 102: 0.002, 400: -0.004}
    rows = [row(number, bends.get(number, 0.001)) for number in range(500)]
    rows += [row(500, stock=None), row(501, stock=Opinion(fault="marked invalid"))]
    rows += [Row(frame_id=502, unix_s=1e9, ours=Opinion(fault="black\x1b"), stock=Opinion())]
    record(tmp_path, rows)
    record(tmp_path, [row(0)], HEADER.model_copy(update={"model": {"sha256": "cd"}}))
    assert main(["shadow", str(tmp_path), "--json", str(tmp_path / "summary.json")]) == 0
    first, second = json.loads((tmp_path / "summary.json").read_text())["models"]
    assert first["frames"] == {"compared": 500, "only_ours": 1, "only_stock": 0, "ours_invalid": 1, "stock_invalid": 1}
    assert (first["frames_where_one_sees_a_lead"], second["frames"]["compared"]) == (500, 1)
    lateral = first["ours_minus_stock"]["lateral_accel_mps2"]
    assert (lateral["mean"], lateral["p50"], lateral["max"]) == pytest.approx((-0.4 / 500, 0, 2))
    worst = [(moment["frame_id"], round(moment["lateral_accel_mps2"], 6)) for moment in first["worst_moments"]]
    assert worst[:2] == [(400, -2.0), (101, 0.8)]
    assert worst[2][1] == 0
    printed = capsys.readouterr().out
    assert "2001-09-09 01:47:00       400   20.0   -0.00400    0.00100   -2.00  not engaged" in printed
    assert "1 x black?" in printed


def test_a_later_version_and_an_empty_folder_are_refused(tmp_path, capsys):
    assert main(["shadow", str(tmp_path)]) == 1
    assert "holds no shadow record" in capsys.readouterr().err
    record(tmp_path, [row(0)], HEADER.model_copy(update={"version": 2}))
    assert main(["shadow", str(tmp_path)]) == 1
    assert "version 2" in capsys.readouterr().err
