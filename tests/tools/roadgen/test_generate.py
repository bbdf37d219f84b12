import json

import numpy as np
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import LABEL_SHAPES, find_drives, open_drive
from selfdrive_e2e.roadgen import VERSION


def generate(out, *flags):
    return main(["data", "generate", "--out", str(out), "--preset", "tiny", "--drives", "2", "--clips", "2", *flags])


def test_a_seed_fixes_every_byte_whatever_the_number_of_workers(tmp_path):
    runs = {"a": ["--workers", "1"], "b": ["--workers", "2"], "c": ["--workers", "1", "--seed", "1"]}
    assert [generate(tmp_path / name, *flags) for name, flags in runs.items()] == [0, 0, 0]
    a, b, c = (open_drive(find_drives(tmp_path / name)[1]) for name in runs)
    assert len(a) == 24 and {*LABEL_SHAPES, "narrow_depth", "wide_depth", "surface"} <= set(a.arrays)
    for name in a.arrays:
        np.testing.assert_array_equal(a.arrays[name], b.arrays[name])
    assert not np.array_equal(a.arrays["narrow"], c.arrays["narrow"])


def test_a_second_run_keeps_finished_drives_and_refuses_other_settings(tmp_path, capsys):
    assert generate(tmp_path, "--workers", "1", "--drives", "1") == 0
    first = find_drives(tmp_path)[0] / "narrow.npy"
    written_ns = first.stat().st_mtime_ns
    assert generate(tmp_path, "--workers", "1") == 0
    assert len(find_drives(tmp_path)) == 2 and first.stat().st_mtime_ns == written_ns
    assert generate(tmp_path, "--workers", "1", "--no-depth") == 1
    assert "other settings" in capsys.readouterr().err


def test_lane_changes_can_be_put_in_every_clip(tmp_path):
    assert generate(tmp_path, "--workers", "1", "--drives", "1", "--clips", "8", "--lane-changes") == 0
    sides = open_drive(find_drives(tmp_path)[0]).arrays["impulse_side"].reshape(8, 12).max(axis=1)
    assert set(sides) == {1, 2}


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--clips", "0"], "--clips must be"), (["--preset", "huge"], "unknown preset"), (["--clips", "99999"], "GiB")],
)
def test_bad_settings_are_named_and_write_nothing(tmp_path, capsys, flags, message):
    assert generate(tmp_path / "out", *flags) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_drive_of_the_first_release_is_kept_and_one_of_another_generator_is_refused(tmp_path, capsys):
    command = ["data", "generate", "--out", str(tmp_path), "--preset", "tiny", "--drives", "1", "--clips", "1"]
    assert main(command) == 0
    (path,) = tmp_path.glob("*/drive.json")
    about = json.loads(path.read_text())
    assert about["provenance"].pop("generator") == VERSION
    path.write_text(json.dumps(about))
    assert main([*command, "--generator-version", "1"]) == 0
    assert main(command) == 1 and "version 1 of the generator" in capsys.readouterr().err
