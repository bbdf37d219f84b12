"""The step's small kernels, each against plain NumPy."""

import sys
from itertools import product

import numpy as np
import pytest

from selfdrive_e2e.csrc.step import DetailMeter, MessageTemplate, join_floats, read_event, weigh_rows

MAX_SHARED = 4.0


def half_details(packed, side):
    """(2, cells)."""
    rows, columns = packed.shape[1] // side, packed.shape[2] // side
    halves = (packed[:2].astype(float) + packed[3:1:-1])[:, : rows * side, : columns * side] / 2
    means = halves.reshape(2, rows, side, columns, side).mean(axis=(2, 4))
    return ((np.diff(means, 4, axis=1)[:, :, 2:-2] + np.diff(means, 4, axis=2)[:, 2:-2]) / 10).reshape(2, -1)


@pytest.mark.parametrize("seed", range(24))
def test_detail_is_the_fourth_difference_of_cell_means(seed):
    rng = np.random.default_rng(seed)
    side = int(rng.integers(1, 9))
    height, width = rng.integers(5 * side, 20 * side, 2).tolist()
    meter, scene = DetailMeter(height, width, side, MAX_SHARED), rng.integers(0, 256, (6, height, width))
    last = anchor = np.zeros(meter.rows * meter.columns)
    for contrast, noise in product((0, 0.05, 1), (0, 3)):
        packed = (contrast * scene + rng.normal(8, noise, scene.shape)).clip(0, 255).astype(np.uint8)
        counts = rng.random(len(last)) < 0.7
        counts[0] = True
        one, other = half_details(packed, side)
        detail = (one + other) / 2
        shared = (one * other).clip(-MAX_SHARED, MAX_SHARED)
        from_last, from_anchor = (detail - last)[counts] ** 2, (detail - anchor)[counts] ** 2
        expected = shared[counts].mean(), from_last.mean(), from_anchor.mean(), from_anchor.max()
        assert meter.measure(packed, counts.tobytes()) == pytest.approx(expected, rel=1e-4, abs=1e-6)
        last = detail
        if rng.random() < 0.5:
            meter.anchor()
            anchor = detail


def test_the_same_picture_has_changed_by_exactly_nothing():
    meter, packed = DetailMeter(64, 128, 4, MAX_SHARED), np.random.default_rng(0).integers(0, 256, (6, 64, 128), "u1")
    meter.measure(packed, b"\1" * 12 * 28)
    meter.anchor()
    assert meter.measure(packed, b"\1" * 12 * 28)[1:] == (0, 0, 0)


def test_a_frame_with_no_inner_cell_has_no_detail():
    assert DetailMeter(4, 9, 1, MAX_SHARED).measure(np.ones((6, 4, 9), np.uint8), b"") == (0, 0, 0, 0)


def test_weighing_rows_is_a_matrix_product():
    rng = np.random.default_rng(0)
    for rows, depth, spare, columns in rng.integers((1, 1, 0, 1), (6, 34, 3, 4), (50, 4)):
        weights, values = rng.normal(size=(rows, depth)), rng.normal(0, 100, (depth + spare, columns)).astype("f4")
        assert weigh_rows(weights, values) == pytest.approx((weights @ values[:depth]).ravel(), abs=1e-9)


def test_joining_floats_is_concatenate_and_maximum():
    rng = np.random.default_rng(0)
    for _ in range(50):
        shapes = [tuple(rng.integers(1, 20, rng.integers(1, 4)).tolist()) for _ in range(rng.integers(1, 6))]
        layout = tuple((str(n), shape, rng.choice([-np.inf, 1e-4])) for n, shape in enumerate(shapes))
        odd = [np.nan, np.inf, -np.inf, 0, *rng.normal(size=30)]
        arrays = {name: rng.choice(odd, shape).astype("f4") for name, shape, _ in reversed(layout)}
        expected = np.concatenate([np.maximum(arrays[name], np.float32(floor)) for name, _, floor in layout], axis=None)
        np.testing.assert_array_equal(np.frombuffer(join_floats(arrays, layout), "f4"), expected)


def test_filling_a_template_moves_floats_and_bytes_into_a_copy():
    rng = np.random.default_rng(0)
    for _ in range(50):
        message, floats, scalars = rng.bytes(400), rng.bytes(120), rng.bytes(20)
        to, source = rng.permutation(100)[:40], rng.integers(0, 30, 40)
        byte_moves = np.column_stack([rng.permutation(400)[:9], rng.integers(0, 20, 9), 2 ** rng.integers(0, 8, 9)])
        expected = np.frombuffer(message, np.uint8).copy()
        expected.view("u4")[to] = np.frombuffer(floats, "u4")[source]
        expected[byte_moves[:, 0]] ^= (np.frombuffer(scalars, "u1")[byte_moves[:, 1]] * byte_moves[:, 2]).astype("u1")
        template = MessageTemplate(message, np.column_stack([to, source]).tolist(), byte_moves.tolist())
        template.fill(rng.bytes(120), rng.bytes(20))
        assert template.fill(floats, scalars) == expected.tobytes()


FRAME, FLOATS, WEIGHTS = np.zeros((6, 8, 8), np.uint8), np.zeros((4, 3), np.float32), np.zeros((2, 4))
EVENT = np.array([0, 3, 0, 0x10000, 0, 1, 0, 0], "u4").tobytes()  # a root of one pointer, to a struct of one word
BAD_CALLS = {
    "no cell": lambda: DetailMeter(8, 8, 0, 1),
    "a huge plane": lambda: DetailMeter(8, 8193, 1, 1),
    "too few counts": lambda: DetailMeter(8, 8, 1, 1).measure(FRAME, bytes(15)),
    "too few planes": lambda: DetailMeter(8, 8, 1, 1).measure(FRAME[:3], bytes(16)),
    "a flat frame": lambda: DetailMeter(8, 8, 1, 1).measure(FRAME.ravel(), bytes(16)),
    "a mirrored frame": lambda: DetailMeter(8, 8, 1, 1).measure(FRAME[..., ::-1], bytes(16)),
    "signed pixels": lambda: DetailMeter(8, 8, 1, 1).measure(FRAME.view(np.int8), bytes(16)),
    "too few rows": lambda: weigh_rows(WEIGHTS, FLOATS[:3]),
    "a vector": lambda: weigh_rows(WEIGHTS, FLOATS.ravel()),
    "doubles": lambda: weigh_rows(WEIGHTS, FLOATS.astype(float)),
    "big-endian": lambda: weigh_rows(WEIGHTS, FLOATS.astype(">f4")),
    "unaligned": lambda: weigh_rows(WEIGHTS, np.frombuffer(bytes(49), "f4", 12, 1).reshape(4, 3)),
    "another shape": lambda: join_floats({"a": FLOATS}, (("a", (3, 4), 0.0),)),
    "a float past the end": lambda: MessageTemplate(bytes(8), [(2, 0)], []),
    "a byte past the end": lambda: MessageTemplate(bytes(8), [], [(8, 0, 1)]),
    "too few floats": lambda: MessageTemplate(bytes(8), [(0, 1)], []).fill(bytes(7), b""),
    "too few bytes": lambda: MessageTemplate(bytes(8), [], [(0, 1, 1)]).fill(b"", bytes(1)),
    "a field too wide": lambda: read_event(EVENT, (0, 0, 0), {0: ("a", 0, [("b", 128, 0)])}),
    "no such kind": lambda: read_event(EVENT, (0, 0, 0), {0: ("a", 0, [("b", "text", 0)])}),
}


@pytest.mark.parametrize("name", BAD_CALLS)
def test_bad_arguments_are_refused_and_no_array_stays_held(name):
    before = [sys.getrefcount(array) for array in (FRAME, FLOATS, WEIGHTS)]
    with pytest.raises(ValueError, match=r"must|need|cells|outside|no field"):
        BAD_CALLS[name]()
    assert [sys.getrefcount(array) for array in (FRAME, FLOATS, WEIGHTS)] == before
