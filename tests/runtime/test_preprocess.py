import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera, camera_from_model, rotation_from_euler
from selfdrive_e2e.preprocess import Warper
from tests.memory import peak_bytes

NARROW_MODEL = Camera(256, 128, 455.0, 127.5, 23.5)
WIDE_MODEL = Camera(256, 128, 227.5, 127.5, 75.5)
NARROW = Camera.centred(1928, 1208, 2648.0)
MOUNTING = rotation_from_euler([0.01, 0.03, -0.02])


def grey_frame(y, camera):
    chroma = np.full(((camera.height + 1) // 2, (camera.width + 1) // 2), 128, np.uint8)
    return Frame(y, chroma, chroma, camera)


def warp_luma(warper, frame, device_from_calib):
    out = np.empty(warper.shape, np.uint8)
    warper.warp(frame, device_from_calib, out)
    y = np.empty((2 * out.shape[1], 2 * out.shape[2]))
    y[0::2, 0::2], y[1::2, 0::2], y[0::2, 1::2], y[1::2, 1::2] = out[:4]
    return y


@pytest.mark.parametrize("upright", [True, False])
@pytest.mark.parametrize(
    ("camera", "model"),
    [
        (NARROW, NARROW_MODEL),
        (Camera.centred(1928, 1208, 567.0), WIDE_MODEL),
        (Camera.centred(3840, 2160, 3300.0), WIDE_MODEL),
        (Camera.centred(1164, 874, 610.0), NARROW_MODEL),
    ],
)
def test_a_moving_one_pixel_line_keeps_its_brightness(camera, model, upright):
    warper, matrix = Warper(model), camera_from_model(camera, model, MOUNTING)
    x, y, w = matrix @ [128, 64, 1]
    ours, unfiltered = [], []
    for offset in range(16):
        picture = np.zeros((camera.height, camera.width), np.uint8)
        picture[np.s_[:, int(x / w) + offset] if upright else np.s_[int(y / w) + offset]] = 255
        sampled = cv2.warpPerspective(picture, matrix, (256, 128), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
        for sums, result in ((ours, warp_luma(warper, grey_frame(picture, camera), MOUNTING)), (unfiltered, sampled)):
            sums.append(result[56:72].sum(axis=1) if upright else result[:, 120:136].sum(axis=0))
    expected = 255 * model.focal_px / camera.focal_px
    assert np.abs(np.array(ours) - expected).max() <= 0.04 * expected + 1
    assert np.ptp(unfiltered) > 0.3 * expected  # plain bilinear sampling does flicker here


@given(st.tuples(*[st.floats(-0.08, 0.08)] * 3), st.sampled_from([(1164, 874, 910.0), (1001, 751, 567.0)]))
def test_a_point_appears_where_the_geometry_puts_it(rpy, lens):
    camera, device_from_calib = Camera.centred(*lens), rotation_from_euler(rpy)
    matrix = camera_from_model(camera, WIDE_MODEL, device_from_calib)
    x, y, w = matrix @ [90, 100, 1]
    column, row = round(x / w), round(y / w)
    picture = np.zeros((camera.height, camera.width), np.uint8)
    picture[row - 6 : row + 7, column - 6 : column + 7] = 255
    result = warp_luma(Warper(WIDE_MODEL), grey_frame(picture, camera), device_from_calib)
    centroid = (np.indices(result.shape) * result).sum(axis=(1, 2)) / result.sum()
    x, y, w = np.linalg.solve(matrix, [column, row, 1])
    np.testing.assert_allclose(centroid, [y / w, x / w], atol=0.1)


def test_one_warper_follows_changes_of_camera_and_calibration():
    warper, rng = Warper(WIDE_MODEL), np.random.default_rng(0)
    for focal_px, pitch in ((300.0, 0.0), (300.0, 0.001), (400.0, 0.001), (300.0, 0.0)):
        frame = grey_frame(rng.integers(0, 256, (301, 401), dtype=np.uint8), Camera.centred(401, 301, focal_px))
        rotation = rotation_from_euler([0, pitch, 0])
        assert np.array_equal(warp_luma(warper, frame, rotation), warp_luma(Warper(WIDE_MODEL), frame, rotation))


def test_a_camera_that_faces_backwards_shows_nothing():
    frame = grey_frame(np.full((1208, 1928), 255, np.uint8), NARROW)
    assert not warp_luma(Warper(NARROW_MODEL), frame, rotation_from_euler([0, 0, np.pi])).any()


def test_neither_a_frame_nor_a_new_calibration_allocates_a_buffer():
    frame, out = (
        Frame.from_nv12(bytes(2048 * 1812), NARROW, stride=2048),
        np.empty(Warper(NARROW_MODEL).shape, np.uint8),
    )
    rotations = list(rotation_from_euler(np.linspace(0, [0.01] * 3, 50)))

    def new_calibrations():
        warper = Warper(NARROW_MODEL)
        warper.warp(frame, MOUNTING, out)

        def work():
            for rotation in rotations:
                warper.warp(frame, rotation, out)

        return work

    assert peak_bytes(new_calibrations) < out[0].nbytes / 2  # only the interpreter's own handles on the arguments


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rotation", "shape", "dtype", "message"),
    [
        (np.full((3, 3), np.nan), (6, 64, 128), np.uint8, "not finite"),
        (np.full((3, 3), np.inf), (6, 64, 128), np.uint8, "not finite"),
        (np.zeros(3), (6, 64, 128), np.uint8, "3x3"),
        (np.eye(3), (6, 128, 64), np.uint8, "shape"),
        (np.eye(3), (6, 64, 128), np.float32, "dtype"),
    ],
)
def test_bad_input_is_named_and_leaves_the_output_alone(rotation, shape, dtype, message):
    out = np.full(shape, 77, dtype)
    with pytest.raises(InputError, match=message):
        Warper(NARROW_MODEL).warp(Frame.from_i420(bytes(1928 * 1812), NARROW), rotation, out)
    assert (out == 77).all()


def test_a_model_frame_with_an_odd_side_is_refused():
    with pytest.raises(InputError, match="even"):
        Warper(Camera.centred(255, 128, 455.0))
