import math

import cv2
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.kitti import motion_report


@pytest.fixture
def sequence(tmp_path):
    """One second of a right turn at 12 m/s and 0.1 rad/s."""
    folder, poses = tmp_path / "kitti", []
    (folder / "image_0").mkdir(parents=True)
    for frame in range(10):
        cv2.imwrite(str(folder / "image_0" / f"{frame:06d}.png"), np.full((96, 320), 100 + frame, np.uint8))
        cos, sin = math.cos(frame / 100), math.sin(frame / 100)
        poses.append([cos, 0, sin, 120 * (1 - cos), 0, 1, 0, 0, -sin, 0, cos, 120 * sin])
    np.savetxt(folder / "poses.txt", poses)
    (folder / "calib.txt").write_text("P0: 180 0 160 0 0 180 48 0 0 0 1 0\n", encoding="utf-8-sig")
    return folder


def test_errors_are_measured_against_the_poses(sequence, make_bundle):
    report = motion_report(load_bundle(make_bundle(rotation_rps=[0, 0, 0.07])), sequence)
    assert (report["speed_mae_mps"], report["yaw_rate_mae_rps"]) == pytest.approx((20 - 12, 0.03), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "cause"), [("", "12 finite"), ("1 2 x", "12 finite"), ("nan " * 12, "12 finite"), ("0 " * 12, "1 poses")]
)
def test_bad_poses_are_refused(sequence, make_bundle, text, cause):
    (sequence / "poses.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        motion_report(load_bundle(make_bundle()), sequence)
