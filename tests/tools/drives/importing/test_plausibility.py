import numpy as np
import pytest

from selfdrive_e2e.drives.importing.openpilot import logged_trajectory
from selfdrive_e2e.drives.importing.plausibility import MAX_ACCEL_MPS2, plausible
from selfdrive_e2e.drives.importing.trajectory import Trajectory, even_times
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings.segment_log import read_segment_log
from selfdrive_e2e.recordings.series import Series
from tests.tools.drives.importing.conftest import imported
from tests.tools.recordings.telemetry.loggers import place_of
from tests.tools.replay.scenes import numbered, write_video

KNOWN = ("--focal-px", 90, "--pitch-deg", 0, "--yaw-deg", 0, "--no-depth", "--detector", "none")


def imported_with(tmp_path, header, rows):
    (tmp_path / "a.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    (drive,) = imported(write_video(tmp_path / "a.mp4", numbered(1) * 40, fps=5), tmp_path / "out", *KNOWN)
    return drive.arrays


def test_held_fixes_at_a_steady_speed_teach_no_acceleration(tmp_path):
    arrays = imported_with(tmp_path, "time,lat,lon", [(row / 25, *place_of(20 * (row // 25), 0)) for row in range(250)])
    assert arrays["speed_mps"] == pytest.approx(20, abs=0.01)
    assert np.nanmax(np.abs(arrays["future_acceleration"])) < 0.05


def test_reversing_is_left_out_aloud_and_no_plan_crosses_it(tmp_path, capsys):
    speeds = [2, 2, 2, 0, -2, -2, 0, 2, 2, 2]
    arrays = imported_with(tmp_path, "time,vEgo,yaw rate", [(t, speed, 0) for t, speed in enumerate(speeds)])
    times_s = arrays["time_s"]
    assert not ((times_s > 3.3) & (times_s < 5.7)).any() and len(set(arrays["clip"])) == 2
    assert np.nanmax(arrays["plan"][times_s < 3.3][..., 0]) < 5.1
    assert "left out, because the car reverses" in capsys.readouterr().err


def test_a_routes_reverse_gear_is_left_out_though_its_speed_is_positive(tmp_path):
    states = ({"vEgo": 2.0, "yawRate": 0.01, "gearShifter": "reverse" if 20 <= n < 40 else "drive"} for n in range(60))
    (tmp_path / "rlog").write_bytes(
        b"".join(encode_event("carState", n * 10**8, car) for n, car in enumerate(states, 1))
    )
    tracks = read_segment_log(tmp_path / "rlog", pytest.fail).tracks
    trajectory = plausible(logged_trajectory(tracks, even_times(0, 6), Calibration()), lambda _: None)
    assert (trajectory.run_at(np.array([1.0, 3.0, 5.0])) >= 0).tolist() == [True, False, True]


def test_a_leap_in_speed_becomes_a_hole_and_hard_braking_stays():
    times_s, warnings = even_times(0, 12), []
    speed_mps = np.interp(times_s, [0, 3, 3.05, 6, 9], [10, 10, 30, 30, 3])
    rates = (Series.of(np.column_stack([times_s, values])) for values in (speed_mps, 0 * times_s))
    trajectory = plausible(Trajectory.planar(times_s, *rates), warnings.append)
    labels = trajectory.labels(times_s)
    assert np.nanmax(labels["future_acceleration"]) <= MAX_ACCEL_MPS2
    assert np.nanmin(labels["future_acceleration"]) == pytest.approx(-9)
    assert (trajectory.run_at(np.array([2.5, 3.0, 3.5])) >= 0).tolist() == [True, False, True]
    assert "more than a car can do" in warnings[0]
