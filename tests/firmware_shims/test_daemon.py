"""One daemon process a transport, driven in lock step. Each test must leave it able to recover."""

import math
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from selfdrive_e2e.firmware_shims.car_side import connected_car
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.firmware_shims.services import SUBSCRIBED
from selfdrive_e2e.geometry import Calibration
from tests.firmware_shims.rig import ACCELERATION, CAMERAS, CRUISING, CURVATURE, Rig


@pytest.fixture(scope="module")
def shared_rig(transport, telltale_bundle):
    with connected_car(telltale_bundle, transport) as car:
        yield Rig(car)


@pytest.fixture
def rig(shared_rig):
    assert shared_rig.drive().valid
    yield shared_rig
    assert shared_rig.drive().valid, "the daemon did not recover"


def test_both_cameras_reach_the_model_and_its_action_comes_back(rig):
    reply = rig.drive(1, {"narrow": 200, "wide": 30, "skew_ns": 11_000_000})
    assert all(reply.event(service).valid for service in ("modelV2", "drivingModelData", "cameraOdometry"))
    assert list(reply.odometry.trans) == pytest.approx([20, 200, 30], abs=0.5)
    assert (reply.desired_curvature, reply.desired_accel) == (CURVATURE, ACCELERATION)
    assert (reply.model.frameId, reply.model.frameIdExtra) == (rig.frame_id, rig.frame_id + 1000)
    assert reply.model.modelExecutionTime > 0


def test_openpilots_schema_decodes_what_comes_off_the_wire(openpilot_log, rig):
    model, summary, odometry = (
        next(iter(openpilot_log.Event.read_multiple_bytes(rig.drive(1).messages[service])))
        for service in ("modelV2", "drivingModelData", "cameraOdometry")
    )
    assert model.valid
    assert model.modelV2.action.desiredCurvature == summary.drivingModelData.action.desiredCurvature == CURVATURE
    assert (model.modelV2.position.x[32], model.modelV2.leadsV3[0].x[0]) == (200, 40)
    assert odometry.cameraOdometry.roadTransformTrans[2] == pytest.approx(1.22)


def test_speed_delays_and_traffic_side_are_followed(rig):
    reply = rig.drive(3, speed_mps=12.0, lateral_delay_s=0.4, longitudinal_delay_s=0.6, left_hand_traffic=True)
    assert reply.odometry.trans[0] == 12
    assert list(reply.odometry.rot) == pytest.approx([0.475, 0.675, 1])


def test_live_calibration_turns_the_view(rig):
    ramp = {"narrow": np.linspace(0, 255, CAMERAS.narrow.width).round()}
    straight = rig.drive(3, ramp).odometry.trans[1]
    turned = rig.drive(8, ramp, calibration=Calibration((0, 0, 0.06)))
    shift_px = CAMERAS.narrow.focal_px * math.tan(0.06)
    assert turned.valid
    assert turned.odometry.trans[1] - straight == pytest.approx(shift_px * 255 / CAMERAS.narrow.width, rel=0.1)


def test_a_lane_change_needs_blinker_nudge_and_a_clear_blind_spot(rig):
    def progress(**vehicle):
        reply = rig.drive(3, **vehicle)
        meta = reply.model.meta
        return str(meta.laneChangeState), str(meta.laneChangeDirection), list(reply.odometry.wideFromDeviceEuler)[:2]

    nudge = {"right_blinker": True, "steering_pressed": True, "steering_torque": -1.0}
    assert progress(right_blinker=True) == ("preLaneChange", "right", [0, 0])
    assert progress(**nudge, right_blind_spot=True) == ("preLaneChange", "right", [0, 0])
    assert progress(**nudge) == ("laneChangeStarting", "right", [0, 1])
    assert progress(lateral_active=False) == ("off", "none", [0, 0])


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ({"speed_mps": None}, "carState is stale"),
        ({"speed_mps": math.nan}, "carState holds a non-finite"),
        ({"calibration": Calibration((0, math.inf, 0))}, "liveCalibration holds a non-finite"),
        ({"pictures": {"skew_ns": 22_000_000}}, "out of sync"),
    ],
)
def test_bad_input_is_invalid_holds_the_curve_and_is_logged_once(rig, trouble, cause):
    start = len(rig.daemon.log)
    reply = rig.drive(**trouble)
    assert not any(reply.event(service).valid for service in reply.messages)
    assert (reply.desired_curvature, reply.desired_accel, reply.model.confidence) == (CURVATURE, 0, "red")
    assert rig.logged(cause, start) == 1


def test_dropped_frames_are_counted_and_spoil_nothing(rig):
    before = rig.drive(1).model.frameDropPerc
    rig.frames()
    reply = rig.drive(1)
    assert (reply.valid, reply.event("cameraOdometry").valid) == (True, True)
    assert reply.model.frameDropPerc == pytest.approx(before + 0.5, abs=0.05)  # one frame in the filter's 200
    assert rig.drive().event("cameraOdometry").valid


def test_a_backlog_is_skipped_for_the_newest_pair(rig):
    def frames_answered():
        first = rig.frame_id + 1
        rig.daemon.process.send_signal(signal.SIGSTOP)
        try:
            for luma in range(10, 130, 10):
                rig.car.send_frames(rig.frames(narrow=luma))
            rig.car.send_vehicle(CRUISING, rig.time_ns)
            time.sleep(0.2)
        finally:
            rig.daemon.process.send_signal(signal.SIGCONT)
        seen = set()
        last = rig.car.wait_for_reply(lambda reply: seen.add(reply.model.frameId) or rig.frame_id in seen)
        _, narrow_luma, wide_luma = last.odometry.trans  # both are rescaled if the past frame was not 0.2 s old
        assert narrow_luma / wide_luma == pytest.approx(120 / 50, abs=0.01)
        return sum(frame_id >= first for frame_id in seen)

    # On a busy machine the sender's own queue can trickle out one frame at a time, which is then no backlog.
    assert any(frames_answered() < 12 for _ in range(6))


def test_garbage_is_ignored(rig):
    rng, start = np.random.default_rng(0), len(rig.daemon.log)
    whole = encode_event("liveCalibration", rig.time_ns, {"rpyCalib": [0, 0, 0]})
    wild_pointer = whole[:32] + b"\xfc\xff\xff\x0f\x08\x00\x08\x00" + whole[40:]
    for service in SUBSCRIBED:
        for data in (bytes(64), rng.bytes(64), rng.bytes(20_000), whole[:-8], wild_pointer, b"?"):
            rig.car.bus.send(service, data)
    rig.daemon.wait_for_log("ignored a message on carState")
    assert rig.drive(2).valid
    assert rig.logged("ignored a message on carState", start) == 1


def test_the_process_is_small_and_loads_no_training_or_video_library(rig):
    process = Path("/proc", str(rig.daemon.process.pid))
    if not process.exists():
        pytest.skip("needs Linux's /proc")
    maps = (process / "maps").read_text()
    assert "/onnxruntime/" in maps
    assert not [name for name in ("/torch/", "/cv2/", "/av/") if name in maps]
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    assert int(status["VmHWM"].split()[0]) < 200_000
