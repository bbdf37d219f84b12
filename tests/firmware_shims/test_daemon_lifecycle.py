"""Starting, stalling and stopping, each with a daemon process of its own."""

import ipaddress
import math
import os
import socket
from contextlib import closing

import pytest
import zmq

from selfdrive_e2e.cli import main
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import DeviceCameras, cameras_for_size
from selfdrive_e2e.firmware_shims.car_side import ZmqCar, connected_car
from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from selfdrive_e2e.firmware_shims.raw_frames import MAX_MESSAGE_BYTES
from selfdrive_e2e.firmware_shims.services import NARROW_FRAMES
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from selfdrive_e2e.geometry import Camera
from tests.firmware_shims.rig import CRUISING, CURVATURE, Rig


@pytest.fixture
def own_loopback():
    """A loopback address of this process's own, so openpilot's fixed ports are free on it."""
    address = str(ipaddress.ip_address("127.64.0.0") + os.getpid())
    try:
        socket.create_server((address, 0)).close()
    except OSError:
        pytest.skip("this system has only one loopback address")
    return address


def stream_until(rig, done):
    """Send frames without waiting for each one's answer, for when some will be lost."""
    for _ in range(3000):
        rig.car.send_vehicle(CRUISING, rig.time_ns)
        rig.car.send_frames(rig.frames())
        if done(reply := rig.car.wait_for_reply()):
            return reply
    pytest.fail(f"the daemon did not get there: {rig.daemon.log[-3:]}")


def test_from_cold_a_one_camera_device_gives_odometry_then_commands_then_stops_cleanly(transport, telltale_bundle):
    with connected_car(telltale_bundle, transport) as car:
        assert not car.wait_for_reply().valid
        rig = Rig(car, cameras_for_size(1164, 874))
        cold = rig.drive(calibration=None)
        assert not cold.valid
        assert list(cold.odometry.trans)[:2] == pytest.approx([20, 100], abs=0.5)
        assert cold.odometry.trans[2] > 50  # the one camera feeds the wide input too
        assert rig.logged("no liveCalibration yet") == 1
        assert rig.drive(3).valid
        assert car.daemon.stop() == 0
        assert car.daemon.log[-1].endswith("stopped")


def test_a_stalled_camera_is_named_and_invalid_messages_keep_coming(transport, telltale_bundle):
    with connected_car(telltale_bundle, transport, camera_timeout_s=0.1) as car:
        rig = Rig(car)
        stream_until(rig, lambda reply: reply.valid and reply.desired_curvature == CURVATURE)
        cause = "no frames from the wide camera"
        before = car.daemon.count(cause)
        for _ in range(1000):
            frames = rig.frames()
            car.send_frame(frames.narrow, frames)
            car.wait_for_reply()
            if car.daemon.count(cause) > before:
                break
        assert car.daemon.count(cause) > before
        for _ in range(3):
            reply = car.wait_for_reply(lambda reply: len(reply.model.position.x) == 0)
            assert (reply.valid, reply.desired_curvature) == (False, CURVATURE)
        stream_until(rig, lambda reply: reply.valid and reply.model.frameId > frames.narrow.frame_id)


def test_a_model_that_gives_nan_publishes_no_plan(make_bundle):
    with connected_car(make_bundle(curvature=math.nan)) as car:
        rig = Rig(car)
        reply = rig.drive()
        assert (reply.valid, reply.desired_curvature, len(reply.model.position.x)) == (False, 0, 0)
        assert rig.logged("not finite: curvature") == 1


def test_camerad_may_restart_with_other_cameras_but_unknown_ones_are_refused(telltale_bundle):
    pytest.importorskip("msgq")
    with connected_car(telltale_bundle, "msgq", camera_timeout_s=0.1) as car:
        rig = Rig(car)
        stream_until(rig, lambda reply: reply.valid)
        car.stop_cameras()
        rig.cameras = DeviceCameras(Camera.centred(640, 480, 500), None)
        stream_until(rig, lambda _: car.daemon.count("no known camera gives 640x480"))
        car.stop_cameras()
        rig.cameras, restart_id = cameras_for_size(1928, 1208), rig.frame_id
        reply = stream_until(rig, lambda reply: reply.valid and reply.model.frameId > restart_id)
        assert list(reply.odometry.trans) == pytest.approx([20, 100, 50], abs=0.5)


def test_a_visionipc_client_never_receives_before_it_has_buffers(telltale_bundle, monkeypatch):
    """The msgq of openpilot 0.10.1 and before aborts if it does. The installed one forgives it."""
    vision_ipc = pytest.importorskip("selfdrive_e2e.firmware_shims.vision_ipc")
    buffers_at_receipt = []

    class Watched(vision_ipc.VisionIpcClient):
        def recv(self, timeout_ms):
            buffers_at_receipt.append(self.num_buffers)
            return super().recv(timeout_ms)

    with connected_car(telltale_bundle, "msgq") as car:
        assert Rig(car).drive().valid
        monkeypatch.setattr(vision_ipc, "VisionIpcClient", Watched)
        vision_ipc.VisionIpcCameras().receive(0)
    assert set(buffers_at_receipt) == {4}


def test_refused_cameras_are_not_asked_again_at_every_frame(telltale_bundle, monkeypatch):
    vision_ipc, sizes = pytest.importorskip("selfdrive_e2e.firmware_shims.vision_ipc"), []

    def refuse(*size):
        sizes.append(size)
        raise InputError("unknown")

    with connected_car(telltale_bundle, "msgq") as car:
        assert Rig(car).drive().valid
        monkeypatch.setattr(vision_ipc, "cameras_for_size", refuse)
        monkeypatch.setattr(vision_ipc, "RETRY_S", 600.0)
        cameras = vision_ipc.VisionIpcCameras()
        assert cameras.receive(0) is cameras.receive(0) is None
    assert len(sizes) == 1 and cameras.silence() == "unknown"


def test_a_reused_visionipc_buffer_is_noticed_and_a_displaced_daemon_exits(telltale_bundle):
    transport = pytest.importorskip("selfdrive_e2e.firmware_shims.msgq_transport")
    with connected_car(telltale_bundle, "msgq") as car:
        rig = Rig(car)
        assert rig.drive().valid
        cameras = transport.VisionIpcCameras()  # a second reader, which sits on its frames
        assert cameras.receive(0) is None
        rig.drive(1)
        capture = cameras.receive(0)
        assert capture.intact()
        rig.drive(4)
        assert not capture.intact()

        with closing(transport.MsgqBus(["modelV2"], [])), pytest.raises(InputError, match="another process now"):
            rig.drive(1)
        assert car.daemon.stop() == 1


def test_tcp_on_openpilots_ports_survives_bad_frames_and_a_restarted_peer(telltale_bundle, own_loopback):
    endpoints = Endpoints(own_loopback, own_loopback)
    flags = ["--transport=zmq", f"--model={telltale_bundle}", f"--bind={own_loopback}", f"--peer={own_loopback}"]
    with DaemonProcess([*flags, "--camera-timeout-s=0.1"]) as daemon:
        with zmq.Context() as context, context.socket(zmq.XPUB) as stranger:
            stranger.linger = 0
            stranger.bind(endpoints.address(own_loopback, NARROW_FRAMES))
            assert stranger.poll(60_000)
            stranger.send_multipart([b"two", b"parts"])
            daemon.wait_for_log("ignored a message on roadRawFrame: not a raw frame")
        with closing(ZmqCar.open_bus(endpoints)) as bus:
            rig = Rig(ZmqCar(bus, daemon))
            reply = stream_until(rig, lambda reply: reply.valid)
            assert 0 <= reply.event("modelV2").logMonoTime - reply.model.timestampEof < 10**12  # on the car's clock
            bus.send(NARROW_FRAMES, bytes(MAX_MESSAGE_BYTES + 1))
            oversized_id = rig.frame_id
            stream_until(rig, lambda reply: reply.valid and reply.model.frameId > oversized_id)
        assert daemon.stop() == 0


def test_a_taken_port_is_a_one_line_error(telltale_bundle, own_loopback):
    flags = ["--transport=zmq", f"--model={telltale_bundle}", f"--bind={own_loopback}", f"--peer={own_loopback}"]
    with socket.create_server((own_loopback, 50972)):
        daemon = DaemonProcess(flags)
        with pytest.raises(InputError, match="exited with status 1"), daemon:
            pass
    address = f"tcp://{own_loopback}:50972"
    assert daemon.log == [f"selfdrive-e2e: error: cannot publish cameraOdometry on {address}: Address already in use"]


def test_a_taken_unix_socket_is_not_stolen(tmp_path_factory):
    endpoints = Endpoints(ipc_dir=tmp_path_factory.mktemp("ipc"))
    with closing(ZmqBus(endpoints, ["modelV2"], [])), pytest.raises(InputError, match="already in use"):
        ZmqBus(endpoints, ["modelV2"], [])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--transport=zmq", "--camera-timeout-s=nan"], "must be between"),
        (["--transport=msgq", "--peer=127.0.0.1"], "need --transport zmq"),
        (["--transport=zmq", "--ipc-dir=no such folder"], "is not a folder"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, cause, capsys):
    assert main(["daemon", *flags]) == 1
    assert cause in capsys.readouterr().err
