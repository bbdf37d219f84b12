import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from selfdrive_e2e.files import IDLE_S, remove_abandoned, replacing, write_json

WRITER = """
import sys, pathlib
from selfdrive_e2e.files import replacing
with replacing(pathlib.Path(sys.argv[1])) as partial:
    partial.write_text("half")
    print(flush=True)
    input()
"""


def writer(path):
    process = subprocess.Popen([sys.executable, "-c", WRITER, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


def age(folder):
    for path in folder.rglob("*"):
        os.utime(path, (time.time() - 2 * IDLE_S,) * 2)


def test_the_next_writer_clears_a_killed_writer_s_file_but_not_a_live_one_s(tmp_path):
    with writer(tmp_path / "live") as live, writer(tmp_path / "killed") as killed:
        killed.kill()
        killed.wait()
        assert len(list(tmp_path.glob(".*.partial"))) == 2
        write_json(tmp_path / "next", 1)
        assert len(list(tmp_path.glob(".*.partial"))) == 1
        age(tmp_path)
        remove_abandoned(tmp_path)
        live.communicate(b"\n")
    assert sorted(os.listdir(tmp_path)) == ["live", "next"]
    assert (tmp_path / "live").read_text() == "half"


def test_what_another_machine_or_release_0_1_0_left_goes_only_once_it_is_idle(tmp_path):
    for name in (".sde2e-00000000-0123456789abcdef.partial", ".drive.77.partial", ".replay-ab_d1234.partial"):
        (tmp_path / name).mkdir()
        (tmp_path / name / ".lock").touch()
    (tmp_path / ".policy.safetensors.4242.partial").touch()
    others = [".route.123456789012.partial", "download.1.partial"]  # an import that can resume, and the user's own
    for name in others:
        (tmp_path / name).mkdir()
    remove_abandoned(tmp_path)
    assert len(os.listdir(tmp_path)) == 6
    age(tmp_path)
    remove_abandoned(tmp_path)
    assert sorted(os.listdir(tmp_path)) == others


def test_writers_that_sweep_each_other_s_folder_lose_nothing(tmp_path):
    def write(number):
        with replacing(tmp_path / str(number % 4)) as partial:
            remove_abandoned(tmp_path)
            partial.write_text(str(number % 4))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(300)))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: name for name in "0123"}


def test_a_large_folder_is_not_listed_at_every_write(tmp_path, monkeypatch):
    for number in range(3200):
        (tmp_path / str(number)).touch()
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path) or listdir(path))
    for number in range(60):
        write_json(tmp_path / str(number), 1)
    assert listed.count(tmp_path) == 2
