import numpy as np
import pytest

from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.drives.track import clips_of, placed, planar_future, relative, unannounced_lane_change


@pytest.fixture(scope="module")
def drive(long_drives):
    return open_drive(find_drives(long_drives)[0])


def test_placing_undoes_relating():
    poses, origins = np.random.default_rng(0).normal(0, 3, (2, 50, 4))
    np.testing.assert_allclose(placed(relative(poses, origins), origins), poses, atol=1e-9)
    np.testing.assert_allclose(relative(np.array([1, 2, 0, 5.0]), np.array([0, 0, np.pi / 2, 9]))[:2], [2, -1])


def test_a_track_from_poses_agrees_with_the_plan_labels(drive):
    errors_m = []
    for clip in clips_of(drive):
        future = planar_future(drive.arrays["plan"][clip.frames[[30]]])[0][0]
        errors_m.append(np.abs(relative(clip.track[30:46], clip.track[30]) - future[:16])[:, 1].max())
    assert np.nanmedian(errors_m) < 0.05 and np.nanmax(errors_m) < 0.3


def test_a_car_to_the_right_of_the_track_puts_the_camera_to_the_right(drive):
    for clip in clips_of(drive):
        recorded = drive.arrays["world_from_camera"][clip.frames[20]]
        np.testing.assert_allclose(clip.world_from_camera(20, clip.track[20]), recorded, atol=1e-6)
        moved = np.linalg.solve(recorded, clip.world_from_camera(20, placed(np.array([0, 1, 0.05, 0]), clip.track[20])))
        assert (moved[1, 3], moved[1, 0]) == pytest.approx((1, 0.05), abs=0.01)


def test_a_lane_change_is_unannounced_only_before_its_impulse():
    labels = np.array([[0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 2, 2], [0, 0, 0, 1], [1, 1, 0, 0], [np.nan] * 4])
    assert unannounced_lane_change(labels, 2.4).tolist() == [False, True, True, False, False, False]
