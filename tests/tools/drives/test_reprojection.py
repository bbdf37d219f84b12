"""The simulator against a ray-traced world: a flat road with painted lines, and a board that stands on it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from selfdrive_e2e.csrc.reproject import ERROR_GRID, Recording, reproject
from selfdrive_e2e.drives.drive import open_drive, write_drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from tests.trainer.drives import make_drive

CAMERAS = Camera(256, 128, 455.0, 127.5, 23.5), Camera(256, 128, 227.5, 127.5, 75.5)
HEIGHT_M, ROAD, SKY, BOARD, BONNET = 1.3, 60, 150, 250, 7


def pose(x=0.0, y=0.0, rpy_deg=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:2, 3] = rotation_from_euler(np.radians(rpy_deg)), (x, y)
    return matrix


def trace(camera, at, lines=(0.5,), board=False, bonnet=False, gain=1.0):
    """I420 and depth. Lines are yellow, with a Gaussian profile; the board is 1 m wide, at x = 10 m."""
    v, u = np.indices((camera.height, camera.width))
    rays = np.stack([np.ones(u.shape), (u - camera.cx) / camera.focal_px, (v - camera.cy) / camera.focal_px], -1)
    rays = rays @ at[:3, :3].T
    ground, depth = rays[..., 2] > 1e-3, HEIGHT_M / np.maximum(rays[..., 2], 1e-3)
    paint = ground * sum(np.exp(-0.5 * ((at[1, 3] + depth * rays[..., 1] - y) / 0.08) ** 2) for y in lines)
    luma, depth = np.where(ground, ROAD + 120 * paint, SKY), np.where(ground, depth, np.inf)
    if board:
        reach = (10 - at[0, 3]) / rays[..., 0]
        hit = (np.abs(at[1, 3] + reach * rays[..., 1]) < 0.5) & (reach < depth) & (reach * rays[..., 2] > -0.3)
        luma[hit], depth[hit], paint[hit] = BOARD, reach[hit], 0
    if bonnet:
        hit = v > 100 + (u - 128) ** 2 / 900
        luma[hit], depth[hit], paint[hit] = BONNET, np.nan, 0
    paint = gain * paint.reshape(camera.height // 2, 2, -1, 2).mean((1, 3))
    planes = [(gain * luma).ravel(), (128 - 80 * paint).ravel(), (128 + 30 * paint).ravel()]
    return np.concatenate(planes).round().astype(np.uint8).reshape(-1, camera.width), depth


def write(path, cameras, pictures, depths, poses, clips, source="generated", **more):
    count = len(poses)
    arrays = dict(zip(("narrow", "wide", "narrow_depth", "wide_depth"), (*pictures, *depths), strict=True)) | more
    arrays |= {"clip": np.array(clips), "time_s": 0.2 * np.arange(count), "world_from_camera": poses}
    arrays |= {"calibration_rpy": np.zeros((count, 3)), "speed_mps": np.ones(count)}
    arrays["left_hand_traffic"] = np.zeros(count, bool)
    write_drive(path, cameras=cameras, rate_hz=5, arrays=arrays, provenance={"source": source})
    return open_drive(path)


def record(path, xs=(0.0,), clips=None, mount_deg=(0, 0, 0), wide_gain=1.0, source="generated", **world):
    poses = [pose(x) for x in xs]
    narrow = [trace(CAMERAS[0], at, **world) for at in poses]
    wide = [trace(CAMERAS[1], at @ pose(rpy_deg=mount_deg).T, gain=wide_gain, **world) for at in poses]
    pictures, depths = ([[shot[i] for shot in shots] for shots in (narrow, wide)] for i in (0, 1))
    mounts = np.tile(np.radians(mount_deg) if any(mount_deg) else [np.nan] * 3, (len(xs), 1))
    return write(
        path / "d", CAMERAS, pictures, depths, poses, clips or [0] * len(xs), source, wide_from_device_rad=mounts
    )


def views_of(drive, seed=0, degrade=False):
    return ReprojectiveSimulator(drive, degrade_depth=degrade).episode(np.random.default_rng(seed))


def error(picture, truth):
    return np.abs(picture.astype(int) - truth)


def line_columns(picture, rows):
    paint = np.maximum(picture[rows].astype(float) - ROAD, 0)
    return paint @ np.arange(paint.shape[1]) / paint.sum(1)


@pytest.mark.parametrize("degrade", [False, True])
def test_the_recorded_pose_gives_the_recorded_pictures(tmp_path, degrade):
    drive = record(tmp_path, xs=(-5, 0), mount_deg=(1, -1, 2), board=True, bonnet=True)
    for name, picture in zip(("narrow", "wide"), views_of(drive, degrade=degrade).render(1, pose()), strict=True):
        np.testing.assert_array_equal(picture, drive.arrays[name][1])


def test_lines_land_within_a_fraction_of_a_pixel_and_stay_sharp(tmp_path):
    mount_deg, rng = (1, -1, 2), np.random.default_rng(1)
    views = views_of(record(tmp_path, mount_deg=mount_deg))
    for _ in range(12):
        at = pose(rng.uniform(-1, 1), rng.uniform(-0.3, 1.3), rng.uniform(-1, 1, 3) * (1, 0.5, 3))
        truths = trace(CAMERAS[0], at)[0], trace(CAMERAS[1], at @ pose(rpy_deg=mount_deg).T)[0]
        for picture, truth, rows in zip(views.render(0, at), truths, (np.s_[50:100], np.s_[100:112]), strict=True):
            assert np.abs(line_columns(picture, rows) - line_columns(truth, rows)).max() < 0.2
            assert error(picture[rows], truth[rows]).max() < 20  # of the line's 120
        assert error(views.render(0, at)[0], truths[0])[128:].reshape(2, 64, 128)[:, 25:50].max() < 16  # of 80


def test_depth_errors_move_a_line_by_a_few_percent_without_bias(tmp_path):
    drive, at, rows = record(tmp_path), pose(y=1.0), np.s_[50:120]
    recorded, true = (line_columns(trace(CAMERAS[0], p)[0], rows) for p in (pose(), at))
    lines = np.array([line_columns(views_of(drive, seed, True).render(0, at)[0], rows) for seed in range(200)])
    felt_m = (lines - recorded) / (true - recorded)
    assert abs(felt_m.mean() - 1) < 0.006
    assert 0.015 < felt_m.std() < 0.06


@pytest.mark.parametrize(("source", "differ"), [("generated", True), ("our fleet", False)])
def test_only_exact_depth_is_degraded(tmp_path, source, differ):
    drive = record(tmp_path, source=source)
    first, again, other = (views_of(drive, seed, True).render(0, pose(y=1))[0] for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any() == differ


@pytest.mark.parametrize("y", [-1.0, 1.0])
def test_a_near_object_hides_the_background_and_leaves_no_copy(tmp_path, y):
    picture = views_of(record(tmp_path, lines=(30,), board=True)).render(0, pose(y=y))[0]
    board, true_board = picture[:128] > 200, trace(CAMERAS[0], pose(y=y), board=True)[0][:128] > 200
    assert (board != true_board).sum() < 0.08 * true_board.sum()


def test_the_wide_camera_fills_the_narrow_one_s_edge_at_its_exposure(tmp_path):
    picture = views_of(record(tmp_path, lines=(2.6,), wide_gain=1.2)).render(0, pose(y=1.5))[0]
    truth = trace(CAMERAS[0], pose(y=1.5), lines=(2.6,))[0]
    assert truth[100:124].max() > 170 and trace(CAMERAS[0], pose(), lines=(2.6,))[0][100:124].max() < 70
    assert error(picture, truth)[100:124].max() < 12


@pytest.mark.parametrize(("clips", "filled"), [([0, 0], True), ([0, 1], False)])
def test_earlier_frames_fill_holes_but_never_from_another_clip(tmp_path, clips, filled):
    picture = views_of(record(tmp_path, xs=(-5, 0), clips=clips, lines=(4.8,))).render(1, pose(y=3))[1]
    truth = trace(CAMERAS[1], pose(y=3), lines=(4.8,))[0]
    assert (error(picture, truth)[118:126].mean() < 1.5) == filled


def test_the_bonnet_stays_and_does_not_stain_the_road(tmp_path):
    views = views_of(record(tmp_path, bonnet=True), degrade=True)
    for at in (pose(y=1), pose(-1, -0.5, (1, 1, 3)), pose(1, 0.2, (0, -1, 0))):
        for camera, picture in zip(CAMERAS, views.render(0, at), strict=True):
            bonnet = np.isnan(trace(camera, at, bonnet=True)[1])
            assert (picture[:128][bonnet] == BONNET).all()
            assert picture[:128][~bonnet].min() >= ROAD - 1


@pytest.mark.parametrize("sizes", [((8, 8), (10, 14)), ((50, 22), (34, 18)), ((64, 32), (64, 32))])
def test_any_size_depth_and_direction_give_only_recorded_colours(tmp_path, sizes):
    rng, cameras = np.random.default_rng(2), tuple(Camera.centred(*size, 30.0) for size in sizes)
    pictures = [np.full((3, c.height * 3 // 2, c.width), 128, np.uint8) for c in cameras]
    depths = [rng.integers(0, 1 << 16, (3, c.height, c.width), np.uint16) for c in cameras]
    depths = [np.where(rng.random(d.shape) < 0.98, d % 0x7C01, d).view(np.float16) for d in depths]
    views = views_of(write(tmp_path / "d", cameras, pictures, depths, [pose(x) for x in (-9, -4, 0)], [0] * 3), 0, True)
    for _ in range(100):
        at = pose(*rng.uniform(-2.5, 2.5, 2), rng.uniform(-180, 180, 3) * rng.choice([0.02, 1]))
        for picture, recorded in zip(views.render(2, at), pictures, strict=True):
            assert picture.shape == recorded[0].shape and np.isin(picture, (0, 128)).all()  # black if nothing is seen


def test_threads_get_the_same_pictures(tmp_path):
    views, poses = views_of(record(tmp_path, board=True), degrade=True), [pose(y=y / 10) for y in range(20)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda at: views.render(0, at), poses))
    np.testing.assert_array_equal(together, [views.render(0, at) for at in poses])


@pytest.mark.parametrize(
    ("frame", "at", "message"),
    [
        (0, pose(3, 3), "4.24 m .* range is 4 m"),
        (0, pose(y=np.nan), "finite"),
        (0, 2 * pose(), "rotation"),
        (0, np.eye(3), "4x4"),
        (1, pose(), "no frame 1"),
        (-1, pose(), "no frame -1"),
    ],
)
def test_a_bad_request_is_refused(tmp_path, frame, at, message):
    with pytest.raises(InputError, match=message):
        views_of(record(tmp_path)).render(frame, at)


def test_a_drive_without_depth_is_refused(tmp_path):
    with pytest.raises(InputError, match="no narrow_depth or wide_depth"):
        ReprojectiveSimulator(make_drive(tmp_path / "d"))


def test_the_kernel_checks_sizes_and_frames_itself():
    camera, field = Camera.centred(8, 8, 10.0), np.zeros((2, *ERROR_GRID), np.float32)
    i420, depth, poses = np.zeros((1, 12, 8), np.uint8), np.ones((1, 8, 8), np.float16), pose()[None]
    with pytest.raises(ValueError, match="depth_m must be"):
        Recording(camera, i420, depth[:, :4], poses)
    with pytest.raises(ValueError, match="sides must be"):
        Recording(Camera.centred(4, 4, 10.0), i420, depth, poses)
    recording = Recording(camera, i420, depth, poses)
    for earlier, fields, message in (([1], field, "no frame 1"), ([0] * 3, field, "at most"), ([], field[:1], "shape")):
        with pytest.raises(ValueError, match=message):
            reproject(recording, recording, 0, earlier, pose(), fields, 0, 0)
