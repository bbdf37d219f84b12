"""Against the checkout in `OPENPILOT_DIR`, which is only read. Run once for each release."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import capnp
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims.checkout import find_package
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.releases import RELEASES, describe_release
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.firmware_shims.services import PUBLISHED, VIDEO
from selfdrive_e2e.firmware_shims.shadow.summary import summarise
from selfdrive_e2e.firmware_shims.vehicle_tracker import VehicleTracker
from tests.firmware_shims.predictions import random_prediction
from tests.firmware_shims.trees import CONFIG, own_rings, schema_imports


@pytest.fixture(scope="module")
def log(checkout):
    parser = capnp.SchemaParser()
    yield parser.load(str(checkout.package_root / "cereal/log.capnp"), imports=schema_imports(checkout))


def decoded(log, prediction):
    messages = MessageBuilder(drawable_blanks=True).build(prediction, 1)
    return [getattr(next(iter(log.Event.read_multiple_bytes(messages[name]))), name) for name in PUBLISHED]


def test_what_was_read_is_what_the_checkouts_own_code_gives(checkout, log):
    services = runpy.run_path(str(checkout.package_root / "cereal/services.py"))["SERVICE_LIST"]
    assert checkout.ring_sizes == {name: getattr(row, "queue_size", 10 * 2**20) for name, row in services.items()}
    assert checkout.action_accel == ("desiredAcceleration" in log.ModelDataV2.Action.schema.fields)
    modeld = (checkout.package_root / "selfdrive/modeld/modeld.py").read_text()
    for service in {*PUBLISHED, *checkout.subscribed} - {"carParams"}:
        assert f'"{checkout.wire_name(service)}"' in modeld
    assert "config_realtime_process(7, 54)" in modeld


def test_the_table_agrees_with_the_source(checkout):
    """A development tree or a fork may differ from the release whose number it carries."""
    if checkout.version not in RELEASES or describe_release(checkout).count("=") > bool(checkout.bridge_fault):
        pytest.skip("the checkout is not one of the releases in the table")
    known = RELEASES[checkout.version]
    for name in ("sized_rings", "ring_prefix", "subscribed", "action_accel", "bridge_fault", "streams"):
        assert getattr(known, name) == getattr(checkout, name)
    for service in (*PUBLISHED, *known.subscribed, *VIDEO):
        assert known.ring_path(service) == checkout.ring_path(service)
        assert known.ring_bytes(service) == checkout.ring_bytes(service)


def test_consumers_find_what_they_read(checkout, log):
    prediction = random_prediction()
    outputs = prediction.outputs
    model, summary, odometry = decoded(log, prediction)
    assert model.action.desiredCurvature == summary.action.desiredCurvature == prediction.desired_curvature
    if checkout.action_accel:
        assert (model.action.desiredAcceleration, model.action.shouldStop) == (prediction.desired_accel, True)
    for name in ("position", "velocity", "acceleration"):
        assert list(getattr(model, name).x) == outputs[f"plan_{name}"][:, 0].tolist()
    assert (model.frameId, model.timestampEof) == (odometry.frameId, odometry.timestampEof) == (41, 7 * 10**9)
    assert (model.meta.laneChangeState, model.meta.laneChangeDirection) == ("laneChangeFinishing", "right")
    assert model.meta.desirePrediction[8 + log.Desire.laneChangeRight] == outputs["lane_change_probs"][1, 2]
    assert model.meta.disengagePredictions.brakeDisengageProbs[0] == 1
    assert (model.laneLines[2].y[0], model.laneLineProbs[2]) == (
        summary.laneLineMeta.rightY,
        outputs["lane_line_probs"][2],
    )
    assert [getattr(model.leadsV3[1], name)[0] for name in "xyva"] == outputs["leads"][1, 0].tolist()
    assert [getattr(model.leadsV3[1], f"{name}Std")[0] for name in "xyva"] == outputs["leads_std"][1, 0].tolist()
    assert (list(odometry.trans), list(odometry.rotStd)) == (
        outputs["translation_mps"].tolist(),
        outputs["rotation_rps_std"].tolist(),
    )
    assert odometry.roadTransformTrans[2] == outputs["camera_height_m"][0]


def test_a_blank_message_holds_all_that_is_indexed_without_a_check(log):
    model, _, odometry = decoded(log, replace(random_prediction(), valid=False, outputs={}))
    assert {
        len(axis) for curve in (model.position, *model.laneLines, *model.roadEdges) for axis in (curve.x, curve.z)
    } == {33}
    assert (len(model.laneLines), list(model.laneLineProbs), len(model.roadEdgeStds)) == (4, [0] * 4, 2)
    assert (len(model.meta.disengagePredictions.brakeDisengageProbs), len(odometry.transStd)) == (5, 3)


@pytest.mark.parametrize("side", ["left", "right"])
def test_we_read_what_the_release_sends(checkout, log, side):
    left = side == "left"
    car = {
        "vEgo": 20.0,
        "steeringTorque": 3.0,
        "steeringPressed": True,
        f"{side}Blinker": True,
        f"{side}Blindspot": True,
    }
    events = {
        "carState": car,
        "carControl": {"latActive": left},
        "carParams": {"steerActuatorDelay": 0.125, "longitudinalActuatorDelay": 0.5},
        "driverMonitoringState": {"isRHD": left},
        "liveCalibration": {"rpyCalib": [0, 0.125, 0.0625], "wideFromDeviceEuler": [0, 0.03125, 0], "height": [1.5]},
        "roadCameraState": {"frameId": 9},
    }
    tracker = VehicleTracker()
    for service, fields in events.items():
        event = log.Event.new_message(logMonoTime=1, **{checkout.wire_name(service): fields})
        tracker.update(decode_event(event.to_bytes())[1])
    state = tracker.state(1)
    assert (state.speed_mps, state.steering_torque, state.steering_pressed, tracker.camera_frame_id) == (20, 3, True, 9)
    assert state.left_blinker == state.left_blind_spot == state.lateral_active == state.left_hand_traffic == left
    assert state.right_blinker == state.right_blind_spot != left
    assert (state.lateral_delay_s, state.longitudinal_delay_s) == (0.325, 0.5)
    calibration = state.calibration
    assert (calibration.rpy_rad[1], calibration.wide_from_device_rad[1], calibration.height_m) == (0.125, 0.03125, 1.5)


@pytest.mark.parametrize("mode", ["control", "shadow"])
def test_the_genuine_manager_starts_and_stops_the_daemon(checkout, telltale_bundle, tmp_path, monkeypatch, mode):
    if not list(find_package(checkout.root, "msgq").glob("visionipc/*.so")):
        pytest.skip("the checkout's msgq has not been built")
    root = tmp_path / "openpilot"
    package_root = root / checkout.package_root.relative_to(checkout.root)
    for name in ("cereal", "common", "system/manager"):
        shutil.copytree(checkout.package_root / name, package_root / name)
    for name in ("msgq", "opendbc"):  # as a device links them when it starts
        (root / name).symlink_to(find_package(checkout.root, name))
    if package_root == root:
        shutil.copytree(checkout.root / "openpilot", root / "openpilot", symlinks=True)
    stock = (package_root / CONFIG).read_bytes()
    flags = [f"--{mode}", f"--model={telltale_bundle}", *["--allow-simulation-only"] * (mode == "control")]
    assert main(["launcher", "install", f"--openpilot={root}", *flags]) == 0
    monkeypatch.setenv("PARAMS_ROOT", str(tmp_path / "params"))
    with own_rings(monkeypatch):
        checkout.ring_path("any").parent.mkdir()
        command = [sys.executable, "-P", Path(__file__).with_name("genuine_manager.py"), root, mode]
        environment = os.environ | {"PYTHONPATH": str(root), "PYTHONDONTWRITEBYTECODE": "1"}
        result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout.splitlines()[-1])
    assert (seen["offroad"], seen["state"]["running"], seen["exit"]) == (0, True, 0), result.stderr
    assert seen["state"]["shouldBeRunning"] == (mode == "control")
    if mode == "control":
        # The telltale's rotation shows the delays, one of them from the params store, and the side of traffic.
        lateral_s, longitudinal_s, left_hand = seen["messages"]["cameraOdometry"]["rot"]
        expected_s = 0.25 if checkout.live_delay else 0.325
        assert (lateral_s - longitudinal_s, left_hand) == pytest.approx((expected_s - 0.5, 1))
        assert seen["state"]["name"] == "modeld"
        assert seen["messages"]["modelV2"]["action"]["desiredCurvature"] > 0
    else:
        assert list(seen["messages"]) == ["modelV2"]  # the stock model's
        assert summarise(tmp_path / "selfdrive-e2e-shadow")["models"][0]["frames"]["compared"] >= 15
    assert main(["launcher", "undo", f"--openpilot={root}"]) == 0
    assert (package_root / CONFIG).read_bytes() == stock
