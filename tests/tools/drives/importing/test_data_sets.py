import shutil

import cv2
import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.benchmarks.imported_depth import parallax_errors_px
from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.importing import assembly
from selfdrive_e2e.drives.importing.depth_model import DepthModel
from selfdrive_e2e.drives.importing.road_prior import road_inverse_depth
from selfdrive_e2e.drives.importing.trajectory import Trajectory, even_times
from selfdrive_e2e.drives.reprojection import DepthErrors, ReprojectiveSimulator
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.recordings.data_sets import comma2k19
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.trainer.presets import SMALL
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from tests.tools.drives.importing.conftest import imported
from tests.tools.replay.scenes import numbered, write_video

EXTRINSICS = ["--pitch-deg", 0, "--yaw-deg", 0, "--focal-px", 80, "--no-depth"]


@given(st.floats(3, 40), st.floats(-0.3, 0.3).filter(lambda rate: abs(rate) > 1e-3))
def test_a_steady_turn_gives_a_circle(speed_mps, yaw_rate):
    speed, turning = (Series.of([(0, value), (20, value)], max_gap_s=30) for value in (speed_mps, yaw_rate))
    labels = Trajectory.planar(even_times(0, 20), speed, turning).labels(np.array([3.02]))
    radius_m, angle = speed_mps / yaw_rate, yaw_rate * PLAN_TIMES_S
    assert labels["plan"][0, :, :2] == pytest.approx(radius_m * np.c_[np.sin(angle), 1 - np.cos(angle)], abs=0.05)
    assert labels["plan"][0, :, 11] == pytest.approx(angle, abs=1e-4)
    assert labels["plan"][0, 0, 7] == pytest.approx(speed_mps * yaw_rate, rel=0.01)
    assert labels["future_curvature"] == pytest.approx(np.full((1, 21), 1 / radius_m), rel=0.01)


def test_comma2k19_agrees_with_its_can_speed_and_gyro(samples, tmp_path):
    segment = shutil.copytree(samples / "comma2k19", tmp_path / "Chunk_1/b0c9d2329ad1606b|2018-08-02--08-34-47/40")
    segment.chmod(0o755)
    frames = len(np.load(segment / "global_pose/frame_times"))
    # The sample has no video, so its one frame stands in.
    write_video(
        segment / "video.hevc",
        [cv2.resize(cv2.imread(str(segment / "preview.png")), (96, 72))] * frames,
        codec="libx265",
    )
    (drive,) = imported(tmp_path / "Chunk_1", tmp_path / "out", "--no-depth")
    times_s, device = comma2k19.read_poses(segment)
    window_s = times_s[0] + drive.arrays["time_s"][1:, None] - np.linspace(0, 0.2, 21)
    can_mps = comma2k19.read_sensor(segment, "CAN/speed", 1).at(window_s).mean(axis=1)[:, 0]
    gyro_rps = comma2k19.read_sensor(segment, "IMU/gyro", 3).at(window_s).mean(axis=1)
    translation, rotation = drive.arrays["translation_mps"][1:], drive.arrays["rotation_rps"][1:]
    speed_error, turn_error = np.abs(translation[:, 0] - can_mps).mean(), np.abs(rotation - gyro_rps).mean(axis=0)
    print(
        f"speed {speed_error:.3f} of {can_mps.mean():.1f} m/s; turning {turn_error} of {np.abs(gyro_rps).mean(axis=0)}"
    )
    assert len(drive) == frames // 4 and speed_error < 0.25 and turn_error.max() < 0.003
    assert all(np.corrcoef(rotation[:, axis], gyro_rps[:, axis])[0, 1] > 0.8 for axis in range(3))
    assert np.abs(np.median(translation[:, 1:], axis=0)).max() < 0.03 < np.abs(device.extrinsics()).max()


def test_kitti_is_imported_reprojected_and_trained_on(samples, long_drives, tmp_path):
    (drive,) = imported(samples / "kitti", tmp_path / "drives", preset="small")
    arrays, simulator, errors = drive.arrays, ReprojectiveSimulator(drive), []
    assert np.nanmean(arrays["translation_mps"][:, 0]) == pytest.approx(12, abs=0.5)
    for frame in range(4, 24, 4):  # the next frame, drawn from this one and the ones before
        drawn = simulator.render(frame, arrays["world_from_camera"][frame + 1], DepthErrors.none())[0]
        errors.append(
            [
                np.abs(one[:128] - arrays["narrow"][frame + 1, :128].astype(int)).mean()
                for one in (drawn, arrays["narrow"][frame])
            ]
        )
    print("grey levels from the next frame, reprojected and as it is:", np.mean(errors, axis=0))
    assert np.divide(*np.mean(errors, axis=0)) < 0.5
    flags = ["--data", drive.path, "--val", long_drives, "--out", tmp_path / "run", "--preset", "tiny", "--steps", 2]
    assert main(["train", "extractor", *map(str, flags), "--batch-size", "4", "--threads", "1"]) == 0
    trained = read_info(tmp_path / "run/extractor.safetensors").provenance["runs"][0]["data"]["train"]
    assert (trained["frames"], trained["provenance"]["source"]) == (26, ["kitti"])


@pytest.mark.parametrize("fps", [24, 29.97, 60])
def test_a_long_video_with_its_table_becomes_several_drives_of_one_route(tmp_path, monkeypatch, fps):
    monkeypatch.setattr(assembly, "DRIVE_FRAMES", 10)
    write_video(
        tmp_path / "trip.MP4",
        numbered(1) * round(4 * fps),
        fps=round(fps),
        times_ms=[round(1000 * n / fps) for n in range(300)],
    )
    (tmp_path / "trip.csv").write_text("time;speed (km/h);yaw rate\n0;72;0,1\n2;72;0,1\n4;72;0,1\n")
    drives = imported(tmp_path, tmp_path / "out", *EXTRINSICS)
    assert len(drives) == 2 and drives[0].provenance == drives[1].provenance
    assert not drives[0].arrays["clip"].any()
    assert drives[0].arrays["future_curvature"] == pytest.approx(np.full((10, 21), 0.005), rel=0.01)


def test_a_video_that_shows_no_motion_gets_no_labels(tmp_path, capsys):
    (drive,) = imported(write_video(tmp_path / "a.mp4", numbered(30)), tmp_path / "out", *EXTRINSICS, "--speed-mps", 10)
    assert drive.provenance["poses"] == "guess" and "plan" not in drive.arrays
    assert "gets no labels" in capsys.readouterr().err


def test_what_cannot_be_imported_names_the_cause_and_writes_nothing(tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    (tmp_path / "k/global_pose").mkdir(parents=True)
    with (tmp_path / "k/global_pose/frame_times").open("wb") as file:
        np.save(file, np.array([{}]), allow_pickle=True)
    clip = write_video(tmp_path / "a.mp4", numbered(3))
    cases = {"does not exist": ["nothing"], "holds no openpilot": ["empty"], "cannot be read as an array": ["k"]}
    cases |= {"aim cannot be seen": ["a.mp4"], "not an ONNX model": ["a.mp4", "--depth-model", clip]}
    for cause, (name, *flags) in cases.items():
        assert not imported(tmp_path / name, tmp_path / "out", *flags, status=1)
        assert cause in capsys.readouterr().err


def test_stereo_places_scenery_better_than_the_road_alone_and_keeps_the_road():
    errors = parallax_errors_px(3, first_clip=100)
    assert errors["stereo/scenery"] < 0.85 * errors["road/scenery"]
    assert errors["stereo/road"] < 1.15 * errors["road/road"]


@pytest.mark.parametrize("last", ["Identity", "Reciprocal"])
def test_a_models_relative_or_metric_depth_is_scaled_by_the_road(tmp_path, last):
    """This model reads inverse depth, up to a scale and a shift, from a picture's brightness."""
    text = """<ir_version: 9, opset_import: ["": 13]> depth (float[1, 3, 128, 256] x) => (float[1, 128, 256] y) {
        mean = ReduceMean <axes = [1], keepdims = 0> (x)
        three = Constant <value = float {3}> ()
        shifted = Add (mean, three)
        y = LAST (shifted) }"""
    onnx.save(onnx.parser.parse_model(text.replace("LAST", last)), tmp_path / "depth.onnx")
    road = road_inverse_depth(SMALL.narrow, 1.3)
    true = np.maximum(road, 0)
    true[:60, 10:50] = 1 / 12
    found = DepthModel(tmp_path / "depth.onnx").inverse_depth(
        np.uint8(20 + 1000 * true)[..., None].repeat(3, 2), SMALL.narrow, road
    )
    assert found == pytest.approx(true, abs=0.003)
