import os
import shutil
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from itertools import islice, pairwise
from pathlib import Path

import av
import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED
from selfdrive_e2e.firmware_shims.webcam import Webcam, WebcamStream
from selfdrive_e2e.firmware_shims.webcam_cameras import WebcamCameras
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from selfdrive_e2e.geometry import Camera
from tests.firmware_shims.camera_feeds import WEBCAM_SIZE, LiveCar, PipedWebcam, encoded, open_nut, until

CAMERA = Camera.centred(*WEBCAM_SIZE, 200.0)


@pytest.fixture
def pipes(tmp_path):
    paths = [tmp_path / "narrow: cam", tmp_path / "wide cam"]
    for path in paths:
        os.mkfifo(path)
    return paths


@pytest.fixture(scope="module")
def highway(samples):
    with av.open(str(samples / "highway" / "solidWhiteRight.mp4")) as container:
        return [picture.reformat(*WEBCAM_SIZE, "yuv420p") for picture in islice(container.decode(video=0), 0, 30, 10)]


def recorded_shots(pipe, pictures, codec, pixel_format, edit=lambda packet: packet, **mode):
    recording = pipe.with_name("recording.nut")
    container, stream = open_nut(recording, codec, pixel_format, **mode)
    with container:
        for number, picture in enumerate(pictures):
            levels = "JPEG" if pixel_format.startswith("yuvj") else "MPEG"
            picture = picture.reformat(*mode.get("size", WEBCAM_SIZE), pixel_format, dst_color_range=levels)
            container.mux(edit(encoded(stream, picture, number * 10**9 // 30)))
    return shots_through(pipe, recording)


def shots_through(pipe, recording):
    writer = threading.Thread(target=pipe.write_bytes, args=(recording.read_bytes(),))
    writer.start()
    shots = []
    try:
        stream = WebcamStream(Webcam(pipe, CAMERA), 20.0)
        with pytest.raises(InputError, match="its stream ended"):
            stream.read(shots.append, lambda: False)
    finally:
        writer.join()
    return shots


@pytest.mark.parametrize(
    ("codec", "pixel_format"),
    [("mjpeg", "yuvj422p"), ("mjpeg", "yuvj420p"), ("rawvideo", "yuyv422"), ("rawvideo", "nv12")],
)
def test_footage_comes_through_each_format_with_its_levels(pipes, highway, codec, pixel_format):
    shots = recorded_shots(pipes[0], highway, codec, pixel_format)
    for shot, picture in zip(shots, highway, strict=True):
        frame = shot.stream.decode(shot, 7, 9)  # after the device has closed
        assert (frame.camera, frame.full_range) == (CAMERA, codec == "mjpeg")
        y, chroma = frame.y.astype(float), np.concatenate([frame.u, frame.v]).astype(float)
        if frame.full_range:
            y, chroma = 16 + y * 219 / 255, 128 + (chroma - 128) * 224 / 255
        planes = picture.to_ndarray()
        assert np.abs(y - planes[:96]).mean() < 1.5
        assert np.abs(chroma.ravel() - planes[96:].ravel()).mean() < 1.5


@pytest.mark.parametrize(("codec", "pixel_format"), [("mjpeg", "yuvj422p"), ("rawvideo", "yuyv422")])
def test_a_cut_frame_is_refused_and_the_next_is_not(pipes, highway, codec, pixel_format):
    def cut_first(packet):
        if packet.pts:
            return packet
        cut = av.Packet(bytes(packet)[: packet.size * 3 // 4])
        cut.pts, cut.dts, cut.time_base, cut.stream, cut.is_keyframe = 0, 0, packet.time_base, packet.stream, True
        return cut

    first, second, _ = recorded_shots(pipes[0], highway, codec, pixel_format, cut_first)
    with pytest.raises(InputError, match="a frame is damaged"):
        first.stream.decode(first, 0, 0)
    assert second.stream.decode(second, 0, 0).y.std() > 10


@pytest.mark.parametrize(
    ("codec", "mode", "offer"),
    [
        ("mjpeg", {"size": (80, 48)}, "80x48 mjpeg at 30 fps"),
        ("ffv1", {}, "160x96 ffv1"),
    ],
)
def test_another_mode_than_was_asked_for_is_named_and_refused(pipes, codec, mode, offer):
    black = av.VideoFrame.from_ndarray(np.zeros((96, 160, 3), np.uint8), format="rgb24")
    with pytest.raises(InputError, match=f"it offers {offer}.*Needed: 160x96"):
        recorded_shots(pipes[0], [black], codec, "yuvj420p" if codec == "mjpeg" else "yuv420p", **mode)


def test_tags_that_are_not_utf_8_are_no_obstacle(pipes):
    recording = pipes[0].with_name("recording.nut")
    container, stream = open_nut(recording, "rawvideo", "yuv420p")
    with container:
        container.metadata["title"] = "Z?rich"
        container.mux(encoded(stream, av.VideoFrame(*WEBCAM_SIZE, "yuv420p"), 0))
    recording.write_bytes(recording.read_bytes().replace(b"Z?rich", "Zürich".encode("latin-1")))
    assert len(shots_through(pipes[0], recording)) == 1


def test_what_is_no_camera_is_refused_at_the_start(tmp_path):
    (tmp_path / "clip.mp4").touch()
    refusals = {
        tmp_path / "video0": "no such device",
        tmp_path / "clip.mp4": "neither a device nor a named pipe",
        Path(os.devnull): "not a Video4Linux2 camera",  # the verdict of FFmpeg's V4L2 input, so this build has one
    }
    for path, refusal in refusals.items():
        with pytest.raises(InputError, match=refusal):
            WebcamCameras([Webcam(path, CAMERA)], 20.0)


def captures(cameras, count):
    return [until(lambda: cameras.receive(0.05)).frames for _ in range(count)]


def test_ids_count_true_time_through_lost_frames_unplugging_and_replugging(pipes):
    with closing(WebcamCameras([Webcam(pipes[0], CAMERA)], 20.0)) as cameras:
        with PipedWebcam(pipes[0], lost=lambda number: number % 6 > 3) as webcam:
            before = [pair.narrow for pair in captures(cameras, 6)]
            assert all(webcam.number_of(frame) % 6 <= 3 for frame in before)
        until(lambda: not cameras.receive(0.02) and "its stream ended" in cameras.silence())
        with PipedWebcam(pipes[0]) as webcam:
            after = [pair.narrow for pair in captures(cameras, 3)]
            assert webcam.number_of(after[0]) < webcam.number_of(after[1])
    assert before[-1].frame_id - before[0].frame_id > 5
    for earlier, later in pairwise(before + after):
        assert later.frame_id - earlier.frame_id == pytest.approx((later.time_ns - earlier.time_ns) / 50e6, abs=0.9)


def test_two_webcams_half_a_period_apart_pair_with_their_true_times(pipes):
    webcams = [Webcam(pipes[0], CAMERA), Webcam(pipes[1], Camera.centred(*WEBCAM_SIZE, 80.0))]
    with closing(WebcamCameras(webcams, 20.0)) as cameras, PipedWebcam(pipes[0]) as narrow:
        with PipedWebcam(pipes[1], narrow.start_ns + 16_000_000) as wide:
            for pair in captures(cameras, 5):
                assert (pair.narrow.camera.focal_px, pair.wide.camera.focal_px) == (200, 80)
                assert narrow.number_of(pair.narrow) - wide.number_of(pair.wide) in (0, 1)
                assert 15e6 < abs(pair.wide.time_ns - pair.narrow.time_ns) < 18e6
        until(lambda: not cameras.receive(0.05) and cameras.silence() == f"webcam {pipes[1]}: its stream ended")


def test_the_daemon_drives_on_two_webcams_in_the_cars_own_time(pipes, transport, telltale_bundle, monkeypatch):
    arguments = [f"--transport={transport}", f"--model={telltale_bundle}", "--webcam-mode=160x96"]
    arguments += ["--webcam", *map(str, pipes), "--focal-px", "200", "80"]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sde2e")))
        if transport == "zmq":
            arguments.append(f"--ipc-dir={folder}")
            bus = ZmqBus(Endpoints(ipc_dir=folder), SUBSCRIBED, PUBLISHED)
        else:
            from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus, ring_folder

            monkeypatch.setenv("OPENPILOT_PREFIX", folder.name)
            stack.callback(shutil.rmtree, ring_folder(folder.name), ignore_errors=True)
            bus = MsgqBus(SUBSCRIBED, PUBLISHED)
        car = LiveCar(stack.enter_context(closing(bus)))
        daemon = stack.enter_context(DaemonProcess(arguments))
        narrow = stack.enter_context(PipedWebcam(pipes[0]))
        stack.enter_context(PipedWebcam(pipes[1], narrow.start_ns + 14_000_000))

        def good_odometry():  # valid only if no step was dropped and the past frame is 0.2 s old
            for reply in car.exchange(0.01):
                if reply.event("cameraOdometry").valid and 0 < car.now_ns() - reply.model.timestampEof < 10**9:
                    return reply
            return None

        rebooted_ns = 10**9 - time.monotonic_ns()
        for car.offset_ns in (10**15, rebooted_ns) if transport == "zmq" else (0,):
            reply = until(good_odometry)
            assert reply.valid
            assert reply.model.timestampEof < reply.event("modelV2").logMonoTime < car.now_ns()
        assert daemon.stop() == 0
