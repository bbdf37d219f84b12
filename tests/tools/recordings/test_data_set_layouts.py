"""Each data set holds the same drive, a steady right turn, written in its own conventions."""

import math
from itertools import islice

import cv2
import numpy as np
import pytest
from safetensors.numpy import save_file

from selfdrive_e2e.drives.importing.discovery import find_sources
from selfdrive_e2e.drives.importing.job import read_recording
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.recordings.data_sets import comma2k19
from selfdrive_e2e.recordings.data_sets.radar import RADAR_AHEAD_OF_CAMERA_M, radar_leads
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.poses import Poses, even_times
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.recordings.series import Series
from tests.tools.drives.importing.conftest import imported
from tests.tools.replay.routes import START_NS, log_events, write_segment
from tests.tools.replay.scenes import number_of, numbered, write_video

SPEED_MPS, YAW_RATE_RPS, PITCH_RAD, YAW_RAD = 10.0, 0.03, 0.04, -0.02
DEVICE_FROM_CAR = rotation_from_euler([0, PITCH_RAD, YAW_RAD])
VIEW_FROM_DEVICE = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
PROJECTION = "80 0 50 0 0 80 30 0 0 0 1 0"
AIMED = Hints(pitch_deg=0, yaw_deg=0)


def drive(rate_hz, count):
    """Times, the camera's positions north, east and down, and the car's headings."""
    times_s = np.arange(count) / rate_hz
    headings = 1 + YAW_RATE_RPS * times_s
    return times_s, SPEED_MPS / YAW_RATE_RPS * np.c_[np.sin(headings), -np.cos(headings), 0 * times_s], headings


def world_from_car(headings):
    return rotation_from_euler(np.outer(headings, [0, 0, 1]))


def write_images(folder, names):
    folder.mkdir(parents=True)
    for name, image in zip(names, numbered(len(names)), strict=True):
        cv2.imwrite(str(folder / f"{name}.png"), image)


def words(values):
    return " ".join(f"{value:.15g}" for value in np.ravel(values))


def kitti_odometry(root):
    folder, (times_s, positions_m, headings) = root / "sequences/03", drive(8, 24)
    write_images(folder / "image_0", [f"{n:06d}" for n in range(24)])
    (folder / "calib.txt").write_text(f"P0: {PROJECTION}\r\n", "utf-16")
    np.savetxt(folder / "times.txt", times_s)
    rotations = VIEW_FROM_DEVICE @ world_from_car(headings) @ DEVICE_FROM_CAR.T @ VIEW_FROM_DEVICE.T
    (root / "poses").mkdir()
    np.savetxt(root / "poses/03.txt", np.dstack([rotations, positions_m @ VIEW_FROM_DEVICE.T]).reshape(-1, 12))
    return folder


def kitti_raw(root):
    """The IMU is rolled and pitched in the car, 3 m behind the camera, and the lidar is turned against both."""
    folder, (times_s, positions_m, headings) = root / "2011_01_01/2011_01_01_drive_0001_sync", drive(8, 24)
    write_images(folder / "image_02/data", [f"{n:010d}" for n in range(24)])
    (folder / "oxts/data").mkdir(parents=True)
    for sensor in ("oxts", "image_02"):
        (folder / sensor / "timestamps.txt").write_text("".join(f"2011-01-01 12:00:{t:012.9f}\n" for t in times_s))
    roll, pitch, camera_in_imu_m = 0.05, -0.03, np.array([3.0, -0.3, 0.7])
    car_from_imu = np.diag([1, -1, -1]) @ rotation_from_euler([roll, pitch, 0])
    imu_m = positions_m - world_from_car(headings) @ car_from_imu @ camera_in_imu_m
    for n, (north_m, east_m, _) in enumerate(imu_m - imu_m[0]):
        place = [49 + north_m / 111_210, 8 + east_m / 73_172, 100]  # the metres in a degree at 49 deg north
        packet = [*place, roll, pitch, math.pi / 2 - headings[n], 0, 0, SPEED_MPS, *[0] * 21]
        (folder / f"oxts/data/{n:010d}.txt").write_text(words(packet))
    lidar_from_imu, lidar_shift_m = rotation_from_euler([0.1, 0.2, 0.3]), np.array([-0.8, 0.3, -0.8])
    rectifying = rotation_from_euler([0.02, 0.03, 0.01])
    camera_from_lidar = rectifying.T @ VIEW_FROM_DEVICE @ DEVICE_FROM_CAR @ car_from_imu @ lidar_from_imu.T
    camera_shift_m = -camera_from_lidar @ (lidar_from_imu @ camera_in_imu_m + lidar_shift_m)
    for name, text in {
        "imu_to_velo": f"R: {words(lidar_from_imu)}\nT: {words(lidar_shift_m)}",
        "velo_to_cam": f"R: {words(camera_from_lidar)}\nT: {words(camera_shift_m)}",
        "cam_to_cam": f"R_rect_00: {words(rectifying)}\nS_rect_02: 96 64\nP_rect_02: {PROJECTION}",
    }.items():
        (folder.parent / f"calib_{name}.txt").write_text(f"calib_time: 01-Jan-2011 12:00:00\n{text}\n")
    return folder


def comma_states(count):
    """Times, and rows of position, quaternion and velocity. Any fixed axes serve for ECEF."""
    times_s, positions_m, headings = drive(20, count)
    turns = np.array([cv2.Rodrigues(rotation)[0].ravel() for rotation in world_from_car(headings) @ DEVICE_FROM_CAR.T])
    angles = np.linalg.norm(turns, axis=1, keepdims=True)
    quaternions = np.hstack([np.cos(angles / 2), np.sin(angles / 2) * turns / angles])
    return 700 + times_s, np.hstack([positions_m + 4e6, quaternions, SPEED_MPS * world_from_car(headings)[:, :, 0]])


def comma2k19_segment(root):
    folder, (times_s, states) = root / "Chunk_1/abc|2018-01-01--12-00-00/4", comma_states(48)
    arrays = {"global_pose/frame_times": times_s, "global_pose/frame_positions": states[:, :3]}
    arrays["global_pose/frame_orientations"] = states[:, 3:7]
    for name, value in {
        "speed": [SPEED_MPS],
        "steering_angle": [-9.0],
        "radar": [30, -1, 0, np.nan, np.nan, 1, 0],
    }.items():
        arrays |= {f"processed_log/CAN/{name}/t": times_s, f"processed_log/CAN/{name}/value": np.tile(value, (48, 1))}
    for name, array in arrays.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            np.save(file, array)
    write_video(folder / "video.hevc", numbered(48, (96, 72)), codec="libx265")
    cv2.imwrite(str(folder / "preview.png"), numbered(1)[0])
    return folder


def comma1m(root):
    """Its wide camera dropped frame 5."""
    folder, (times_s, states) = root / "data/00ab12", comma_states(48)
    folder.mkdir(parents=True)
    angles = {"rpy": np.array([0, PITCH_RAD, YAW_RAD]), "wide_from_device_euler": np.float32([0, 0.01, 0.02])}
    localiser = {"frame_t": times_s, "frame_states": np.pad(states, ((0, 0), (0, 33))), **angles}
    save_file(localiser, folder / "localizer.safetensors")
    info = {"device_type": np.array([4]), "fcamera/t": times_s, "ecamera/t": np.delete(times_s, 5) + 0.001}
    save_file(info, folder / "frame_info.safetensors")
    pictures = numbered(48, (96, 60))
    write_video(folder / "fcamera.hevc", pictures, codec="libx265")
    write_video(folder / "ecamera.hevc", pictures[:5] + pictures[6:], codec="libx265")
    return folder


@pytest.mark.parametrize(
    ("write", "kind", "focal_px", "picture_at_1_s"),
    [
        (kitti_odometry, "kitti", 80, 8),
        (kitti_raw, "kitti-raw", 80, 8),
        (comma2k19_segment, "comma2k19", 910 * 96 / 1164, 20),
        (comma1m, "comma1m", 2648 * 96 / 1928, 20),
    ],
)
def test_replay_and_import_find_the_same_drive(tmp_path, write, kind, focal_px, picture_at_1_s):
    write(tmp_path)
    (source,) = find_sources([tmp_path])
    recording = read_recording(source, Hints(), lambda _: None)
    for footage in (open_footage(tmp_path), recording.footage):
        step = next(islice(footage.steps(), 20, None))
        assert (step.time_s, step.source_frame, number_of(step.frames.narrow)) == (1, picture_at_1_s, picture_at_1_s)
        assert step.frames.narrow.camera.focal_px == pytest.approx(focal_px)
        assert (step.vehicle.speed_mps, step.logged.yaw_rate_rps) == pytest.approx((SPEED_MPS, YAW_RATE_RPS), rel=0.01)
        assert step.vehicle.calibration.rpy_rad == pytest.approx((0, PITCH_RAD, YAW_RAD), abs=5e-4)
    first, later = recording.trajectory.poses_at(recording.start_s + np.array([0.0, 2.0]))
    arc_m = SPEED_MPS / YAW_RATE_RPS * np.array([math.sin(2 * YAW_RATE_RPS), 1 - math.cos(2 * YAW_RATE_RPS), 0])
    assert (np.linalg.inv(first) @ later)[:3, 3] == pytest.approx(arc_m, abs=0.02)
    (stored,) = imported(tmp_path, tmp_path / "out", "--no-depth")
    assert stored.provenance["source"] == kind
    assert stored.arrays["future_curvature"][3] == pytest.approx(YAW_RATE_RPS / SPEED_MPS, rel=0.02)


def test_comma2k19_logs_its_wheel_and_lead_and_never_plays_its_preview(tmp_path):
    folder = comma2k19_segment(tmp_path)
    logged = next(open_footage(folder / "video.hevc").steps()).logged
    assert (logged.wheel_angle_rad, logged.lead_distance_m) == pytest.approx((math.radians(9), 31.52))
    (folder / "video.hevc").unlink()
    with pytest.raises(InputError, match=r"no video\.hevc"):
        open_footage(folder)


def test_comma1m_pairs_its_cameras_by_time(tmp_path):
    steps = list(islice(open_footage(comma1m(tmp_path) / "fcamera.hevc").steps(), 4, 7))
    assert [step.frames.wide and number_of(step.frames.wide) for step in steps] == [4, None, 6]
    assert steps[0].vehicle.calibration.wide_from_device_rad == pytest.approx((0, 0.01, 0.02))


def test_kitti_without_poses_keeps_its_lens_and_times(tmp_path):
    folder = kitti_odometry(tmp_path)
    (tmp_path / "poses/03.txt").unlink()
    step = next(islice(open_footage(folder, AIMED).steps(), 20, None))
    assert (step.source_frame, step.frames.narrow.camera.cx, step.vehicle.speed_mps) == (8, 50, None)


@pytest.mark.parametrize(
    ("write", "name", "content", "cause"),
    [
        (kitti_odometry, "times.txt", b"0\n0.1\n", "a rising time for each"),
        (kitti_odometry, "times.txt", words(range(0, 2400, 100)).replace(" ", "\n").encode(), "in seconds"),
        (kitti_odometry, "calib.txt", b"P0: 1 2 3", "12 finite numbers"),
        (kitti_odometry, "../../poses/03.txt", b"0 0 0 0 0 0 0 0 0 0 0 0\n" * 24, "not rotations"),
        (kitti_raw, "../calib_cam_to_cam.txt", None, "that day's calibration"),
        (kitti_raw, "../calib_cam_to_cam.txt", f"S_rect_02: 96 40\nP_rect_02: {PROJECTION}".encode(), "is for 96x40"),
        (kitti_raw, "oxts/data/0000000003.txt", b"", "30 finite numbers"),
        (kitti_raw, "oxts/timestamps.txt", b"noon\n" * 24, "a time a line"),
        (comma1m, "localizer.safetensors", b"\xff" * 20, "not a safetensors file"),
        (comma1m, "localizer.safetensors", b"version https://git-lfs.github.com/spec/v1", "LFS pointer"),
        (comma1m, "fcamera.hevc", None, "no fcamera"),
    ],
)
def test_a_damaged_data_set_names_the_cause(tmp_path, write, name, content, cause):
    folder = write(tmp_path)
    (folder / name).unlink() if content is None else (folder / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_footage(folder)


@pytest.mark.parametrize(
    ("name", "header", "row", "speed_mps"),
    [
        ("CH2_final_evaluation.csv", "frame_id,steering_angle,public", "{},{},1", None),
        ("Steering.CSV", "timestamp;angle;torque;speed", "{};{};0,3;12,5", 12.5),
        ("interpolated.csv", "index,timestamp,frame_id,angle,speed", "2016-11-17 23:30:41,{},center_camera,{},7", 7),
    ],
)
def test_udacitys_frames_are_timed_by_name_and_meet_their_table(tmp_path, name, header, row, speed_mps):
    stamps_ns = [1479425441182877835 + n * 125_000_000 for n in range(10)]
    for camera in ("center", "left"):
        write_images(tmp_path / camera, stamps_ns)
    (tmp_path / name).write_text("\n".join([header, *(row.format(stamp, n / 10) for n, stamp in enumerate(stamps_ns))]))
    (tmp_path / "A_notes.csv").write_text("who,what\n")
    (tmp_path / "A_workbook.csv").write_bytes(b"PK\x03\x04")
    (tmp_path / "final_example.csv").write_text("frame_id,steering_angle\n" + "".join(f"{t},3\n" for t in stamps_ns))
    assert [source.kind for source in find_sources([tmp_path])] == ["udacity"]
    for path in (tmp_path, tmp_path / "center"):
        step = next(islice(open_footage(path, AIMED).steps(), 20, None))
        assert (step.source_frame, step.vehicle.speed_mps) == (8, speed_mps)
        assert step.logged.wheel_angle_rad == pytest.approx(-0.8)


def test_udacitys_table_is_refused_if_its_commas_are_ambiguous_and_another_can_be_given(tmp_path):
    stamps_ns = [1479425441182877835 + n * 100_000_000 for n in range(6)]
    write_images(tmp_path / "center", stamps_ns)
    (tmp_path / "steering.csv").write_text("timestamp,angle\n" + "".join(f"{stamp},0,25\n" for stamp in stamps_ns))
    with pytest.raises(InputError, match=r"line 2 .* decimal commas"):
        open_footage(tmp_path, AIMED)
    (tmp_path / "mine.txt").write_text("time,speed,yaw rate\n0,12,0\n1,12,0\n")
    flags = "--motion", tmp_path / "mine.txt", "--pitch-deg", 0, "--yaw-deg", 0, "--focal-px", 80, "--no-depth"
    (drive,) = imported(tmp_path / "center", tmp_path / "out", *flags)
    assert drive.arrays["speed_mps"] == pytest.approx(12, abs=0.1)


def test_a_table_beside_a_video_is_used_only_if_it_is_that_videos_motion(tmp_path):
    def wheel_rad(path):
        return next(islice(open_footage(path, AIMED, warnings.append).steps(), 5, None)).logged.wheel_angle_rad

    video, warnings = write_video(tmp_path / "drive.mp4", numbered(10)), []
    (tmp_path / "steering.csv").write_text("frame,wheel_angle_left_rad\n0,0\n10,0.2\n")
    cv2.imwrite(str(tmp_path / "thumbnail.jpg"), numbered(1)[0])
    assert wheel_rad(video) == wheel_rad(tmp_path) == pytest.approx(-0.1)
    write_video(tmp_path / "overlay.mp4", numbered(10))
    assert wheel_rad(video) == pytest.approx(-0.1)
    write_video(tmp_path / "other.mp4", numbered(10))
    assert wheel_rad(video) is None
    (tmp_path / "drive.csv").write_text("frame,label\n0,car\n")
    assert wheel_rad(video) is None and any("is not used" in warning for warning in warnings)


def test_a_routes_steps_carry_the_wheel_and_the_logged_models_lead(tmp_path):
    (write_segment(tmp_path) / "rlog.zst").unlink()
    events = [encode_event("carState", START_NS, {"vEgo": 10.0, "steeringAngleDeg": 30.0}), *log_events()]
    for frame, prob in ((1, 0.9), (2, 0.1)):
        model = {"frameId": frame, "leadsV3": [{"prob": prob, "x": [25.0, 40.0]}]}
        events.append(encode_event("modelV2", START_NS + (frame + 1) * 50_000_000, model))
    (tmp_path / "rlog").write_bytes(b"".join(events))
    logged = [step.logged for step in open_footage(tmp_path).steps()]
    assert logged[0].wheel_angle_rad == pytest.approx(-math.radians(30))
    assert [logged[frame].lead_distance_m for frame in (1, 2, 11)] == [pytest.approx(25), math.inf, None]


@pytest.mark.parametrize(
    ("final_mps", "left_m", "relative_mps", "is_lead"),
    [(20, -2.5, 0, True), (20, 0, 0, False), (20, -2.5, -20, False), (0, -2.5, -20, True)],
    ids=["round the bend", "straight on, in the next lane", "a bridge", "a car that we stop for"],
)
def test_a_radars_lead_is_a_vehicle_on_the_driven_path(final_mps, left_m, relative_mps, is_lead):
    speed = Series.of([(0, 20), (4.5, final_mps), (6, final_mps)], max_gap_s=30)
    bend = Series(speed.times_s, speed.values / 500, 30)  # 50 m on, it lies 2.5 m to the right
    times_s = even_times(0, 6)
    target = [0, 50 - RADAR_AHEAD_OF_CAMERA_M, left_m, relative_mps]
    leads = radar_leads(np.array([target]), Poses.planar(times_s, speed, bend), times_s)
    assert (leads.value_at(0), leads.value_at(5)) == (pytest.approx(50 if is_lead else math.inf), None)


def test_the_real_comma2k19_lead_is_followed_without_flicker(real_data):
    folder = real_data / "comma2k19"
    times_s, poses = comma2k19.read_poses(folder)
    targets = np.c_[np.load(folder / "processed_log/CAN/radar/t"), np.load(folder / "processed_log/CAN/radar/value")]
    leads = radar_leads(targets[:, :4], poses, times_s)
    steps_m = np.diff([leads.value_at(time_s) for time_s in times_s])
    assert np.isfinite(steps_m).all() and (np.abs(steps_m) > 2).sum() == 1  # one car leaves the lane


def test_the_real_winding_road_has_its_wheel_angle(real_data):
    left_rad = np.loadtxt(real_data / "bench/winding-road/steering.csv", delimiter=",", skiprows=1)[:10, 1]
    steps = islice(open_footage(real_data / "bench/winding-road", Hints(2000, 0, 0)).steps(), 10)
    assert [step.logged.wheel_angle_rad for step in steps] == pytest.approx(-left_rad)
