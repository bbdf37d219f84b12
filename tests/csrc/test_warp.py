"""The kernel against independent references, on any homography and memory layout."""

import sys
import threading

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import as_strided

from selfdrive_e2e.csrc.warp import PATHS, warp_packed

every_path = pytest.mark.parametrize("path", PATHS)
seeds = st.integers(0, 2**32 - 1)


def noise(width, height, seed=0):
    rng = np.random.default_rng(seed)
    chroma = ((height + 1) // 2, (width + 1) // 2)
    return [rng.integers(0, 256, shape, dtype=np.uint8) for shape in ((height, width), chroma, chroma)]


def warp(planes, matrix, width, height, path=PATHS[0], full_range=True):
    """The result as Y, U and V planes."""
    out = np.full((6, height // 2, width // 2), 77, np.uint8)
    warp_packed(*planes, full_range, np.array(matrix, np.float64), out, path)
    y = np.empty((height, width), np.uint8)
    y[0::2, 0::2], y[1::2, 0::2], y[0::2, 1::2], y[1::2, 1::2] = out[:4]
    return y, out[4], out[5]


def zoom(factor_x, factor_y):
    """Scaling that keeps the top left corners of both pictures together."""
    return [[factor_x, 0, (factor_x - 1) / 2], [0, factor_y, (factor_y - 1) / 2], [0, 0, 1]]


def assert_close(actual, expected, levels=0):
    for ours, theirs in zip(actual, expected, strict=True):
        np.testing.assert_allclose(ours.astype(float), theirs, rtol=0, atol=levels)


@every_path
def test_the_identity_only_packs(path):
    planes = noise(300, 22)
    assert_close(warp(planes, np.eye(3), 300, 22, path), planes)


@every_path
@pytest.mark.parametrize("size", [(64, 32), (96, 48), (186, 94), (372, 128), (560, 280), (1408, 704)])
def test_shrinking_is_an_area_average(path, size):
    planes = noise(*size)
    expected = [
        cv2.resize(p, s, interpolation=cv2.INTER_AREA)
        for p, s in zip(planes, [(32, 16), (16, 8), (16, 8)], strict=True)
    ]
    assert_close(warp(planes, zoom(size[0] / 32, size[1] / 16), 32, 16, path), expected, 1)


@every_path
@pytest.mark.parametrize("factor", [1.3, 1.5, 2.49])
def test_narrow_boxes_do_not_wobble_as_they_slide_over_the_pixels(path, factor):
    """On a slope of 50 levels a pixel, a plain area average is out by up to 4 levels."""
    ramp = np.tile(np.arange(-6, 10).clip(0, 5).astype(np.uint8) * 50, (16, 1))
    for centre in np.linspace(8, 9, 17):
        y, _, _ = warp([ramp, *noise(16, 16)[1:]], [[factor, 0, centre], [0, 1, 4], [0, 0, 1]], 2, 2, path)
        assert abs(y[0, 0] - 50 * (centre - 6)) < 2


@every_path
def test_enlarging_is_bilinear_and_leaves_no_dark_rim(path):
    planes = noise(24, 18)
    expected = [cv2.resize(p.astype(np.float32), None, fx=4, fy=4, interpolation=cv2.INTER_LINEAR) for p in planes]
    assert_close(warp(planes, zoom(0.25, 0.25), 96, 72, path), expected, 0.5)


@every_path
def test_quarter_turns_and_mirrors_are_exact(path):
    planes = noise(40, 24)
    assert_close(warp(planes, [[0, -1, 39], [1, 0, 0], [0, 0, 1]], 24, 40, path), map(np.rot90, planes))
    assert_close(warp(planes, [[-1, 0, 39], [0, 1, 0], [0, 0, 1]], 40, 24, path), map(np.fliplr, planes))


@every_path
def test_video_levels_become_full_range(path):
    ramp = np.tile(np.arange(256, dtype=np.uint8), (2, 1))
    y, u, v = warp([np.hstack([ramp, ramp]), ramp[:1], ramp[:1, ::-1]], np.eye(3), 512, 2, path, full_range=False)
    chroma = np.clip((np.arange(256) - 128) * 255 / 224 + 128, 0, 255)
    luma = np.clip((np.arange(256) - 16) * 255 / 219, 0, 255)
    assert_close([y[0, :256], u[0], v[0, ::-1]], [luma, chroma, chroma], 0.501)


@every_path
@pytest.mark.parametrize("full_range", [True, False])
def test_what_the_camera_does_not_see_is_black(path, full_range):
    white = [np.full_like(plane, 255) for plane in noise(21, 11)]
    y, u, v = warp(white, [[1, 0, -4], [0, 1, -2], [0, 0, 1]], 32, 16, path, full_range)
    luma, chroma = np.zeros((16, 32)), np.full((8, 16), 128)
    luma[2:13, 4:25] = chroma[1:6, 2:12] = 255
    assert_close([y, u, v], [luma, chroma, chroma])


@every_path
def test_rays_behind_the_camera_are_black_though_they_project_into_the_picture(path):
    y, u, v = warp(noise(32, 16), -np.eye(3), 32, 16, path)
    assert_close([y, u, v], [0, 128, 128])


@every_path
@pytest.mark.parametrize("factor", [44, 45, 200])
def test_the_largest_boxes_do_not_overflow(path, factor):
    white = [np.full_like(plane, 255) for plane in noise(4 * factor, 4 * factor)]
    assert_close(warp(white, zoom(factor, factor), 4, 4, path), [255, 255, 255])


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_the_scale_of_the_matrix_is_free(scale):
    planes, matrix = noise(90, 60), np.array(zoom(2.7, 2.7))
    assert_close(warp(planes, matrix * scale, 32, 16), warp(planes, matrix, 32, 16))


def draw_matrix(rng):
    matrix = np.array(zoom(*[np.exp(rng.uniform(-1.5, 2.5))] * 2))
    return matrix + rng.normal(size=(3, 3)) * [[0.1, 0.1, 10], [0.1, 0.1, 10], [0.003, 0.003, 0]]


@given(seeds)
def test_samples_land_where_the_homography_points(seed):
    """Any symmetric filter returns a ramp's value at its centre."""
    matrix = draw_matrix(np.random.default_rng(seed))
    down, across = np.mgrid[:256, :256].astype(np.uint8)
    y, u, v = warp([across, across[::2, ::2], down[::2, ::2]], matrix, 48, 32)
    for result, pitch, axis in ((y, 1, 0), (u, 2, 0), (v, 2, 1)):
        rows, columns = np.indices(result.shape) * pitch + (pitch - 1) / 2
        points = np.einsum("ij,jhw->ihw", matrix, [columns, rows, np.ones_like(rows)])
        position = points[:2] / points[2]
        inner = (np.abs(position - 127.5) < 100).all(axis=0) & (points[2] > 0.7)
        assert_close([result[inner]], [position[axis][inner] - (pitch - 1) / 2], 0.5 + 0.15 * pitch)


def relaid(plane, order):
    """The same values in memory that is padded, upside down, right to left or column-major."""
    return {
        "padded": lambda: np.pad(plane, ((0, 0), (3, 10)), constant_values=255)[:, 3:-10],
        "upside down": lambda: plane[::-1].copy()[::-1],
        "right to left": lambda: plane[:, ::-1].copy()[:, ::-1],
        "column-major": lambda: np.asfortranarray(plane),
    }[order]()


@given(seeds, st.integers(1, 300), st.integers(1, 200), st.booleans())
def test_every_path_and_layout_gives_the_same_bytes(seed, width, height, full_range):
    y, u, v = planes = noise(width, height, seed)
    matrix = draw_matrix(np.random.default_rng(seed))
    expected = warp(planes, matrix, 38, 14, "scalar", full_range)
    nv12, nv21 = np.dstack([u, v]), np.dstack([v, u])
    layouts = [planes, [y, nv12[..., 0], nv12[..., 1]], [y, nv21[..., 1], nv21[..., 0]], [y, relaid(u, "padded"), v]]
    layouts += [
        [relaid(p, order) for p in planes] for order in ("padded", "upside down", "right to left", "column-major")
    ]
    for path in PATHS:
        for layout in layouts:
            assert_close(warp(layout, matrix, 38, 14, path, full_range), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"camera_from_model": np.diag([1, np.nan, 1])}, "not finite"),
        ({"camera_from_model": np.diag([np.inf, 1, 1])}, "not finite"),
        ({"camera_from_model": np.zeros((3, 3))}, "no depth"),
        ({"camera_from_model": np.eye(2)}, "3x3"),
        ({"u": np.zeros((4, 3), np.uint8)}, "half the size"),
        ({"v": np.zeros((3, 4), np.uint8)}, "half the size"),
        ({"y": np.zeros((0, 8), np.uint8)}, "1 to 16384"),
        ({"y": np.zeros((8, 16385), np.uint8)}, "1 to 16384"),
        ({"y": np.zeros((8, 8), np.uint16)}, "dtype"),
        ({"out": np.full((5, 4, 4), 77, np.uint8)}, "6 planes"),
        ({"out": np.full((6, 0, 4), 77, np.uint8)}, "2 to 16384"),
        ({"out": np.full((6, 4, 8), 77, np.uint8)[..., ::2]}, "contiguous"),
        ({"out": np.frombuffer(bytes([77]) * 96, np.uint8).reshape(6, 4, 4)}, "read-only"),
        ({"path": "mmx"}, "no 'mmx' path"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(change, message):
    y, u, v = noise(8, 8)
    out = np.full((6, 4, 4), 77, np.uint8)
    arguments = {"y": y, "u": u, "v": v, "full_range": True, "camera_from_model": np.eye(3), "out": out} | change
    with pytest.raises(ValueError, match=message):
        warp_packed(**arguments)
    assert (arguments["out"] == 77).all()


@pytest.mark.parametrize("stride", [2**29, -(2**29), 2**62])
def test_strides_too_large_to_address_are_refused(stride):
    y, u, v = noise(8, 8)
    with pytest.raises(ValueError, match="2 GiB"):
        warp_packed(as_strided(y, strides=(stride, 1)), u, v, True, np.eye(3), np.empty((6, 4, 4), np.uint8))


@pytest.mark.parametrize("direction", [1, -1])
def test_an_output_may_touch_the_picture_but_not_overlap_it(direction):
    memory = np.zeros(96 + 64 + 96, np.uint8)
    planes = [memory[96:160].reshape(8, 8)[::direction], *noise(8, 8)[1:]]
    for start in (0, 160):
        warp_packed(*planes, True, np.eye(3), memory[start : start + 96].reshape(6, 4, 4))
    for start in (1, 159):
        with pytest.raises(ValueError, match="overlaps"):
            warp_packed(*planes, True, np.eye(3), memory[start : start + 96].reshape(6, 4, 4))


def test_other_threads_run_during_a_warp():
    """With forced switches off, this thread can see a half-written output only if the kernel let go of the GIL."""
    planes = [np.full_like(plane, 200) for plane in noise(2048, 2048)]
    out, matrix = np.zeros((6, 1024, 1024), np.uint8), np.eye(3)
    worker = threading.Thread(target=warp_packed, args=(*planes, True, matrix, out, "scalar"))
    interval_s, seen_unfinished = sys.getswitchinterval(), False
    sys.setswitchinterval(1000)
    try:
        worker.start()
        while worker.is_alive() and not seen_unfinished:
            seen_unfinished = out[0, 0, 0] == 200 and out[-1, -1, -1] == 0
            worker.join(0.001)
    finally:
        sys.setswitchinterval(interval_s)
    worker.join()
    assert seen_unfinished
