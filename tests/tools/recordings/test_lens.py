import cv2
import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage
from tests.tools.replay.scenes import number_of, numbered, write_video

FOCAL_PX, CENTRE = 200.0, np.array([150.0, 95.0])


@pytest.mark.parametrize("fisheye", [False, True])
def test_a_point_comes_back_to_where_a_pinhole_would_show_it(tmp_path, fisheye):
    ray = np.array([0.6, 0.3])
    radius, image = np.linalg.norm(ray), np.zeros((200, 320, 3), np.uint8)
    angle = np.arctan(radius)
    bent = ray * (angle * (1 - 0.2 * angle**2) / radius if fisheye else 1 - 0.2 * radius**2)
    cv2.circle(image, np.round(16 * (CENTRE + FOCAL_PX * bent)).astype(int), 48, (255,) * 3, -1, cv2.LINE_AA, 4)
    cv2.imwrite(str(tmp_path / "a.png"), image)
    hints = Hints(FOCAL_PX, 0, 0, centre_px=tuple(CENTRE), distortion=(-0.2,), fisheye=fisheye)
    luma = next(iter(open_footage(tmp_path / "a.png", hints)))[0].narrow.y
    found = [np.average(axis, weights=luma) for axis in np.indices(luma.shape)[::-1]]
    assert found == pytest.approx(CENTRE + FOCAL_PX * ray, abs=0.4)


def test_coefficients_need_their_focal_length():
    with pytest.raises(InputError, match="--focal-px"):
        Hints(distortion=(-0.2,))


def test_4k_video_is_read_whole(tmp_path):
    path = write_video(tmp_path / 'a "4K" film.mov', numbered(2, (3840, 2160)))
    frames = [pair.narrow for pair, _ in open_footage(path, Hints(pitch_deg=0, yaw_deg=0))]
    assert [(frame.y.shape, number_of(frame)) for frame in frames] == [((2160, 3840), 0), ((2160, 3840), 1)]
