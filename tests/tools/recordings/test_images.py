import cv2
import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE
from selfdrive_e2e.recordings.footage import Hints, mirrored
from selfdrive_e2e.recordings.reader import open_footage
from tests.tools.replay.scenes import number_of, numbered


def write_images(folder, names, images=None):
    folder.mkdir(exist_ok=True)
    for name, image in zip(names, images or numbered(len(names)), strict=True):
        (folder / name).write_bytes(cv2.imencode((folder / name).suffix.lower(), image)[1])
    return folder


def numbers_in(footage):
    return [number_of(frames.narrow) for frames, _ in footage]


@pytest.mark.parametrize(
    "names", [["img1.png", "IMG2.JPG", "Img9.jpeg", "img10.PNG", "img100.bmp"], ["9.75.png", "10.25.png", "10.5.png"]]
)
def test_images_play_in_natural_order(tmp_path, names):
    write_images(tmp_path, names)
    (tmp_path / "._img1.png").write_bytes(b"a resource fork")
    (tmp_path / "rlog.zst").write_bytes(b"from an earlier replay")
    (tmp_path / "times.txt").write_text("0.0")
    assert numbers_in(open_footage(tmp_path)) == list(range(len(names)))


def test_grey_deep_transparent_and_resized_images_look_alike(tmp_path):
    image = numbered(1, (97, 65), start=7)[0]
    images = [image[..., 0], image[..., 0] * np.uint16(257), cv2.cvtColor(image, cv2.COLOR_BGR2BGRA), image[::2, ::2]]
    folder = write_images(tmp_path / "image_0", [f"{n}.png" for n in range(4)], images)
    assert numbers_in(open_footage(folder)) == numbers_in(open_footage(tmp_path)) == [7] * 4


def test_a_lone_image_is_held_for_two_seconds(tmp_path):
    assert numbers_in(open_footage(write_images(tmp_path, ["a.jpg"]) / "a.jpg")) == [0] * 40


def test_a_broken_image_is_reported_and_does_not_shift_the_rest(tmp_path):
    write_images(tmp_path, ["0.png", "1.png", "2.png"])
    (tmp_path / "1.png").write_bytes(b"")
    warnings = []
    assert numbers_in(open_footage(tmp_path, Hints(fps=20), warnings.append)) == [0, 0, 2]
    assert "1.png is not a readable image" in warnings[0]


def test_images_from_two_cameras_are_refused(tmp_path):
    write_images(tmp_path, ["0.png", "1.png"], numbered(1) + numbered(1, (64, 64)))
    with pytest.raises(InputError, match=r"1\.png is 64x64"):
        list(open_footage(tmp_path))


def test_a_huge_png_is_refused_from_its_header(tmp_path):
    data = bytearray(cv2.imencode(".png", numbered(1)[0])[1])
    data[16:24] = (30_000).to_bytes(4) * 2
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(InputError, match="30000x30000"):
        open_footage(tmp_path)


def test_a_photo_is_turned_as_its_exif_says(tmp_path):
    tiff = b"MM\0*\0\0\0\x08" + b"\0\x01" + b"\x01\x12\0\x03\0\0\0\x01\0\x06\0\0" + bytes(4)  # Orientation 6.
    exif = b"\xff\xe1" + (len(tiff) + 8).to_bytes(2) + b"Exif\0\0" + tiff
    jpeg = cv2.imencode(".jpg", numbered(1)[0])[1].tobytes()
    (tmp_path / "a.jpg").write_bytes(jpeg[:2] + exif + jpeg[2:])
    assert open_footage(tmp_path).size == (64, 96)


def test_a_choice_of_folders_is_left_to_the_user(tmp_path):
    for name in ("image_0", "image_1"):
        write_images(tmp_path / name, ["0.png"])
    with pytest.raises(InputError, match="image_0, image_1"):
        open_footage(tmp_path)


def test_mirroring_keeps_straight_ahead_on_the_same_spot_of_the_scene(tmp_path):
    image = np.zeros((64, 96, 3), np.uint8)
    image[:, 70] = 255
    hints = Hints(focal_px=100, pitch_deg=3, yaw_deg=np.degrees(np.arctan((70 - 47.5) / 100)))
    original = next(iter(open_footage(write_images(tmp_path, ["a.png"], [image]), hints)))
    for (frames, vehicle), column in ((original, 70), (mirrored(*original), 25)):
        ahead = frames.narrow.camera.intrinsics @ VIEW_FROM_DEVICE @ vehicle.calibration.device_from_calib[:, 0]
        assert frames.narrow.y[0].argmax() == column == pytest.approx(ahead[0] / ahead[2])
