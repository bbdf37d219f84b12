import os
import shutil
import signal
import subprocess
from contextlib import ExitStack, closing

import pytest

from selfdrive_e2e.firmware_shims.car_side import MsgqCar
from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED
from tests.firmware_shims.rig import CURVATURE, Rig
from tests.firmware_shims.trees import CONFIG, edit, managed_processes, own_rings, snapshot, write_tree

# The quickest install: it loads no bundle and starts no process.
COMPANION = ("--control", "--companion", "192.0.2.7")


@pytest.mark.parametrize(
    "variant",
    [
        lambda text: text,
        lambda text: text.rstrip(),
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: b"# coding: latin-1\n# caf\xe9\n" + text,
    ],
    ids=["plain", "no last newline", "CRLF", "BOM", "Latin-1"],
)
def test_undo_restores_every_byte_and_mode(tree, launcher, variant):
    config = tree / CONFIG
    config.write_bytes(variant(config.read_bytes()))
    config.chmod(0o550)
    if os.getuid() == 0:
        os.chown(config, 1234, 1234)
    before = snapshot(tree)
    assert launcher("install", *COMPANION)[0] == 0
    assert managed_processes(tree)["modeld"].cmdline[0] == "./bridge"
    assert {path for path, state in snapshot(tree).items() if state != before.get(path)} == {config}
    assert "Control" in launcher("status")[1]
    assert launcher("undo")[0] == 0
    assert snapshot(tree) == before
    assert launcher("undo") == launcher("status") == (0, f"Not installed in {config}\n")


def test_installing_twice_changes_nothing_and_a_new_mode_replaces_the_old(tree, launcher):
    before = snapshot(tree)
    launcher("install", *COMPANION)
    once = snapshot(tree)
    assert "Already installed" in launcher("install", *COMPANION)[1]
    assert snapshot(tree) == once
    launcher("install", "--shadow", *COMPANION[1:])
    assert managed_processes(tree)["modeld"].cmdline == ["./stock"]
    launcher("undo")
    assert snapshot(tree) == before


def test_a_dry_run_shows_the_change_and_makes_none(tree, launcher):
    before = snapshot(tree)
    assert "+managed_processes['modeld']" in launcher("install", *COMPANION, "--dry-run")[1]
    assert snapshot(tree) == before
    launcher("install", *COMPANION)
    installed = snapshot(tree)
    assert "-managed_processes['modeld']" in launcher("undo", "--dry-run")[1]
    assert snapshot(tree) == installed


@pytest.mark.parametrize(
    "change",
    [lambda text: "# mine\n" + text, lambda text: text + "mine = 1\n", lambda text: text.replace(".2.7", ".2.8")],
    ids=["above", "below", "inside"],
)
def test_later_edits_are_never_lost(tree, launcher, change):
    launcher("install", *COMPANION)
    config = tree / CONFIG
    config.write_text(change(config.read_text()))
    edited = snapshot(tree)
    for command in (["install", *COMPANION], ["undo"]):
        status, printed = launcher(*command)
        assert (status, snapshot(tree)) == (1, edited)
    first, last = map(int, printed.split("delete lines ")[1].split(" to "))
    lines = config.read_text().splitlines(keepends=True)
    config.write_text("".join(lines[: first - 1] + lines[last:]))
    assert managed_processes(tree)["modeld"].cmdline == ["./stock"]


def test_a_failed_write_leaves_the_tree_as_it_was(tree, launcher, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = snapshot(tree)
    monkeypatch.setattr(os, "fsync", full)
    assert launcher("install", *COMPANION)[0] == 1
    assert snapshot(tree) == before


def test_undo_works_in_a_tree_that_has_become_unsupported(tree, launcher):
    stock = (tree / CONFIG).read_bytes()
    launcher("install", *COMPANION)
    edit(tree / "cereal/services.py", "'carState'", "'vehicle'")
    assert "no service carState" in launcher("install", *COMPANION)[1]
    assert (launcher("undo")[0], (tree / CONFIG).read_bytes()) == (0, stock)


def test_the_updater_is_mentioned_until_it_is_off(tmp_path, launcher, monkeypatch):
    monkeypatch.delenv("OPENPILOT_PREFIX", raising=False)
    assert "DisableUpdates" in launcher("install", *COMPANION)[1]
    (tmp_path / "params/d").mkdir(parents=True)
    (tmp_path / "params/d/DisableUpdates").write_text("1")
    assert "DisableUpdates" not in launcher("install", *COMPANION)[1]


def test_a_companion_gets_a_bridge_each_way(tree, launcher):
    launcher("install", *COMPANION)
    bridge, modeld = (managed_processes(tree)[name] for name in ("bridge", "modeld"))
    assert (bridge.cmdline, bridge.should_run) == (["./bridge"], "onroad")
    assert modeld.cmdline == ["./bridge", "192.0.2.7", "modelV2,drivingModelData,cameraOdometry"]
    assert [process.get_process_state_msg().shouldBeRunning for process in (bridge, modeld)] == [False, True]


@pytest.mark.parametrize(
    ("flags", "damage", "message"),
    [
        (["--control"], None, "is simulation-only"),
        (["--shadow", "--realtime", "7"], None, "need --control"),
        (["--shadow", "/dev/null/record"], None, "cannot record"),
        (["--shadow", "--model", "missing.bundle"], None, "missing.bundle"),
        (["--control", "--companion", "jetson'"], None, "IPv4"),
        ([*COMPANION, "--model", "x"], None, "launcher unit"),
        (COMPANION, ("cereal/messaging/bridge.cc", "// gives no ring a size"), "cannot serve a companion"),
        (COMPANION, (CONFIG, "procs = []\n"), "does not start modeld"),
    ],
)
def test_a_refused_install_changes_nothing(tree, launcher, make_bundle, flags, damage, message):
    if damage:
        (tree / damage[0]).write_text(damage[1])
    before = snapshot(tree)
    model = [] if {"--model", "--companion"} & set(flags) else ["--model", make_bundle()]
    status, printed = launcher("install", *flags, *model)
    assert (status, snapshot(tree)) == (1, before)
    assert message in printed


def test_a_msgq_for_another_python_is_found_at_install(tree, launcher, road_bundle):
    (tree / "msgq").unlink()
    (tree / "msgq").mkdir()
    (tree / "msgq/__init__.py").write_text("import warnings\nwarnings.warn('built for 3.5', RuntimeWarning)")
    status, printed = launcher("install", "--control", "--model", road_bundle)
    assert status == 1
    assert "built for 3.5" in printed


def test_a_shadow_is_a_process_beside_modeld_whose_end_disengages_nothing(tree, launcher, make_bundle, monkeypatch):
    awkward = tree.parent / 'it\'s "é" $HOME\\\n.bundle'
    shutil.copy(make_bundle(), awkward)
    monkeypatch.chdir(tree.parent)
    assert launcher("install", "--shadow", "--model", awkward.name)[0] == 0
    processes = managed_processes(tree)
    shadow = processes["selfdrive_e2e_shadow"]
    assert processes["modeld"].cmdline == ["./stock"]
    assert shadow.cmdline[-2:] == [f"--shadow={tree.parent}/selfdrive-e2e-shadow", f"--model={awkward}"]
    assert not shadow.get_process_state_msg().shouldBeRunning


def test_a_bundle_swapped_for_a_simulated_one_is_refused_at_the_next_start(tree, launcher, road_bundle, make_bundle):
    assert launcher("install", "--control", "--model", road_bundle)[0] == 0
    shutil.copy(make_bundle(), road_bundle)
    with pytest.MonkeyPatch.context() as patch, own_rings(patch):
        command = managed_processes(tree)["modeld"].cmdline
        result = subprocess.run(command, cwd=tree, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert "is simulation-only" in result.stderr


def test_the_installed_command_drives_and_stops_on_the_managers_signal(tree, launcher, make_bundle, monkeypatch):
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus

    bundle = make_bundle(curvature=CURVATURE)
    assert launcher("install", "--control", "--allow-simulation-only", "--model", bundle)[0] == 0
    modeld = managed_processes(tree)["modeld"]
    assert modeld.cmdline[-3:-2] == ["--realtime=7"]
    monkeypatch.chdir(tree / modeld.cwd)
    monkeypatch.setenv("PYTHONPATH", str(tree))
    with ExitStack() as stack:
        stack.enter_context(own_rings(monkeypatch))
        bus = stack.enter_context(closing(MsgqBus(SUBSCRIBED, PUBLISHED)))
        daemon = stack.enter_context(DaemonProcess(["--camera-timeout-s=600"], program=modeld.cmdline))
        car = MsgqCar(bus, daemon)
        stack.callback(car.stop_cameras)
        blank = car.wait_for_reply()
        assert (blank.valid, len(blank.model.laneLines), len(blank.model.velocity.x)) == (False, 4, 0)
        reply = Rig(car).drive()
        assert reply.valid
        assert reply.desired_curvature > 0
        daemon.process.send_signal(signal.SIGINT)
        assert daemon.process.wait(60) == 0
    assert (daemon.count("openpilot 0.11.1"), daemon.count("real-time priority"), daemon.count("core 7")) == (1, 1, 1)


def test_a_folder_that_is_no_checkout_is_refused(tmp_path, launcher):
    write_tree(tmp_path / "other").joinpath(CONFIG).unlink()
    status, printed = launcher("status", "--openpilot", tmp_path / "other")
    assert status == 1
    assert "is not an openpilot checkout" in printed
