import pytest

from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.recordings.segment_log import read_segment_log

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
