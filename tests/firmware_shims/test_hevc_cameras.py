import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from selfdrive_e2e.firmware_shims.hevc_cameras import MAX_PACKET_BYTES, SERVICES, HevcCameras
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from tests.firmware_shims.camera_feeds import KEY_INTERVAL, LiveCar, luma_of, until, video_event
from tests.firmware_shims.rig import PERIOD_NS

DAY_NS = 86_400 * 10**9


class Bridge(LiveCar):
    """Frames and car state advance by one period a packet, however slowly a busy machine sends them."""

    def __init__(self, bus, first_number=0):
        super().__init__(bus, DAY_NS)
        self.number, self.cameras = first_number - 1, (False, True)

    def send(self, delay_ns=0):
        self.number += 1
        for wide in self.cameras:
            event = video_event(self.number, wide=wide, sent_ns=self.now_ns() - delay_ns)
            self.bus.send(SERVICES[wide], event)

    def step(self):
        self.send()
        return self.exchange(0.05, self.number * PERIOD_NS)


@pytest.fixture
def endpoints():
    with tempfile.TemporaryDirectory() as folder:  # tmp_path is too long for a Unix socket
        yield Endpoints(ipc_dir=Path(folder))


@pytest.fixture
def source(endpoints):
    with closing(ZmqBus(endpoints, SERVICES, ())) as bus, closing(HevcCameras(endpoints)) as cameras:
        until(lambda: time.sleep(0.01) or bus.has_subscribers())
        yield Bridge(bus), cameras


def next_capture(bridge, cameras):
    return until(lambda: bridge.send() or cameras.receive(0.05))


def test_one_stream_is_one_camera_until_a_second_starts_and_then_losing_that_is_a_fault(source):
    bridge, cameras = source
    bridge.cameras = (False,)
    assert next_capture(bridge, cameras).wide is None
    bridge.cameras = (False, True)
    frames = until(lambda: (capture := next_capture(bridge, cameras)).wide and capture).frames
    assert frames.wide.frame_id == frames.narrow.frame_id
    assert frames.wide.y[0, 0] == luma_of(frames.wide.frame_id - 2, wide=True)
    bridge.cameras, last_pair = (False,), bridge.number

    def wide_is_missed():
        bridge.send()
        capture = cameras.receive(0.05)
        assert capture is None or capture.narrow.frame.frame_id - 2 <= last_pair
        return cameras.silence() == "no frames from the wide camera"

    until(wide_is_missed)


def test_a_reader_that_was_away_gets_the_newest_picture_and_no_older_one(source):
    bridge, cameras = source
    bridge.cameras = (False,)

    def caught_up():  # a busy machine may decode a burst too late to use it
        for _ in range(2 * KEY_INTERVAL + 3):
            bridge.send()
        time.sleep(0.2)
        capture = cameras.receive(0)
        return capture and capture.narrow.frame.frame_id - 2 == bridge.number and capture

    assert until(caught_up).narrow.frame.y[0, 0] == luma_of(bridge.number)
    assert cameras.receive(0) is None


def test_video_that_falls_behind_is_withheld_and_then_used_again(source):
    bridge, cameras = source
    next_capture(bridge, cameras)
    stamp_ns = bridge.now_ns()

    def late():  # as from a link that carries a tenth of what is sent
        bridge.send(delay_ns=(bridge.now_ns() - stamp_ns) * 9 // 10)
        return cameras.receive(0.05) is None and "late" in cameras.silence()

    until(late)
    late_number = bridge.number
    until(lambda: next_capture(bridge, cameras).narrow.frame.frame_id - 2 > late_number)


def test_without_carstate_the_time_is_the_videos(source):
    bridge, cameras = source
    before_ns = bridge.now_ns()
    next_capture(bridge, cameras)
    assert before_ns <= cameras.now_ns() <= bridge.now_ns()


def test_the_daemon_joins_mid_stream_and_outlasts_loss_garbage_and_a_restart(endpoints, telltale_bundle):
    arguments = ["--transport=zmq", f"--ipc-dir={endpoints.ipc_dir}", "--hevc", f"--model={telltale_bundle}"]
    with closing(ZmqBus(endpoints, (*SUBSCRIBED, *SERVICES), PUBLISHED)) as bus, DaemonProcess(arguments) as daemon:
        bridge = Bridge(bus, first_number=6003)

        def valid_frames():
            replies = [reply for reply in bridge.step() if reply.valid]
            for reply in replies:  # the model saw this very frame, from each camera
                number = reply.model.frameId - 2
                assert list(reply.odometry.trans)[1:] == pytest.approx([luma_of(number), luma_of(number, True)], abs=1)
                assert reply.model.timestampEof == number * PERIOD_NS + 15_000_000
            return [reply.model.frameId - 2 for reply in replies]

        assert until(valid_frames)[0] > 6006

        def loss_is_reported():
            while bridge.number % KEY_INTERVAL:
                bridge.step()
            bridge.number += 1
            broken = range(bridge.number, bridge.number + KEY_INTERVAL - 1)
            assert not [number for _ in range(KEY_INTERVAL) for number in valid_frames() if number in broken]
            return daemon.count("roadEncodeData: a packet was lost")

        until(loss_is_reported)
        bus.send("roadEncodeData", b"not an event")
        bus.send("wideRoadEncodeData", bytes(MAX_PACKET_BYTES + 8))
        daemon.wait_for_log("ignored a message on roadEncodeData")
        daemon.wait_for_log("oversized")
        bridge.number = 2
        until(lambda: any(number < 6000 for number in valid_frames()))
        assert daemon.stop() == 0
