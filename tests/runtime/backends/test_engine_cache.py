import os
from pathlib import Path

import pytest

from selfdrive_e2e.backends.engine_cache import default_folder, load_or_build
from selfdrive_e2e.errors import InputError

KEY = {"model": "a", "gpu": "b"}


def fetch(folder, engine=b"first", key=KEY):
    """The cached engine, or `engine` if one had to be built."""
    return load_or_build(folder, key, lambda: engine, bytes)


def test_an_engine_is_kept_under_its_whole_key(tmp_path):
    assert [fetch(tmp_path), fetch(tmp_path, b"second")] == [b"first", b"first"]
    assert fetch(tmp_path, b"third", KEY | {"gpu": "c"}) == b"third"
    assert fetch(tmp_path, b"fourth") == b"first"


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-1],
        lambda data: data[:-1] + b"?",
        lambda data: data.replace(b"1\n", b"2\n"),
    ],
    ids=["empty", "cut", "changed", "newer"],
)
def test_a_damaged_entry_is_replaced_and_never_loaded(tmp_path, damage, caplog):
    fetch(tmp_path)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [fetch(tmp_path, b"second"), fetch(tmp_path, b"third")] == [b"second", b"second"]
    assert "checksum" in caplog.text


def test_another_keys_entry_or_a_pipe_is_not_taken_for_the_engine(tmp_path):
    fetch(tmp_path / "other", key={})
    fetch(tmp_path / "ours")
    (other,), (ours,) = (tmp_path / "other").iterdir(), (tmp_path / "ours").iterdir()
    other.replace(ours)
    assert fetch(ours.parent, b"second") == b"second"
    ours.unlink()
    os.mkfifo(ours)
    assert fetch(ours.parent, b"third") == b"third"


def test_an_engine_that_cannot_be_stored_still_runs_and_leaves_no_part(tmp_path, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert fetch(tmp_path) == b"first"
    assert list(tmp_path.iterdir()) == []
    assert "No space left" in caplog.text


def test_an_unusable_folder_is_refused_before_the_build(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="--engine-cache"):
        load_or_build(tmp_path / "file", KEY, pytest.fail, bytes)


def test_the_default_folder_follows_systemd_then_xdg_then_home(monkeypatch):
    places = {"CACHE_DIRECTORY": "/service:/second", "XDG_CACHE_HOME": "/xdg", "HOME": "/me"}
    for name, value in places.items():
        monkeypatch.setenv(name, value)
    for name, expected in zip(places, ("/service", "/xdg/selfdrive-e2e", "/me/.cache/selfdrive-e2e"), strict=True):
        assert default_folder() == Path(expected, "engines")
        monkeypatch.delenv(name)
