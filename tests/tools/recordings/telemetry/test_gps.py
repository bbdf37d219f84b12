"""GPS as it really is, against the drive that it was taken from."""

import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.telemetry.alignment import Filmed
from selfdrive_e2e.recordings.telemetry.sources import read_motion
from tests.tools.recordings.telemetry.loggers import place_of

TIMES_S = np.arange(0, 60, 0.04)


class Drive:
    def __init__(self, speeds_mps, yaw_rate_rps=0.0):
        self.speed_mps = np.interp(TIMES_S, np.linspace(0, 60, len(speeds_mps)), speeds_mps)
        self.heading = 3 + np.cumsum(yaw_rate_rps * (self.speed_mps != 0)) * 0.04
        north_m, east_m = (np.cumsum(self.speed_mps * axis(self.heading)) * 0.04 for axis in (np.cos, np.sin))
        self.columns = dict(zip(("lat", "lon"), place_of(north_m, east_m), strict=True))
        course = np.degrees(self.heading + np.pi * (self.speed_mps < 0)) % 360
        self.columns |= {"speed (m/s)": np.abs(self.speed_mps), "course": course}

    def logged(self, names, fix_rows=25, row_step=25, phase=0):
        """A fix every `fix_rows` steps of the drive, in a row every `row_step`."""
        rows = np.arange(0, len(TIMES_S), row_step)
        fixes = np.maximum((rows + phase) // fix_rows * fix_rows - phase, 0)
        return {"time": TIMES_S[rows]} | {name: self.columns[name][fixes].round(7) for name in names.split(",")}


def read(tmp_path, columns):
    rows = zip(*columns.values(), strict=True)
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in (columns, *rows)))
    warnings = []
    return read_motion(tmp_path / "a.csv", Filmed(25), 0.0, warnings.append), " ".join(warnings)


def assert_follows(motion, drive, known=TIMES_S < 58, within_mps=0.7):
    speeds_mps = motion.speed_mps.at(TIMES_S)[:, 0]
    assert np.isfinite(speeds_mps[known]).all()
    assert np.abs(speeds_mps - np.abs(drive.speed_mps))[known].max() < within_mps
    assert np.nanmax(np.abs(np.diff(speeds_mps[known])[np.diff(TIMES_S[known]) < 0.05])) / 0.04 < 2.6


@pytest.mark.parametrize("phase", [0, 17])
@pytest.mark.parametrize("names", ["lat,lon", "speed (m/s),course", "lat,lon,speed (m/s),course"])
def test_held_fixes_give_smooth_motion_through_a_stop(tmp_path, names, phase):
    drive = Drive([20, 20, 0, 0, 20, 20, 20], 0.05)
    motion, warnings = read(tmp_path, drive.logged(names, row_step=1, phase=phase))
    assert_follows(motion, drive, within_mps=1.0)
    assert motion.yaw_rate_rps.at([5, 15, 35, 50])[:, 0] == pytest.approx(0.05, abs=0.003)
    assert "only repeating the last fix" in warnings and not motion.reverses_at(TIMES_S).any()


@pytest.mark.parametrize("names", ["lat,lon", "lat,lon,speed (m/s),course"])
@pytest.mark.parametrize("fault", ["zeros", "frozen", "missing", "flagged"])
def test_a_tunnel_is_a_hole_and_not_a_stop(tmp_path, names, fault):
    drive = Drive([20, 25])
    columns = drive.logged(names) | ({"fix": 3.0 * np.ones(60)} if fault == "flagged" else {})
    for name in columns.keys() - {"time"}:
        columns[name][20:30] = {"frozen": columns[name][19], "missing": np.nan}.get(
            fault, 0.0 if name != "lat" or fault == "zeros" else 5.0
        )
    motion, warnings = read(tmp_path, columns)
    assert_follows(motion, drive, (TIMES_S < 19) | ((TIMES_S > 30) & (TIMES_S < 58)))
    assert motion.speed_mps.value_at(25) is None and np.abs(motion.yaw_rate_rps.values).max() < 0.01
    assert ("10 without a GPS fix" in warnings) == (fault != "missing")


@pytest.mark.parametrize(
    ("name", "rows", "error"),
    [
        ("lat", [0], 0.3),
        ("lat", [30], 3e-4),
        ("lon", slice(30, None), 1e-3),
        ("speed (m/s)", [30], 130),
        ("speed (m/s)", slice(30, 32), -21),
        ("course", [30], 140),
    ],
    ids=["stale start", "multipath", "leap", "speed spike", "speed lost", "course spike"],
)
def test_one_bad_fix_leaves_no_trace(tmp_path, name, rows, error):
    drive = Drive([21, 21])
    columns = drive.logged("lat,lon" if name in ("lat", "lon") else "speed (m/s),course")
    columns[name][rows] += error
    motion, _ = read(tmp_path, columns)
    assert_follows(motion, drive, within_mps=0.1)
    assert np.abs(motion.yaw_rate_rps.values).max() < 0.01


@pytest.mark.parametrize("how", ["lat,lon", "speed (m/s),course", "sign", "gear"])
def test_reversing_is_told_from_driving_forward(tmp_path, how):
    drive = Drive([-3, -3, 0, 0, 10, 10, 0, -2, -2, 0, 12], 0.03)
    columns = drive.logged(how if "," in how else "speed (m/s)")
    if how == "sign":
        columns["speed (m/s)"] = drive.speed_mps[::25]
    if how == "gear":
        columns["gear"] = np.where(drive.speed_mps[::25] < 0, "R", "D")
    motion, _ = read(tmp_path, columns)
    assert motion.reverses_at([3, 27, 45, 58]).tolist() == [True, False, True, False]
    assert motion.speed_mps.value_at(3) == pytest.approx(3, abs=0.1)
    assert np.abs(motion.yaw_rate_rps.values).max(initial=0) < 0.05


@pytest.mark.parametrize(("rows", "sigma_m"), [(25, 1.0), (5, 0.5), (2, 0.3)])
def test_scattered_fixes_neither_turn_nor_reverse_a_standing_car(tmp_path, rows, sigma_m):
    drive = Drive([12, 12, 0, 0, 0, 5, 0, 0, 15, 20], 0.04)
    columns, rng = drive.logged("lat,lon", rows, rows), np.random.default_rng(0)
    for name, m_per_deg in (("lat", 111_195), ("lon", 55_600)):
        columns[name] += rng.normal(0, sigma_m / m_per_deg, len(columns[name]))
    motion, _ = read(tmp_path, columns)
    assert not motion.reverses_at(TIMES_S).any() and motion.yaw_rate_rps.value_at(20) is None
    assert np.abs(motion.speed_mps.at(TIMES_S)[:, 0] - drive.speed_mps).mean() < 0.6


@pytest.mark.parametrize(("per_mps", "unit"), [(3.6, "km/h"), (2.23694, "mph"), (1.94384, "knots")])
def test_positions_show_the_unit_of_a_bare_speed_and_without_them_it_is_said(tmp_path, per_mps, unit):
    drive = Drive([5, 25])
    columns = drive.logged("lat,lon") | {"speed": per_mps * drive.speed_mps[::25]}
    motion, warnings = read(tmp_path, columns)
    assert_follows(motion, drive, within_mps=0.01)
    assert f"is in {unit}" in warnings
    assert "names no unit, so it is taken as m/s" in read(tmp_path, {key: columns[key] for key in ("time", "speed")})[1]


@pytest.mark.parametrize("name", ["heading", "yaw"], ids=["radians taken for degrees", "positive to the left"])
def test_positions_overrule_an_angle_of_another_unit_or_sign(tmp_path, name):
    drive = Drive([15, 15], 0.08)
    motion, warnings = read(
        tmp_path, drive.logged("lat,lon") | {name: drive.heading[::25] * (1 if name == "heading" else -1)}
    )
    assert motion.yaw_rate_rps.value_at(30) == pytest.approx(0.08, rel=0.02) and "another sign or unit" in warnings


@pytest.mark.parametrize(
    "times",
    [
        ["23:59:58", "23:59:59", "00:00:00", "00:00:01"],
        ["31/12/2023 23:59:58", "31/12/2023 23:59:59", "1/1/2024 0:00:00", "1/1/2024 0:00:01"],
        [f"1/1/2024 0:30:0{second}" for second in range(4)],
        [f"2024/01/01 9:30:0{second} UTC" for second in range(4)],
        ["59:58.0", "59:59.0", "00:00.0", "00:01.0"],
        [115958, 115959, 120000, 120001],
        [235958, 235959, 0, 1],
        [45292.5 + second / 86400 for second in range(4)],
        [1_700_000_000_000 + 1000 * second for second in range(4)],
        [1_700_000_000_000_000_000 + 10**9 * second for second in range(4)],
    ],
)
def test_every_way_to_write_four_seconds_gives_four_seconds(tmp_path, times):
    motion, _ = read(tmp_path, {"time": times, "vEgo": [10, 11, 12, 13]})
    assert motion.speed_mps.times_s == pytest.approx([0, 1, 2, 3], abs=1e-3)
    assert motion.speed_mps.values[:, 0].tolist() == [10, 11, 12, 13]


def test_a_date_from_before_the_first_fix_is_dropped_aloud(tmp_path):
    times = ["1980-01-06T00:00:00", *(f"2024-01-01T12:00:0{second}" for second in range(3))]
    motion, warnings = read(tmp_path, {"time": times, "vEgo": [0, 11, 12, 13]})
    assert motion.span_s == (0, 2) and "1 without a usable time" in warnings


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"time": [*range(20), *np.arange(20) + 0.5], "vEgo": [10] * 20 + [12] * 20}, "starts again after 20 rows"),
        ({"time": ["1/1/2024 12:00", "1/1/2024 12:01"], "vEgo": [1, 2]}, "lost its seconds"),
        ({"time": [0, 1], "lat": [4807.038, 4807.048], "lon": [1131.0, 1131.0]}, "not in degrees"),
        ({"time": [0, 1, 2], "vEgo": [30] * 3, "yaw rate": [2, 2, 2]}, "lateral acceleration.*name the units"),
    ],
)
def test_what_could_only_be_guessed_is_refused(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, columns)
