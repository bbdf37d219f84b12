import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings import spreadsheet
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.recordings.telemetry.alignment import Filmed
from selfdrive_e2e.recordings.telemetry.sources import read_motion
from tests.tools.replay.scenes import numbered, write_video

PLAIN = "time,speed\n0,10\n0.5,12.5\n1,15\n"


def read(tmp_path, content, warn=lambda _: None):
    path = tmp_path / "my 'trip' é.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_motion(path, Filmed(20), 0.0, warn)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", " ").encode("utf-16-be"),
        "Straße;TIME [s];Speed (km/h)\nä;0;36\n\n;;\nö;0,5;45,0\nü;1;54\n".encode("cp1252"),
        'sep=,\r\n"Time, s","Speed"\r\n"0","10,0"\r\n"0,5","12,5"\r\n1,15,\r\n',
        "# exported\ntimestamp_ms, speed_mph\n1700000001000, 33.554\n1700000000000, 22.369\n1700000000500, 27.962\n",
        "Frame,vEgo\n0,10\n5,\n10,12.5\n20,1.5E+01\n",
        "time,speed\n2024-05-01T10:00:00Z,10\n2024-05-01T10:00:00.5Z,12.5\n2024-05-01T10:00:01Z,15\n",
        "time;speed\n5/1/2024 12:59:59,5 PM;10\n5/1/2024 1:00:00 PM;12,5\n5/1/2024 1:00:00,5 PM;15\n",
        'time (ms),speed\n00:00.0,10\n500,12.5\n"1,000.0",15\n',
        'time (ms),speed\n0,10\n500,12.5\n"1,000",15\n',
        "time (ms);speed\n0;10\n500;12,5\n1.000;15\n",
        "time (us);speed\n0;10\n1.000.000;15\n",
        "time;speed\n0,000;10,000\n1,000;15,000\n",
        "time,speed\n0,10.000\n1,15.000\n",
        'Trip of 1 May, "long\nTime;10:00\n\nTime;Speed\nms;km/h\n0;36\n1000;54\n',
        "time,speed\n1 May 2024 10:00:00,10\n1 May 2024 10:00:01,15\n",
    ],
)
def test_a_table_means_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content).speed_mps.at([0, 0.25, 1])[:, 0] == pytest.approx([10, 11.25, 15], abs=1e-3)


@pytest.mark.parametrize(
    "columns", ["x,y", "x,y,yaw", "speed,heading", "speed,yaw rate (deg/s)", "lat,lon", "north,east"]
)
def test_every_form_of_a_right_turn_gives_the_same_motion(tmp_path, columns):
    time_s = np.arange(0, 10, 0.1)
    yaw = 2.9 + 0.1 * time_s  # through south, where angles wrap
    x, y = 200 * np.sin(yaw), -200 * np.cos(yaw)
    values = {"x": x, "y": y, "north": x, "east": y, "yaw": np.angle(np.exp(1j * yaw)), "speed": 20 + 0 * x}
    values |= {"heading": np.degrees(yaw) % 360, "yaw rate (deg/s)": np.degrees(0.1) + 0 * x}
    values |= {"lat": 60 + np.degrees(x / 6_371_000), "lon": 10 + np.degrees(y / 6_371_000) * 2}
    rows = np.column_stack([time_s, *(values[name] for name in columns.split(","))])
    motion = read(tmp_path, f"t,{columns}\n" + "\n".join(",".join(map(str, row)) for row in rows))
    assert (motion.speed_mps.value_at(2.4), motion.yaw_rate_rps.value_at(2.4)) == pytest.approx((20, 0.1), rel=0.01)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "names a column of time"),
        ("0,10\n1,11\n", "names a column of time"),
        ("time,rpm\n0,1\n1,2\n", "no column of speed"),
        ("time,speed\n0,10\n", "two rows"),
        ("time,speed\n0,10\n1,fast\n", "line 3.*'fast'"),
        ("time,speed\n0,10,5\n", "decimal commas"),
        ('time (ms),speed\n0,10\n"1,000",15\n', "line 3.*decimals or thousands"),
        ("time (ms);speed\n500;10\n1.000;15\n", "line 3.*decimals or thousands"),
        ("time;speed\n0;1.5,2\n1;15\n", "line 2"),
        ("title\n\ntime,speed\ns,furlongs\n0,1\n1,2\n", "line 4"),
        ("time,speed\n0,120\n1,130\n", "name the units"),
        ("time,speed\n0,\n1,\n", "holds no speed"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_a_table_that_cannot_be_used_names_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_a_table_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(spreadsheet, "MAX_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read(tmp_path, PLAIN)


@given(
    st.sampled_from(["time,speed\n", "t;x;y\n", "time,lat,lon,heading\n"]), st.text('0159,;.:-e"\n\0 nif', max_size=60)
)
def test_any_text_gives_finite_motion_or_a_clear_error(tmp_path_factory, header, text):
    try:
        motion = read(tmp_path_factory.getbasetemp(), header + text)
    except InputError:
        return
    assert np.isfinite(motion.speed_mps.values).all() and (motion.speed_mps.values >= 0).all()


def test_a_series_is_unknown_in_its_holes_and_past_its_ends():
    series = Series.of([(1, 10), (0, 0), (0.5, 5), (5, 50), (2, np.nan)])
    assert [series.value_at(t) for t in (-1, -0.2, 0.75, 1.2, 3, 4.9, 6)] == [None, 0, 7.5, 10, None, 50, None]


def test_a_video_takes_its_speed_from_the_table_where_it_reaches(tmp_path):
    clip, table, warnings = write_video(tmp_path / "a.mp4", numbered(1) * 8, fps=2), tmp_path / "a.csv", []
    table.write_text(PLAIN)
    hints = Hints(pitch_deg=0, yaw_deg=0, motion=table, motion_offset_s=0.5)
    speeds = [vehicle.speed_mps for _, vehicle in open_footage(clip, hints, warnings.append)]
    assert (speeds[20], speeds[-1]) == (12.5, None)
    assert "the rest has no known speed" in warnings[1]
    with pytest.raises(InputError, match="no picture then"):
        open_footage(clip, Hints(motion=table, motion_offset_s=100))
