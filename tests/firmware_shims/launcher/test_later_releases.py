"""Trees after 0.11.1, and forks. The car's side uses the new names as literals, and no `Release`."""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from selfdrive_e2e.firmware_shims.car_side import MsgqCar
from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from selfdrive_e2e.firmware_shims.releases import find_release
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED, VIDEO
from selfdrive_e2e.firmware_shims.shadow.summary import summarise
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from selfdrive_e2e.frames import FramePair
from tests.firmware_shims.camera_feeds import until
from tests.firmware_shims.launcher.test_systemd import daemon_flags
from tests.firmware_shims.rig import CAMERAS, CRUISING, Rig, picture
from tests.firmware_shims.test_hevc_cameras import Bridge
from tests.firmware_shims.trees import (
    CONFIG,
    RENAMED_IN_0_11_2,
    edit,
    managed_processes,
    own_rings,
    snapshot,
    write_later_tree,
)

COMPANION = ("--companion", "192.0.2.7")


class Renaming:
    """A bus on which only the tree's names exist."""

    def __init__(self, open_bus, publishes, subscribes, renamed=RENAMED_IN_0_11_2):
        self.renamed = renamed
        self.bus = open_bus(*([renamed.get(name, name) for name in names] for names in (publishes, subscribes)))
        self.close = self.bus.close

    def send(self, service, data):
        self.bus.send(self.renamed.get(service, service), data)

    def receive(self, timeout_s=0.0):
        ours = {theirs: name for name, theirs in self.renamed.items()}
        return [(ours.get(service, service), data) for service, data in self.bus.receive(timeout_s)]


def start(stack, tree, process, monkeypatch, publishes, subscribes):
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus

    monkeypatch.chdir(tree / process.cwd)
    monkeypatch.setenv("PYTHONPATH", str(tree))
    stack.enter_context(own_rings(monkeypatch))
    bus = stack.enter_context(closing(Renaming(MsgqBus, publishes, subscribes)))
    return bus, stack.enter_context(DaemonProcess(["--camera-timeout-s=600"], program=process.cmdline))


def test_the_installed_daemon_drives_by_the_new_names(later_tree, launcher, telltale_bundle, monkeypatch):
    before = snapshot(later_tree)
    assert launcher("install", "--control", "--allow-simulation-only", "--model", telltale_bundle)[0] == 0
    assert f"Installed in {later_tree / 'openpilot' / CONFIG}" in launcher("status")[1]
    with ExitStack() as stack:
        modeld = managed_processes(later_tree)["modeld"]
        car = MsgqCar(*start(stack, later_tree, modeld, monkeypatch, SUBSCRIBED, PUBLISHED))
        stack.callback(car.stop_cameras)
        reply = Rig(car).drive(lateral_delay_s=0.5, longitudinal_delay_s=0.25)
        assert reply.valid
        assert reply.odometry.rot[0] - reply.odometry.rot[1] == pytest.approx(0.25)
        assert car.daemon.count("liveCalibration is extrinsicsCalibration") == 1
    assert (launcher("undo")[0], snapshot(later_tree)) == (0, before)


def test_the_installed_shadow_listens_by_the_new_names(later_tree, launcher, telltale_bundle, monkeypatch):
    from selfdrive_e2e.firmware_shims.car_side import vehicle_events
    from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcSender

    assert launcher("install", "--shadow", "--model", telltale_bundle)[0] == 0
    with ExitStack() as stack:
        shadow = managed_processes(later_tree)["selfdrive_e2e_shadow"]
        bus, daemon = start(stack, later_tree, shadow, monkeypatch, SUBSCRIBED, ())
        camerad = stack.enter_context(closing(VisionIpcSender(FramePair(picture(CAMERAS.narrow, 0)))))
        frame_ids = iter(range(1, 10**6))

        def step():
            number = next(frame_ids)
            for service, data in vehicle_events(CRUISING, number * 50_000_000).items():
                bus.send(service, data)
            camerad.send(picture(CAMERAS.narrow, 100 + number % 50, number, number * 50_000_000), wide=False)
            time.sleep(0.05)
            return daemon.count("valid from frame")

        until(step)
        assert daemon.stop() == 0
    assert [model["release"] for model in summarise(later_tree.parent / "selfdrive-e2e-shadow")["models"]] == ["0.11.2"]


def test_the_cameras_are_read_from_the_streams_that_the_tree_names(tree, monkeypatch):
    from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcCameras, VisionIpcSender

    on_0, on_2 = picture(CAMERAS.narrow, 0), picture(CAMERAS.wide, 255)
    with own_rings(monkeypatch):
        find_release("0.11.2").ring_path("any").parent.mkdir()
        with closing(VisionIpcSender(FramePair(on_0, on_2))) as camerad:
            cameras = VisionIpcCameras((2, 0))
            frames = until(
                lambda: camerad.send(on_0, wide=False) or camerad.send(on_2, wide=True) or cameras.receive(0.05)
            ).frames
            assert (frames.narrow.y[0, 0], frames.narrow.camera, frames.wide.y[0, 0]) == (235, CAMERAS.narrow, 16)


def test_a_companion_learns_a_forks_names_from_the_device(tmp_path, launcher, telltale_bundle):
    renamed = RENAMED_IN_0_11_2 | {"cameraOdometry": "visualOdometry", "carState": "vehicleState"}
    fork = write_later_tree(tmp_path / "fork", "2027.1", **renamed)
    release = "0.11.2,cameraOdometry=visualOdometry,carState=vehicleState,version=2027.1"
    assert launcher("release", "--openpilot", fork) == (0, release + "\n")
    assert f"--release {release}\n" in launcher("install", "--openpilot", fork, "--control", *COMPANION)[1]
    bridge, modeld = (managed_processes(fork)[name] for name in ("bridge", "modeld"))
    assert bridge.cwd == modeld.cwd == "openpilot/cereal/messaging"
    assert modeld.cmdline[2] == "modelV2,drivingModelData,visualOdometry"

    flags = daemon_flags(launcher("unit", "--release", release, "--peer", "192.0.2.1", "--shadow", tmp_path)[1])
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # tmp_path is too long for a Unix socket
        bus = Renaming(lambda *names: ZmqBus(Endpoints(ipc_dir=folder), *names), SUBSCRIBED + VIDEO, PUBLISHED, renamed)
        stack.callback(bus.close)
        arguments = ["--transport=zmq", f"--ipc-dir={folder}", f"--release={flags.release}", "--hevc"]
        stack.enter_context(DaemonProcess([*arguments, f"--model={telltale_bundle}", "--allow-simulation-only"]))
        device = Bridge(bus)
        until(lambda: any(reply.valid for reply in device.step()))


def test_ports_move_with_the_names():
    """As 0.11.2's own bridge was seen to bind them."""
    endpoints = Endpoints(release=find_release("0.11.2"))
    ports = [int(endpoints.address("host", service).rpartition(":")[2]) for service in RENAMED_IN_0_11_2]
    assert ports == [32584, 34210, 20911, 52737]


@pytest.mark.parametrize("where", [COMPANION, ()], ids=["companion", "device"])
def test_whichever_model_a_fork_would_start_is_shadowed_or_replaced(tree, launcher, road_bundle, where):
    picked = '"modeld", "m", ["./stock"], lambda started, pick: started and pick == "stock"), NativeProcess('
    other = '"modeld_tinygrad", "t", [], lambda started, pick: started and pick == "tinygrad"), NativeProcess('
    edit(tree / CONFIG, '"modeld", "m", ["./stock"], "onroad"', picked + other + '"dmonitoringmodeld", "d", [], None')
    flags = where or ("--model", road_bundle)

    def running(pick, started=True):
        processes = managed_processes(tree).values()
        return {p.name: p.cmdline for p in processes if p.enabled and (not p.should_run or p.should_run(started, pick))}

    edit(tree / CONFIG, '"never"', "lambda *_: False")
    assert launcher("install", "--shadow", *flags)[0] == 0
    listener = "bridge" if where else "selfdrive_e2e_shadow"
    assert running("tinygrad").keys() == {"dmonitoringmodeld", "modeld_tinygrad", listener}
    assert launcher("install", "--control", *flags)[0] == 0
    assert running("tinygrad") == running("stock")
    assert running("stock").keys() - {"bridge"} == {"dmonitoringmodeld", "modeld"}
    assert running("stock")["modeld"] != ["./stock"]
    assert running("stock", started=False).keys() == {"dmonitoringmodeld"}
