import shutil

import pytest

from selfdrive_e2e.drives.drive import write_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import Needs, select_drives
from tests.trainer.drives import CAMERAS, drive_arrays, make_drive


def test_adding_drives_never_holds_out_one_that_was_trained_on(tmp_path):
    make_drive(tmp_path / "first", seed=99, clips=1)
    trained = set()
    for seed in range(10):
        make_drive(tmp_path / str(seed), seed=seed, clips=1)
        selection = select_drives([tmp_path], [])
        trained |= set(selection.train)
        assert selection.held_out
        assert not trained & set(selection.held_out)


def test_a_copy_of_a_held_out_drive_is_not_trained_on(tmp_path):
    make_drive(tmp_path / "val" / "0", seed=1)
    shutil.copytree(tmp_path / "val", tmp_path / "data")
    with pytest.raises(InputError, match="no drive is left"):
        select_drives([tmp_path / "data"], [tmp_path / "val"])
    make_drive(tmp_path / "data" / "1", seed=2)
    described = select_drives([tmp_path / "data"], [tmp_path / "val"]).describe()
    assert (described["train"]["provenance"], described["held_out"]["provenance"]) == ({"seed": [2]}, {"seed": [1]})


@pytest.mark.parametrize("lacking", ["plan", "length", "expert"])
def test_a_drive_that_the_stage_can_score_is_held_out_and_another_is_trained_on(tmp_path, lacking):
    needs = Needs(("plan",), clip_frames=11, expert=True)
    for seed in range(12):
        arrays = drive_arrays(seed, clips=2, clip_frames=10 if lacking == "length" else 11)
        if lacking == "plan":
            del arrays["plan"]
        provenance = {"non_expert": lacking == "expert"}
        write_drive(tmp_path / "unfit" / str(seed), cameras=CAMERAS, rate_hz=5, arrays=arrays, provenance=provenance)
    rescued = 0
    for seed in range(100, 108, 2):
        fit = {make_drive(tmp_path / str(seed) / str(n), n, clips=2, clip_frames=11).path for n in (seed, seed + 1)}
        folders = [tmp_path / "unfit", tmp_path / str(seed)]
        by_hash, chosen = (select_drives(folders, [], needs=asked) for asked in (Needs(), needs))
        assert by_hash.held_out.keys() <= chosen.held_out.keys()
        assert [len(fit & {drive.path for drive in side.values()}) for side in (chosen.train, chosen.held_out)] == [
            1,
            1,
        ]
        rescued += len(chosen.held_out) > len(by_hash.held_out)
    assert rescued
