import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from onnx import TensorProto, helper

from selfdrive_e2e.bundle import Manifest, load_bundle, write_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.prediction import LaneChangeDirection, LaneChangeState
from selfdrive_e2e.vehicle import VehicleState
from tests.bundles import build_graph

CAMERA = Camera.centred(160, 120, 60.0)  # sees all of both model frames
CRUISING = VehicleState(speed_mps=20.0)


def grey(level, camera=CAMERA, **stamps):
    pixels = np.full(camera.width * camera.height * 3 // 2, 128, np.uint8)
    pixels[: camera.width * camera.height] = level
    return Frame.from_i420(pixels, camera, **stamps)


def frames(step, jitter_ms=0, camera=CAMERA):
    """Step n is grey level 10 + n in the narrow camera and 110 + n in the wide one, so a picture names its moment."""
    stamps = {"frame_id": step, "time_ns": (50 * step + jitter_ms) * 10**6}
    return FramePair(grey(10 + step, camera, **stamps), grey(110 + step, camera, **stamps))


def drive(driver, steps, vehicle=CRUISING):
    return [driver.step(frames(step), vehicle) for step in steps]


def remembered_steps(prediction):
    return [round(row[0]) - 10 if row.any() else None for row in prediction.outputs["echo_feature_history"]]


@pytest.fixture
def make_driver(make_bundle):
    return lambda **outputs: Driver(load_bundle(make_bundle(echo=True, **outputs)))


@pytest.fixture
def driver(make_driver):
    return make_driver(curvature_per_level=-2e-5)


@pytest.fixture
def blinded_at_step_20(tmp_path):
    """A graph that steers gently, and whose acceleration is infinite only on the picture of step 20."""
    manifest, model = build_graph(echo=True, curvature=0.0005, acceleration=98.0)
    (node,) = (node for node in model.graph.node if node.output == ["acceleration"])
    model.graph.node.remove(node)
    model.graph.node.append(helper.make_node("Add", ["levels", "acceleration.value"], ["distance"]))
    model.graph.node.append(helper.make_node("Reciprocal", ["distance"], ["acceleration"]))
    return Driver(write_bundle(tmp_path / "blind.bundle", manifest, model.SerializeToString()))


def test_it_is_invalid_and_commands_nothing_until_a_past_frame_exists(driver):
    predictions = drive(driver, range(6))
    assert [p.valid for p in predictions] == [False] * 4 + [True] * 2
    assert {(p.reason, p.desired_curvature, p.confidence) for p in predictions[:4]} == {("no past frame", 0.0, "red")}


def test_the_model_sees_both_cameras_now_and_a_fifth_of_a_second_ago(driver):
    for step, prediction in list(enumerate(drive(driver, range(100))))[4:]:
        assert prediction.outputs["features"].tolist() == [10 + step, 6 + step, 110 + step, 106 + step]
        assert (prediction.frame_id, prediction.frame_gap_s) == (step, 0.2)


def test_one_camera_feeds_both_inputs(driver):
    assert driver.step(FramePair(grey(77)), CRUISING).outputs["features"].tolist() == [77] * 4


def test_features_are_remembered_oldest_first_and_only_from_steps_that_had_a_past(driver):
    predictions = drive(driver, range(131))
    assert remembered_steps(predictions[14]) == [None] * 7 + [6, 10]
    assert remembered_steps(predictions[130]) == list(range(94, 130, 4))


def test_jitter_and_dropped_frames_do_not_shift_history(driver):
    rng = np.random.default_rng(0)
    for step in sorted(set(range(61)) - {31, 45, 46, 57}):
        prediction = driver.step(frames(step, jitter_ms=int(rng.integers(-4, 5))), CRUISING)
        assert prediction.valid == (step >= 4)
    assert remembered_steps(prediction) == list(range(24, 60, 4))


def test_a_neighbour_stands_in_for_a_dropped_past_frame_and_the_gap_is_reported(driver):
    prediction = drive(driver, [*range(10), 11, 12, 13, 14])[-1]
    assert (prediction.valid, prediction.outputs["features"][1], prediction.frame_gap_s) == (True, 10 + 9, 0.25)


def test_nothing_older_than_a_hole_in_the_history_is_shown(driver):
    prediction = drive(driver, [*range(30), *range(36, 49)])[-1]
    assert remembered_steps(prediction) == [None] * 7 + [40, 44]


def test_a_repeated_frame_is_invalid_and_changes_nothing(driver):
    *_, before, repeat, after = drive(driver, [*range(10), 9, 10])
    assert (repeat.valid, repeat.reason) == (False, "repeated frame")
    assert repeat.desired_curvature == before.desired_curvature
    driver.reset()
    np.testing.assert_equal(vars(after), vars(drive(driver, range(11))[-1]))


@pytest.mark.parametrize("resume", [25, 45], ids=["time goes back", "long gap"])
def test_a_break_in_time_forgets_history_and_the_lane_change(make_driver, resume):
    driver = make_driver(lane_change_probs=[0.0, 1.0, 0.0])
    drive(driver, range(20))
    driver.request_lane_change(LaneChangeDirection.LEFT)
    assert drive(driver, range(20, 30))[-1].lane_change_state == LaneChangeState.STARTING
    predictions = drive(driver, range(resume, resume + 5))
    assert [p.valid for p in predictions] == [False] * 4 + [True]
    assert remembered_steps(predictions[-1]) == [None] * 9
    assert predictions[0].lane_change_state == LaneChangeState.OFF


@pytest.mark.parametrize(("jump_deg", "valid"), [(0.3, True), (2.0, False)])
def test_only_a_large_calibration_jump_forgets_history(driver, jump_deg, valid):
    drive(driver, range(10))
    moved = replace(CRUISING, calibration=Calibration(rpy_rad=(0.0, math.radians(jump_deg), 0.0)))
    assert [p.valid for p in drive(driver, range(10, 15), moved)] == [valid] * 4 + [True]


def test_another_camera_forgets_history(driver):
    drive(driver, range(10))
    assert driver.step(frames(10, camera=Camera.centred(320, 240, 120.0)), CRUISING).reason == "no past frame"


def test_calibration_turns_both_cameras(driver):
    picture = grey(0)
    picture.y[:] = np.arange(CAMERA.width)
    vehicle = replace(CRUISING, calibration=Calibration(rpy_rad=(0.0, 0.0, 0.2)))
    outputs = driver.step(FramePair(picture, picture), vehicle).outputs
    for name in ("echo_narrow", "echo_wide"):
        assert outputs[name][0, 5, 16] == pytest.approx(CAMERA.cx + 60 * math.tan(0.2), abs=1.5)


def test_without_a_calibration_it_gives_odometry_but_no_command(driver):
    prediction = drive(driver, range(10), replace(CRUISING, calibration=None))[-1]
    assert (prediction.valid, prediction.reason, prediction.desired_curvature) == (False, "no calibration", 0.0)
    assert prediction.outputs["translation_mps"][0] == 20.0


def test_the_car_state_reaches_the_model(driver):
    vehicle = VehicleState(speed_mps=13.0, lateral_delay_s=0.3, longitudinal_delay_s=0.5, left_hand_traffic=True)
    outputs = drive(driver, [0], vehicle)[0].outputs
    assert (outputs["echo_speed_mps"], outputs["echo_left_hand_traffic"]) == (13.0, 1.0)
    np.testing.assert_allclose(outputs["echo_action_delay_s"], [0.375, 0.575])


def test_with_no_speed_every_valid_step_is_told_the_models_own_estimate(driver):
    predictions = drive(driver, range(10), VehicleState())
    assert [p.outputs["echo_speed_mps"].item() for p in predictions if p.valid] == [20.0] * 6


def test_the_speed_estimate_is_smoothed(driver):
    drive(driver, range(10), VehicleState(speed_mps=10.0))
    speed = drive(driver, range(10, 21), VehicleState())[-1].outputs["echo_speed_mps"].item()
    assert speed == pytest.approx(20 - 10 / math.e)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"speed_mps": math.nan}, "speed"),
        ({"speed_mps": 1e6}, "speed"),
        ({"lateral_delay_s": math.inf}, "lateral delay"),
        ({"longitudinal_delay_s": -0.1}, "longitudinal delay"),
        ({"steering_torque": math.nan}, "torque"),
        ({"calibration": Calibration(rpy_rad=(0.0, math.nan, 0.0))}, "calibration"),
        ({"calibration": Calibration(rpy_rad=())}, "calibration"),
    ],
)
def test_a_bad_car_state_is_invalid_for_that_step_only(driver, fields, cause):
    before = drive(driver, range(10))[-1]
    bad = driver.step(frames(10), replace(CRUISING, **fields))
    assert (bad.valid, bad.outputs, bad.desired_curvature) == (False, {}, before.desired_curvature)
    assert cause in bad.reason
    assert all(p.valid for p in drive(driver, range(11, 20)))


def test_a_non_finite_output_is_invalid_and_is_not_remembered(blinded_at_step_20):
    predictions = drive(blinded_at_step_20, range(25))
    before, bad = predictions[19:21]
    assert (bad.valid, bad.reason, bad.outputs) == (False, "model output is not finite: acceleration", {})
    assert (bad.desired_curvature, bad.desired_accel) == (before.desired_curvature, -1.0)
    assert all(p.valid for p in predictions[21:])
    assert 20 not in remembered_steps(predictions[24])


def test_curvature_rises_at_the_jerk_limit_to_the_acceleration_limit(make_driver):
    predictions = drive(make_driver(curvature=0.1), range(20))[4:]
    lateral_accels = [p.desired_curvature * 20.0**2 for p in predictions]
    np.testing.assert_allclose(lateral_accels, np.minimum(0.25 * np.arange(1, 17), 3.0))


def test_lane_lines_neither_steer_nor_gate(make_driver):
    prediction = drive(make_driver(lane_line_probs=0.0, lane_lines=9.0, curvature=0.001), range(10))[-1]
    assert (prediction.confidence, prediction.desired_curvature) == ("green", pytest.approx(0.001))


def test_no_road_is_valid_but_red(make_driver):
    prediction = drive(make_driver(road_prob=0.1), range(10))[-1]
    assert (prediction.valid, prediction.confidence) == (True, "red")


@pytest.mark.parametrize(
    ("probs_now", "state"), [([0.1, 0.0, 0.9], LaneChangeState.STARTING), ([1.0, 0.0, 0.0], LaneChangeState.FINISHING)]
)
def test_a_requested_lane_change_lasts_while_the_model_believes_in_it(make_driver, probs_now, state):
    driver = make_driver(lane_change_probs=[probs_now] + [[0.5, 0.0, 0.5]] * 3)
    drive(driver, range(10))
    driver.request_lane_change(LaneChangeDirection.RIGHT)
    first, *_, last = drive(driver, range(10, 25))
    assert np.argwhere(first.outputs["echo_lane_change_impulses"]).tolist() == [[39, 1]]
    assert (last.lane_change_state, last.lane_change_direction) == (state, LaneChangeDirection.RIGHT)


def test_a_clock_feeds_the_timing_and_nothing_else(make_bundle):
    bundle = load_bundle(make_bundle(curvature_per_level=1e-5))
    timed = Driver(bundle, clock=itertools.count(step=7).__next__)
    for one, other in zip(drive(timed, range(10)), drive(Driver(bundle), range(10)), strict=True):
        np.testing.assert_equal(vars(one), vars(other))
    assert (timed.timing.preprocess_ns, timed.timing.inference_ns) == (7, 7)


def test_rolling_backwards_is_a_standstill_to_the_model(driver):
    prediction = drive(driver, range(5), VehicleState(speed_mps=-0.4))[-1]
    assert (prediction.valid, prediction.outputs["echo_speed_mps"], prediction.should_stop) == (True, 0.0, True)


@pytest.mark.parametrize(
    "vehicle", [VehicleState(-2.0), *(VehicleState(v, reverse_gear=True) for v in (0.0, 8.0, None))]
)
def test_reversing_never_asks_to_accelerate_or_claims_forward_motion(make_driver, vehicle):
    driver = make_driver(acceleration=1.5, curvature=0.01)
    prediction = drive(driver, range(8), vehicle)[-1]
    assert (prediction.valid, prediction.desired_accel, prediction.should_stop) == (True, 0.0, True)
    assert (prediction.desired_curvature, prediction.confidence, prediction.outputs["echo_speed_mps"]) == (0, "red", 0)
    assert prediction.outputs["translation_mps_std"][0] >= prediction.outputs["translation_mps"][0]
    moving_off = drive(driver, [8], VehicleState(-0.02))[-1]
    assert (moving_off.desired_accel, moving_off.should_stop) == (1.5, False)


def test_motion_is_scaled_to_the_past_frames_true_age(make_driver):
    outputs = drive(make_driver(rotation_rps=0.1), [*range(10), 11, 12, 13, 14])[-1].outputs
    assert (outputs["translation_mps"][0], outputs["rotation_rps"][2]) == pytest.approx((16, 0.08))
    assert outputs["rotation_rps_std"][2] == pytest.approx(0.0025)


def test_the_speed_estimate_allows_for_an_older_past_frame(driver):
    prediction = drive(driver, [0, 5], VehicleState())[-1]
    assert prediction.outputs["echo_speed_mps"] == 20.0 * 0.2 / 0.25


def test_a_model_that_has_lost_its_past_cannot_end_a_lane_change(driver):
    drive(driver, range(10))
    driver.request_lane_change(LaneChangeDirection.LEFT)
    drive(driver, range(10, 18))
    turned = replace(CRUISING, calibration=Calibration(rpy_rad=(0.0, 0.0, 0.1)))
    assert drive(driver, range(18, 22), turned)[-1].lane_change_state == LaneChangeState.STARTING


def test_a_graph_that_fails_while_driving_is_invalid(tmp_path):
    manifest, model = build_graph()
    (node,) = (node for node in model.graph.node if node.output == ["road_prob"])
    model.graph.node.remove(node)
    model.graph.node.append(helper.make_node("Cast", ["speed_mps"], ["index"], to=TensorProto.INT64))
    model.graph.node.append(helper.make_node("GatherElements", ["road_prob.value", "index"], ["road_prob"]))
    driver = Driver(write_bundle(tmp_path / "fragile.bundle", manifest, model.SerializeToString()))
    assert drive(driver, range(5), VehicleState(speed_mps=0.0))[-1].valid
    (prediction,) = drive(driver, [5])
    assert (prediction.valid, prediction.outputs) == (False, {})
    assert "failed to run" in prediction.reason


def test_smoothing_lags_the_steering_by_as_much_as_the_model_is_told(tmp_path):
    manifest, model = build_graph(curvature=0.0005, echo=True)
    smoothed = manifest.model_copy(update={"steering_smoothing_s": 0.2})
    predictions = drive(Driver(write_bundle(tmp_path / "x.bundle", smoothed, model.SerializeToString())), range(70))
    lag_s = sum(1 - prediction.desired_curvature / 0.0005 for prediction in predictions if prediction.valid) * 0.05
    assert lag_s == pytest.approx(0.2, abs=1e-3)
    assert predictions[-1].outputs["echo_action_delay_s"] == pytest.approx([0.2 + 0.075 + 0.2, 0.3 + 0.075])


def smoothed_driver(path, order, **outputs):
    manifest, model = build_graph(**outputs)
    smoothed = manifest.model_copy(update={"steering_smoothing_s": 0.2, "steering_filter_order": order})
    return Driver(write_bundle(path, smoothed, model.SerializeToString()))


def test_a_second_order_filter_has_the_same_mean_lag_and_starts_more_gently(tmp_path):
    first, second = (
        np.array([p.desired_curvature / 0.0005 for p in drive(driver, range(70)) if p.valid])
        for driver in (smoothed_driver(tmp_path / f"{order}.bundle", order, curvature=0.0005) for order in (1, 2))
    )
    assert [(1 - shares).sum() * 0.05 for shares in (first, second)] == pytest.approx([0.2, 0.2], abs=1e-3)
    assert (first[0], second[0]) == pytest.approx((1 / 5, 1 / 9))


@pytest.mark.parametrize("speed_mps", [20.0, 0.0], ids=["at the limit", "at rest"])
def test_a_second_order_filter_does_not_wind_up(tmp_path, speed_mps):
    driver = smoothed_driver(tmp_path / "x.bundle", 2, curvature_per_level=0.01)
    for step in range(40):
        held = driver.step(FramePair(grey(228, time_ns=step * 50_000_000)), VehicleState(speed_mps)).desired_curvature
    straight = driver.step(FramePair(grey(128, time_ns=40 * 50_000_000)), CRUISING)
    assert straight.desired_curvature == pytest.approx(max(held - 5.0 * 0.05 / 20.0**2, 0.0))  # at the jerk limit


def test_a_plan_that_would_overflow_its_message_is_invalid(make_driver):
    prediction = drive(make_driver(plan_position=-3e38), range(6))[-1]
    assert (prediction.reason, prediction.outputs) == ("model output is absurd: plan_position", {})


def counting_graph():
    """Its recurrent state counts the steps that it has been handed through."""
    manifest, model = build_graph()
    model.graph.input.append(helper.make_tensor_value_info("count", TensorProto.FLOAT, (1, 1)))
    model.graph.output.append(helper.make_tensor_value_info("counted", TensorProto.FLOAT, (1, 1)))
    model.graph.initializer.append(helper.make_tensor("unit", TensorProto.FLOAT, (1,), [1.0]))
    model.graph.node.append(helper.make_node("Add", ["count", "unit"], ["counted"]))
    fields = manifest.model_dump()
    fields["inputs"]["count"] = fields["outputs"]["counted"] = {"shape": (1, 1)}
    return fields | {"recurrent_state": {"count": "counted"}}, model.SerializeToString()


def test_a_recurrent_state_comes_from_one_spacing_ago_and_is_zero_after_a_break(tmp_path):
    fields, model = counting_graph()
    driver = Driver(write_bundle(tmp_path / "counting.bundle", Manifest(**fields), model))
    counts = [driver.step(frames(step), CRUISING).outputs["counted"].item() for step in (*range(16), *range(40, 46))]
    assert counts == [1] * 8 + [2] * 4 + [3] * 4 + [1] * 6


@pytest.mark.parametrize("state", [{}, {"count": "absent"}, {"count": "features"}, {"speed_mps": "counted"}])
def test_a_recurrent_state_must_pair_an_input_of_its_own_with_a_like_output(state):
    with pytest.raises(ValueError, match=r"count|speed_mps"):
        Manifest(**counting_graph()[0] | {"recurrent_state": state})
