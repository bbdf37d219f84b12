import json

import numpy as np
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import CHECKSUMS_NAME, find_drives, open_drive, verify_drive
from selfdrive_e2e.errors import InputError
from tests.full_disk import room_for
from tests.trainer.drives import CAMERAS, drive_arrays, make_drive


def test_a_drive_reads_back_as_written(tmp_path):
    drive = make_drive(tmp_path / "drive", seed=3)
    assert (drive.cameras, drive.rate_hz, len(drive), drive.provenance) == (CAMERAS, 5.0, 48, {"seed": 3})
    written = drive_arrays(seed=3)
    assert set(drive.arrays) == set(written)
    for name, array in written.items():
        np.testing.assert_array_equal(drive.arrays[name], array.astype(drive.arrays[name].dtype))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"speed_mps": None}, "lacks speed_mps"),
        ({"plan": np.zeros((48, 33, 3))}, "plan has shape"),
        ({"pln": np.zeros(48)}, "no array named"),
        ({"time_s": np.zeros(48)}, "must increase"),
        ({"clip": np.arange(48)[::-1]}, "never decrease"),
        ({"speed_mps": np.full(48, np.nan)}, "not finite"),
        ({"narrow": np.full((48, 48, 64), 0.5)}, "do not fit uint8"),
    ],
)
def test_bad_arrays_are_named_and_nothing_is_written(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        make_drive(tmp_path / "drive", **change)
    assert not list(tmp_path.iterdir())


def test_an_existing_drive_is_never_replaced(tmp_path):
    make_drive(tmp_path / "drive", seed=1)
    with pytest.raises(InputError, match="already exists"):
        make_drive(tmp_path / "drive", seed=2)
    assert open_drive(tmp_path / "drive").provenance == {"seed": 1}


@pytest.mark.parametrize(
    "text", ["", "[]", "{}", "[" * 100_000, '{"format_version": 2}', '{"format_version": 1}'], ids=len
)
def test_a_damaged_or_newer_manifest_is_refused(tmp_path, text):
    (tmp_path / "drive.json").write_text(text)
    with pytest.raises(InputError, match=r"drive\.json"):
        open_drive(tmp_path)


def test_truncated_and_pickled_arrays_are_refused(tmp_path):
    path = make_drive(tmp_path / "drive").path
    np.save(path / "plan.npy", np.array([{}], object))
    with pytest.raises(InputError, match=r"plan\.npy"):
        open_drive(path).arrays["plan"]
    (path / "wide.npy").write_bytes((path / "wide.npy").read_bytes()[:-1])
    with pytest.raises(InputError, match=r"wide\.npy"):
        open_drive(path)


def test_other_encodings_and_unknown_arrays_still_open(tmp_path):
    manifest_path = make_drive(tmp_path / "drive").path / "drive.json"
    manifest = json.loads(manifest_path.read_text())
    manifest["arrays"].append("radar")
    manifest_path.write_text(json.dumps(manifest), encoding="utf-16")
    assert set(open_drive(manifest_path.parent).arrays) == set(drive_arrays())


def test_drives_are_found_once_each_and_half_written_ones_never(tmp_path):
    for name in ("b/deep/2", "a", ".c.1.partial"):
        make_drive(tmp_path / name, clips=1)
    (tmp_path / "b" / "loop").symlink_to(tmp_path)
    assert find_drives(tmp_path) == [tmp_path / "a", tmp_path / "b/deep/2"]
    assert find_drives(tmp_path / "a") == [tmp_path / "a"]


def zero(path, start, stop=None):
    data = np.fromfile(path, np.uint8)
    data[start:stop] = 0
    data.tofile(path)


@pytest.mark.parametrize("name", ["wide", "speed_mps", "plan"])
def test_a_half_zeroed_array_is_refused_unless_the_drive_has_no_checksums(tmp_path, name):
    path = make_drive(tmp_path / "drive").path
    zero(path / f"{name}.npy", (path / f"{name}.npy").stat().st_size // 2)
    with pytest.raises(InputError, match=rf"{name}\.npy is damaged"):
        open_drive(path).arrays[name]
    (path / CHECKSUMS_NAME).unlink()
    assert not open_drive(path).arrays[name][-1].any()


def test_inspect_finds_damage_between_the_sampled_blocks(tmp_path, capsys):
    verify_drive(drive := make_drive(tmp_path / "drive"))
    zero(drive.path / "narrow.npy", 5000, 5100)
    assert len(open_drive(drive.path)) == 48
    assert main(["data", "inspect", str(tmp_path)]) == 1
    assert "narrow.npy is damaged" in capsys.readouterr().err


def test_a_drive_that_does_not_fit_names_the_cause_and_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="drive: File too large"), room_for(20_000):
        make_drive(tmp_path / "drive")
    assert not list(tmp_path.iterdir())
