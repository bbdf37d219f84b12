import fcntl
import sys

import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.metadrive import environment

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="MetaDrive is run only on Linux")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv(environment.FOLDER_VARIABLE, str(tmp_path / "home"))
    monkeypatch.setattr(environment, "_GRAPHICS_LIBRARIES", ())
    return tmp_path / "home"


def test_running_before_setting_up_names_the_command(home):
    with pytest.raises(InputError, match="eval --sim metadrive --set-up"):
        environment.interpreter()
    assert not home.exists()


def test_the_default_folder_is_in_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv(environment.FOLDER_VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert environment.folder() == tmp_path / "selfdrive-e2e" / "metadrive"


def test_a_missing_system_library_is_named_before_anything_is_installed(home, monkeypatch):
    monkeypatch.setattr(environment, "_GRAPHICS_LIBRARIES", ("no-such-mesa",))
    with pytest.raises(InputError, match=r"libno-such-mesa.*apt install"):
        environment.set_up()
    assert not home.exists()


def test_a_folder_of_other_files_is_left_alone(home):
    (home / "venv").mkdir(parents=True)
    (home / "venv" / "mine.txt").write_text("mine")
    with pytest.raises(InputError, match="holds something else"):
        environment.set_up()
    assert [path.name for path in home.rglob("*")] == ["venv", "mine.txt"]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="MetaDrive needs Python 3.11")
def test_a_failed_install_quotes_pip_and_can_be_tried_again(home, monkeypatch):
    monkeypatch.setattr(environment, "REQUIREMENTS", ("--no-index", "./absent-1.0-py3-none-any.whl"))
    monkeypatch.setenv("PIP_QUIET", "3")
    with pytest.raises(InputError, match=r"(?s)could not install MetaDrive.*absent-1\.0"):
        environment.set_up()
    with pytest.raises(InputError, match="not set up"):
        environment.interpreter()
    with (home / "set-up.lock").open() as lock:  # a second try gets as far as the lock, which keeps two from mixing
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="already being set up"):
            environment.set_up()
