import shutil

import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import select_drives
from tests.trainer.drives import make_drive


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
