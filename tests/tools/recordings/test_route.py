import math
import shutil

import av
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage
from tests.samples import PARKED_FRAMES
from tests.tools.replay.routes import ROUTE, SIZE, START_NS, log_events, write_segment
from tests.tools.replay.scenes import number_of, numbered, write_video


def read(path, hints=None):
    warnings = []
    return list(open_footage(path, hints, warnings.append).steps()), "\n".join(warnings)


def test_frames_meet_their_ids_times_partners_and_speeds(tmp_path):
    narrow_ids, wide_ids = [2, 3, 4, 6, 7, 8], [0, 1, 2, 3, 4, 5, 6, 8]
    steps, warnings = read(write_segment(tmp_path, 0, narrow_ids, wide_ids))
    for step, frame_id in zip(steps, narrow_ids, strict=True):
        narrow, wide = step.frames.narrow, step.frames.wide
        assert number_of(narrow) == narrow.frame_id == frame_id
        assert narrow.time_ns == START_NS + frame_id * 50_000_000
        assert step.vehicle.speed_mps == 10 + frame_id
        assert (wide and (number_of(wide), wide.frame_id)) == (None if frame_id == 7 else (frame_id, frame_id))
    focals = [frame.camera.focal_px * 1928 / SIZE[0] for frame in (steps[0].frames.narrow, steps[0].frames.wide)]
    assert focals == pytest.approx([2648, 567])
    assert "no wide frame" in warnings


def test_calibration_is_known_from_the_first_frame_and_flags_override_it(tmp_path):
    steps, warnings = read(write_segment(tmp_path))
    assert steps[0].vehicle.calibration.rpy_rad == pytest.approx((0, 0.03, -0.02))
    assert not warnings
    for step in read(tmp_path, Hints(yaw_deg=1, speed_mps=3))[0]:
        assert (*step.vehicle.calibration.rpy_rad, step.vehicle.speed_mps) == pytest.approx((0, 0.03, math.pi / 180, 3))


def test_an_uncalibrated_log_replays_and_says_so(tmp_path):
    steps, warnings = read(write_segment(tmp_path, status="uncalibrated"))
    assert [step.vehicle.calibration.rpy_rad for step in steps] == [(0, 0, 0)] * 12
    assert "no finished calibration" in warnings


@pytest.mark.parametrize(
    ("folder", "prefix"),
    [
        (ROUTE + "--{}", ""),
        ("a2a0ccea32023010|2023-07-27--13-01-19--{}", ""),
        ("a2a0ccea32023010/2023-07-27--13-01-19--{}", ""),
        (ROUTE + "/{}", ""),
        ("", "a2a0ccea32023010_2023-07-27--13-01-19--{}--"),
    ],
)
def test_segments_play_in_order_in_any_layout_with_gaps_kept(tmp_path, folder, prefix):
    for number in (0, 2, 10):
        write_segment(tmp_path / folder.format(number), number, range(6), prefix=prefix.format(number))
    steps, warnings = read(tmp_path)
    assert [(s.segment, s.time_s, s.frames.narrow.frame_id) for s in steps[::6]] == [
        (0, 0, 0),
        (2, 120, 2400),
        (10, 600, 12000),
    ]
    assert "segment 1, 3 to 9" in warnings


def test_one_of_several_routes_is_chosen_by_name(tmp_path):
    write_segment(tmp_path / f"{ROUTE}--0", frame_ids=range(6))
    write_segment(tmp_path / "0000002b--abcdefabcd--0")
    with pytest.raises(InputError, match="holds 2 routes"):
        open_footage(tmp_path)
    assert len(read(tmp_path / ROUTE)[0]) == len(read(tmp_path / f"{ROUTE}--0/rlog.zst")[0]) == 6


def test_a_segment_without_a_log_is_timed_from_its_neighbour(tmp_path):
    for number in (0, 1):
        write_segment(tmp_path / f"{ROUTE}--{number}", number, video="qcamera.ts")
    (tmp_path / f"{ROUTE}--0/rlog.zst").unlink()
    steps, warnings = read(tmp_path)
    assert [(step.time_s, step.vehicle.speed_mps) for step in steps[::12]] == [(0, None), (60, 10)]
    assert "segment 0 has no log" in warnings


def test_frames_past_a_cut_off_log_go_on_with_no_stale_speed(tmp_path):
    write_segment(tmp_path, frame_ids=range(20))
    (tmp_path / "rlog.zst").write_bytes(b"".join(log_events()[:24])[:-5])
    steps, warnings = read(tmp_path)
    assert [step.frames.narrow.frame_id for step in steps] == list(range(20))
    assert (steps[3].vehicle.speed_mps, steps[-1].vehicle.speed_mps) == (13, None)
    assert "cut short" in warnings


def test_a_damaged_packet_shifts_no_later_frame(tmp_path):
    path = write_segment(tmp_path) / "fcamera.hevc"
    with av.open(str(path)) as container:
        packets = [bytes(packet) for packet in container.demux() if packet.size]
    header = packets[4].index(b"\0\0\1") + 5
    packets[4] = packets[4][:header] + b"\x81\xff" * 8  # A first slice that names no known parameter set.
    path.write_bytes(b"".join(packets[:-1]))
    steps, warnings = read(tmp_path)
    assert [step.frames.narrow.frame_id for step in steps] == [0, 1, 2, 3, 5, 6, 7, 8, 9, 10]
    assert [number_of(step.frames.narrow) for step in steps[4:]] == [5, 6, 7, 8, 9, 10]
    assert "11 of the 12 frames" in warnings


def test_qcamera_stands_in_for_an_unreadable_fcamera(tmp_path):
    write_segment(tmp_path, video="qcamera.ts")
    (tmp_path / "fcamera.hevc").write_bytes(b"")
    steps, warnings = read(tmp_path)
    assert [number_of(step.frames.narrow) for step in steps] == list(range(12))
    assert "fcamera.hevc" in warnings


def test_a_squeezed_qcamera_gets_its_sensors_shape_back(tmp_path):
    write_video(tmp_path / "qcamera.ts", numbered(2, (526, 330)))
    (tmp_path / "qlog").write_bytes(encode_event("roadCameraState", START_NS, {"sensor": "os04c10"}))
    camera = read(tmp_path)[0][0].frames.narrow.camera
    assert (camera.width / camera.focal_px, camera.height / camera.focal_px) == pytest.approx(
        (1344 / 1141.5, 760 / 1141.5), rel=0.002
    )


def test_a_log_without_video_is_refused(tmp_path):
    (tmp_path / "qlog").write_bytes(b"".join(log_events()))
    with pytest.raises(InputError, match=r"no fcamera\.hevc or qcamera\.ts"):
        open_footage(tmp_path)


def test_a_forks_qlog_is_read_without_complaint(samples, tmp_path):
    segment = next((samples / "parked-route").iterdir())
    shutil.copy(segment / "qcamera.ts", tmp_path)
    shutil.copy(segment / "qlog.bz2", tmp_path / "qlog.zst")
    stamps = [
        (frames.narrow.frame_id, vehicle.speed_mps) for frames, vehicle in open_footage(tmp_path, warn=pytest.fail)
    ]
    assert [frame_id for frame_id, _ in stamps] == list(range(2, 2 + (1200 if samples.real else PARKED_FRAMES)))
    assert stamps[-1][1] == pytest.approx(0, abs=0.01)


def test_a_short_segment_is_not_announced_as_a_minute(tmp_path):
    assert open_footage(write_segment(tmp_path, frame_ids=range(8))).duration_s == pytest.approx(0.4)
