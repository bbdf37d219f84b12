import math
import os
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

from selfdrive_e2e.firmware_shims.car_side import vehicle_events
from selfdrive_e2e.firmware_shims.daemon_process import PATIENCE_S, DaemonProcess
from selfdrive_e2e.firmware_shims.raw_frames import RawFrame, encode_raw_frame
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE, RELEASES
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.firmware_shims.services import NARROW_FRAMES, PUBLISHED, SUBSCRIBED
from selfdrive_e2e.firmware_shims.shadow.comparison import MAX_WAITING, ShadowLink
from selfdrive_e2e.firmware_shims.shadow.summary import summarise
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.transport import Report
from tests.firmware_shims.predictions import random_prediction
from tests.firmware_shims.rig import CAMERAS, CRUISING, PERIOD_NS, picture
from tests.firmware_shims.trees import own_rings


class Inbox(list):
    """A bus with no way to send."""

    def receive(self, timeout_s=0.0):
        while self:
            yield "modelV2", self.pop(0)


def stock(frame_id, curvature=0.0, valid=True, time_ns=None, **fields):
    identity = {"frameId": frame_id, "timestampEof": time_ns or frame_id * PERIOD_NS}
    return encode_event("modelV2", 1, {**identity, "action": {"desiredCurvature": curvature}, **fields}, valid)


def report(frame_id):
    prediction = replace(random_prediction(), frame_id=frame_id, desired_curvature=frame_id / 1000)
    return Report(prediction, frame_id * PERIOD_NS, 0.0, 0.005)


def test_answers_pair_by_frame_whichever_comes_first():
    inbox, rows = Inbox([stock(1, 0.01), b"garbage!" * 4, stock(3, 0.03), stock(4, time_ns=7)]), []
    with closing(ShadowLink(inbox, DEFAULT_RELEASE, rows.append)) as link:
        link.update()
        for frame_id in (1, 1, 2, 4):  # a stall repeats a frame
            link.publish(report(frame_id), 0)
        inbox.append(stock(2, 0.02))
    pairs = [(row.frame_id, row.ours and row.ours.curvature, row.stock and row.stock.curvature) for row in rows]
    assert pairs == [(1, 0.001, 0.01), (2, 0.002, 0.02), (3, None, 0.03), (4, None, 0.0), (4, 0.004, None)]


def test_frames_do_not_wait_for_ever_for_a_missing_stock_model():
    rows = []
    link = ShadowLink(Inbox(), DEFAULT_RELEASE, rows.append)
    for frame_id in range(1, MAX_WAITING + 4):
        link.publish(report(frame_id), 0)
    assert [row.frame_id for row in rows] == [1, 2, 3]


@pytest.mark.parametrize(("version", "accel"), [("0.9.8", None), ("0.9.9", 0.0)])
def test_the_stock_models_answer_is_read_as_its_release_gives_it(version, accel):
    full = stock(1, position={"y": (PLAN_TIMES_S * 0.25).tolist()}, leadsV3=[{"prob": 0.9, "x": [31.0]}])
    rows = []
    ShadowLink(Inbox([full, stock(2, math.nan), stock(3, valid=False)]), RELEASES[version], rows.append).close()
    assert (rows[0].stock.accel_mps2, rows[0].stock.path_y_m, rows[0].stock.lead_x_m) == (accel, 0.5, 31.0)
    assert [row.stock.fault for row in rows] == ["", "impossible curvature", "marked invalid"]


def test_a_shadow_daemon_records_the_difference_and_displaces_nothing(transport, make_bundle, tmp_path, monkeypatch):
    flags = ["--transport", transport, f"--shadow={tmp_path}/record", "--camera-timeout-s=600"]
    flags += [f"--model={make_bundle(curvature=0.001)}"]
    like = FramePair(picture(CAMERAS.narrow, 0))
    with ExitStack() as stack:
        # The car holds every one of modeld's publishers. A daemon that opened one would fail, or make `send` fail.
        if transport == "zmq":
            services = (*SUBSCRIBED, NARROW_FRAMES, *PUBLISHED)
            bus = stack.enter_context(closing(ZmqBus(Endpoints(ipc_dir=tmp_path), services, ())))
            daemon = stack.enter_context(DaemonProcess([*flags, f"--ipc-dir={tmp_path}"]))

            def send(frame):
                bus.send(NARROW_FRAMES, encode_raw_frame(RawFrame(frame, frame.time_ns, has_wide=False)))
        else:
            from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus, VisionIpcSender

            stack.enter_context(own_rings(monkeypatch))
            bus = stack.enter_context(closing(MsgqBus((*SUBSCRIBED, *PUBLISHED), ())))
            camerad = stack.enter_context(closing(VisionIpcSender(like)))
            daemon = stack.enter_context(DaemonProcess(flags))
            assert os.getpriority(os.PRIO_PROCESS, daemon.process.pid) >= 5

            def send(frame):
                camerad.send(frame, wide=False)

        # A shadow does not answer, so the car cannot keep in step with it: it drives until the log says enough.
        for frame_id in range(1, round(PATIENCE_S * 20)):
            time_ns = frame_id * PERIOD_NS
            for service, data in vehicle_events(CRUISING, time_ns).items():
                bus.send(service, data)
            for service in PUBLISHED:
                bus.send(service, stock(frame_id, -0.001))
            send(picture(CAMERAS.narrow, 100 + frame_id % 50, frame_id, time_ns))
            time.sleep(0.05)
            if daemon.count("valid from frame"):
                break
        if transport == "msgq":
            readers = [DEFAULT_RELEASE.ring_path(service).read_bytes()[:8] for service in ("carState", "modelV2")]
            assert readers == [bytes(8)] * 2
        assert daemon.stop() == 0
    (model,) = summarise(tmp_path / "record")["models"]
    worst = model["worst_moments"][0]
    assert (worst["speed_mps"], worst["stock"]["curvature"]) == (20, -0.001)
    assert 0.4 < worst["lateral_accel_mps2"] <= 0.8 + 1e-6
