import pytest

from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.recordings.segment_log import read_segment_log
from selfdrive_e2e.recordings.series import Series

CAR = {"vEgo": 10.0}
VECTOR = {"z": 0.05, "valid": True}
OLD_VECTOR = {"value": [0.0, 0.0, 0.05], "valid": True}
RATIOS = {"wheelbase": 2.7, "steerRatio": 15.0}


@pytest.mark.parametrize(
    ("source", "services"),
    [
        ("localiser", {"livePose": {"velocityDevice": VECTOR, "angularVelocityDevice": VECTOR}}),
        (
            "localiser",
            {"liveLocationKalmanDEPRECATED": {"velocityDevice": OLD_VECTOR, "angularVelocityDevice": OLD_VECTOR}},
        ),
        ("yaw rate sensor", {"carState": CAR | {"yawRate": -0.05}, "livePose": {"velocityDevice": VECTOR}}),
        ("yaw rate sensor", {"carState": CAR | {"yawRate": -2.865}}),
        ("camera odometry", {"carState": CAR, "cameraOdometry": {"rot": [0.0, 0.0, 0.05]}}),
        ("steering angle", {"carState": CAR | {"steeringAngleDeg": -12.53}, "carParams": RATIOS}),
    ],
)
def test_a_right_turn_is_positive_whatever_logged_it(tmp_path, source, services):
    (tmp_path / "rlog").write_bytes(b"".join(encode_event(name, 10**9, fields) for name, fields in services.items()))
    tracks = read_segment_log(tmp_path / "rlog", pytest.fail).tracks
    assert (tracks.yaw_rate_source, tracks.yaw_rate_rps.value_at(1.0)) == (source, pytest.approx(0.05, rel=0.01))


def logged_at_1_s(tmp_path, services_at):
    events = (encode_event(name, i * 10**8, fields) for i in range(21) for name, fields in services_at(i / 10).items())
    (tmp_path / "rlog").write_bytes(b"".join(events))
    return read_segment_log(tmp_path / "rlog", pytest.fail).tracks.logged_at(1.0, 1.0, 0)


@pytest.mark.parametrize(("sensed", "accel_mps2"), [(-1.5, -1.5), (0.0, -2.0)])
def test_the_cars_acceleration_is_its_own_or_else_its_change_of_speed(tmp_path, sensed, accel_mps2):
    logged = logged_at_1_s(tmp_path, lambda time_s: {"carState": {"vEgo": 10 - 2 * time_s, "aEgo": sensed}})
    assert logged.accel_mps2 == pytest.approx(accel_mps2)


@pytest.mark.parametrize(
    ("services", "command"),
    [
        ({"drivingModelData": {"action": {"desiredAcceleration": -1.5, "shouldStop": True}}}, (-1.5, True)),
        ({"modelV2": {"action": {"desiredAcceleration": 0.5}, "acceleration": {"x": [2.0]}}}, (0.5, False)),
        ({"modelV2": {"action": {"desiredCurvature": 0.01}, "acceleration": {"x": [2.0]}}}, (2.0, None)),
        ({"drivingModelData": {"action": {"desiredCurvature": 0.01}}}, (None, None)),
    ],
)
def test_a_model_that_logged_no_acceleration_is_not_taken_to_ask_for_zero(tmp_path, services, command):
    logged = logged_at_1_s(tmp_path, lambda _: services)
    assert (logged.model_accel_mps2, logged.model_should_stop) == command


def test_a_qlog_gives_the_lane_lines_that_its_model_saw(tmp_path):
    lane = {"leftY": -1.5, "leftProb": 0.9, "rightY": 2.0, "rightProb": 0.1}
    assert logged_at_1_s(tmp_path, lambda _: {"drivingModelData": {"laneLineMeta": lane}}).model_lane_y_m == (
        -1.5,
        None,
    )


def test_a_change_of_speed_across_a_hole_is_no_acceleration():
    rows = [(i / 10, 10 + i / 10) for i in range(20)] + [(3.0, 50.0)] + [(4 + i / 10, 30.0) for i in range(20)]
    accel_mps2 = Series.of(rows).slope()
    assert [accel_mps2.value_at(time_s) for time_s in (0, 1.9, 3, 4)] == [pytest.approx(1), pytest.approx(1), None, 0]
