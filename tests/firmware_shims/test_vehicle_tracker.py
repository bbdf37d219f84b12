import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size, device_cameras
from selfdrive_e2e.firmware_shims.schema import decode_event, encode_event, service_of
from selfdrive_e2e.firmware_shims.vehicle_tracker import VehicleTracker

NOW = 100_000_000_000
GOOD = {
    "carState": {"vEgo": 20.0, "leftBlinker": True, "steeringTorque": 3.0, "rightBlindspot": True},
    "carControl": {"latActive": True},
    "liveCalibration": {"rpyCalib": [0, 0.125, -0.0625], "wideFromDeviceEuler": [0, 0, 0.25], "height": [1.5]},
    "liveDelay": {"lateralDelay": 0.375},
}


def send(tracker, service, fields, age_s=0.0, valid=True):
    tracker.update(decode_event(encode_event(service, NOW - int(age_s * 1e9), fields, valid))[1])


def healthy_tracker():
    tracker = VehicleTracker()
    for service, fields in GOOD.items():
        send(tracker, service, fields)
    return tracker


def test_a_genuine_log_gives_a_parked_calibrated_comma_3x(parked_events):
    tracker = VehicleTracker()
    for event in parked_events:
        tracker.update(event)
    end_ns = 87_158_749_279  # the last frame
    state = tracker.state(end_ns)
    assert tracker.fault(end_ns) == ""
    assert (state.speed_mps, state.steering_torque, state.lateral_active) == (0, -13, False)
    assert state.calibration.rpy_rad == pytest.approx((0, 0.0615, 0.0434), abs=1e-4)
    assert state.calibration.height_m == pytest.approx(1.150, abs=1e-3)
    assert {str(e.carState.gearShifter) for e in parked_events if service_of(e) == "carState"} == {"drive", "park"}
    assert (tracker.calibrated, tracker.device_type, tracker.sensor) == (True, "tizi", "ox03c10")
    assert device_cameras(tracker.device_type, tracker.sensor).narrow.focal_px == 2648


@pytest.mark.parametrize(
    ("speed_mps", "gear", "reversing"),
    [(-1.0, "unknown", True), (2.0, "reverse", True), (0.0, "reverse", True), (-0.02, "drive", False)],
)
def test_reversing_is_read_from_the_speeds_sign_or_the_gear(speed_mps, gear, reversing):
    tracker = healthy_tracker()
    send(tracker, "carState", {"vEgo": speed_mps, "gearShifter": gear})
    assert tracker.state(NOW).reversing == reversing


def test_fresh_events_fill_the_state():
    tracker = healthy_tracker()
    state = tracker.state(NOW)
    assert tracker.fault(NOW) == ""
    assert (state.speed_mps, state.steering_torque, state.lateral_delay_s) == (20, 3, 0.375)
    assert (state.left_blinker, state.right_blinker, state.lateral_active) == (True, False, True)
    assert (state.left_blind_spot, state.right_blind_spot) == (False, True)
    assert state.calibration.wide_from_device_rad == (0, 0, 0.25)


def test_a_cold_calibration_is_used_although_calibrationd_marks_it_invalid():
    tracker = VehicleTracker()
    send(tracker, "carState", GOOD["carState"])
    assert (tracker.fault(NOW), tracker.state(NOW).calibration) == ("no liveCalibration yet", None)
    send(tracker, "liveCalibration", {"rpyCalib": [0, 0, 0], "calStatus": "uncalibrated"}, valid=False)
    assert (tracker.fault(NOW), tracker.calibrated) == ("", False)
    assert tracker.state(NOW).calibrating
    send(tracker, "liveCalibration", {"rpyCalib": [0, 0, 0], "calStatus": "calibrated"})
    assert not tracker.state(NOW).calibrating


@pytest.mark.parametrize(
    ("service", "fields", "options", "cause"),
    [
        ("carState", {}, {"age_s": 0.21}, "carState is stale"),
        ("carState", {}, {"age_s": -0.3}, "frames are late"),
        ("carState", {}, {"valid": False}, "marked invalid"),
        ("carState", {"vEgo": math.nan}, {}, "carState holds a non-finite"),
        ("carState", {"steeringTorque": math.inf}, {}, "carState holds a non-finite"),
        ("liveCalibration", {}, {"age_s": 3}, "liveCalibration is stale"),
        ("liveCalibration", {"rpyCalib": []}, {}, "three angles"),
        ("liveCalibration", {"rpyCalib": [0, math.nan, 0]}, {}, "liveCalibration holds"),
        ("liveCalibration", {"rpyCalib": [0, 0, 1.5]}, {}, "liveCalibration holds"),
        ("liveCalibration", {"height": [300]}, {}, "liveCalibration holds"),
        ("liveCalibration", {}, {"age_s": -60}, "before the sender's clock restarted"),
        ("liveDelay", {"lateralDelay": math.nan}, {}, "liveDelay"),
    ],
)
def test_bad_input_is_a_named_fault_until_good_input_follows(service, fields, options, cause):
    tracker = healthy_tracker()
    before = tracker.state(NOW)
    send(tracker, service, GOOD[service] | fields, **options)
    during = tracker.state(NOW)
    assert cause in tracker.fault(NOW)
    assert (during.calibration, during.lateral_delay_s) == (before.calibration, before.lateral_delay_s)
    assert (during.speed_mps is None) == (not during.left_blinker) == (service == "carState")
    send(tracker, service, GOOD[service])
    assert (tracker.fault(NOW), tracker.state(NOW)) == ("", before)


def test_a_stale_car_control_means_nobody_steers():
    tracker = healthy_tracker()
    send(tracker, "carControl", {"latActive": True}, age_s=1)
    assert not tracker.state(NOW).lateral_active


def test_the_cars_nominal_delay_holds_only_until_one_is_measured():
    tracker, params = VehicleTracker(), {"steerActuatorDelay": 0.125, "longitudinalActuatorDelay": 0.5}
    send(tracker, "carParams", params)
    assert (tracker.state(NOW).lateral_delay_s, tracker.state(NOW).longitudinal_delay_s) == (0.325, 0.5)
    send(tracker, "liveDelay", {"lateralDelay": 0.25})
    send(tracker, "carParams", params)
    assert tracker.state(NOW).lateral_delay_s == 0.25


@pytest.mark.parametrize("service", ["driverMonitoringState", "driverMonitoringStateV2"])
def test_a_wheel_on_the_right_means_left_hand_traffic(service):
    tracker = healthy_tracker()
    send(tracker, service, {"isRHD": True})
    assert tracker.state(NOW).left_hand_traffic


@settings(max_examples=400)
@given(st.sampled_from(sorted(GOOD)), st.lists(st.tuples(st.integers(0, 159), st.integers(0, 255)), max_size=6))
def test_damaged_events_never_put_an_unusable_number_in_the_state(service, damage):
    data = bytearray(encode_event(service, NOW, GOOD[service]))
    for place, byte in damage:
        data[place % len(data)] = byte
    tracker = healthy_tracker()
    with contextlib.suppress(InputError):
        tracker.update(decode_event(bytes(data))[1])
    state = tracker.state(NOW)
    assert state.speed_mps is None or abs(state.speed_mps) <= 100
    assert 0 <= state.lateral_delay_s <= 1
    assert all(abs(angle) <= 0.5 for angle in state.calibration.rpy_rad)


def test_cameras_are_found_by_sensor_device_or_size_and_never_guessed():
    assert device_cameras("mici", "os04c10") == cameras_for_size(1344, 760)
    assert device_cameras("neo", "unknown").wide is None
    with pytest.raises(InputError, match="mici"):
        device_cameras("mici", "unknown")
    with pytest.raises(InputError, match="640x480"):
        cameras_for_size(640, 480)
