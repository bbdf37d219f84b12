import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera

sides = st.integers(1, 21)
CAMERA = Camera.centred(8, 4, 10.0)


def random_planes(width, height):
    rng = np.random.default_rng(0)
    chroma = (-(-height // 2), -(-width // 2))
    return [rng.integers(0, 256, shape, np.uint8) for shape in ((height, width), chroma, chroma)]


@given(sides, sides, st.integers(0, 9), st.integers(0, 30))
def test_nv12_planes_are_found_through_padding_without_a_copy(width, height, row_padding, plane_padding):
    y, u, v = random_planes(width, height)
    stride = 2 * u.shape[1] + row_padding
    luma = b"".join(row.tobytes().ljust(stride) for row in y) + bytes(plane_padding)
    buffer = luma + b"".join(row.tobytes().ljust(stride) for row in np.dstack([u, v]))
    frame = Frame.from_nv12(buffer, Camera.centred(width, height, 10.0), stride, len(luma))
    for view, plane in ((frame.y, y), (frame.u, u), (frame.v, v)):
        np.testing.assert_array_equal(view, plane)
        assert np.shares_memory(view, np.frombuffer(buffer, np.uint8))


@given(sides, sides)
def test_i420_planes_are_found(width, height):
    planes = random_planes(width, height)
    frame = Frame.from_i420(np.concatenate([p.ravel() for p in planes]), Camera.centred(width, height, 10.0))
    for view, plane in zip((frame.y, frame.u, frame.v), planes, strict=True):
        np.testing.assert_array_equal(view, plane)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Frame.from_nv12(bytes(47), CAMERA), "needs 48 bytes"),
        (lambda: Frame.from_i420(bytes(47), CAMERA), "needs 48 bytes"),
        (lambda: Frame.from_nv12(bytes(99), CAMERA, stride=7), "stride"),
        (lambda: Frame.from_nv12(bytes(99), CAMERA, uv_offset=31), "inside the luma"),
        (lambda: Frame.from_nv12(np.zeros(99), CAMERA), "uint8"),
        (lambda: Frame(*random_planes(4, 8), CAMERA), "Y plane"),
    ],
)
def test_memory_that_does_not_fit_the_camera_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
