from fractions import Fraction

import av
import numpy as np
import pytest

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.picture_check import PictureCheck

HEIGHT, WIDTH = 240, 320
SCENE = np.random.default_rng(0).integers(0, 256, (HEIGHT, WIDTH))


def faults(lumas, moving=True, full_range=True, check=None):
    check, found = check or PictureCheck("narrow"), []
    for luma in lumas:
        y = np.clip(luma, 0, 255).round().astype(np.uint8)
        y = y if y.ndim == 2 else np.broadcast_to(y, (HEIGHT, WIDTH))
        height, width = y.shape
        grey = np.full(((height + 1) // 2, (width + 1) // 2), 128, np.uint8)
        frame = Frame(y, grey, grey, Camera.centred(width, height, 300), full_range=full_range)
        found.append(check.fault(frame, moving).removeprefix("the narrow camera is ").split(" ")[0])
    return found


def noisy(luma, noise_levels, count=20):
    rng = np.random.default_rng(1)
    return [luma + noise_levels * rng.standard_normal(np.shape(luma) or (HEIGHT, WIDTH)) for _ in range(count)]


def decoded(source):
    with av.open(source) as video:
        video.streams.video[0].codec_context.thread_count = 1
        for frame in video.decode(video=0):
            yield frame.to_ndarray()[: frame.height]


@pytest.fixture(scope="module")
def parked(samples):
    (path,) = (samples / "parked-route").glob("*/qcamera.ts")
    return [luma for _, luma in zip(range(200), decoded(str(path)), strict=False)]


def test_one_duplicate_is_forgiven_and_a_second_is_frozen_until_the_picture_changes():
    assert faults([SCENE, SCENE, SCENE + 1, SCENE + 1]) == [""] * 4
    assert faults([SCENE] * 4 + [SCENE + 1]) == ["", "", "frozen", "frozen", ""]


def test_a_picture_may_stand_still_with_the_car_but_stopping_cures_nothing():
    check = PictureCheck("narrow")
    assert faults([SCENE] * 50, moving=False, check=check) == [""] * 50
    assert faults([SCENE] * 2, check=check) == ["", "frozen"]
    assert faults([SCENE] * 2, moving=False, check=check) == ["frozen"] * 2


def test_motion_between_the_glanced_pixels_is_not_frozen():
    pictures = [SCENE.copy() for _ in range(6)]
    for step, picture in enumerate(pictures):
        picture[100:104, step] ^= 1
    assert faults(pictures) == [""] * 6


@pytest.mark.parametrize(("level", "noise_levels"), [(0, 0), (16, 0), (4, 2), (12, 6), (25, 12)])
def test_a_covered_lens_is_black_whatever_its_noise_even_at_rest(level, noise_levels):
    assert set(faults(noisy(level, noise_levels), moving=False)) == {"black"}


def test_black_is_judged_at_the_frames_own_levels_and_hot_pixels_do_not_hide_it():
    assert faults(noisy(40, 2, 1), full_range=False) + faults(noisy(40, 2, 1)) == ["black", ""]
    hot = np.zeros((HEIGHT, WIDTH))
    hot[7, 10] = hot[1, 2] = 255  # one under the glance, one under the closer look
    assert faults([hot]) == ["black"]


def test_an_unlit_road_in_weak_headlights_is_not_black():
    rows, columns = np.indices((HEIGHT, WIDTH))
    pool = 20 * np.exp(-(((rows - 170) / 30) ** 2) - ((columns - 160) / 60) ** 2)
    assert set(faults(noisy(3 + pool, 3))) == {""}


@pytest.mark.parametrize("pattern", [128, np.linspace(0, 255, WIDTH)], ids=["grey", "ramp"])
def test_a_test_pattern_is_accepted_only_from_a_source_that_has_sent_nothing_else(pattern):
    assert faults([pattern] * 5 + [SCENE] + [pattern] * 3) == [""] * 8 + ["frozen"]


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (17, 33)])
def test_tiny_frames_are_judged_too(shape):
    assert faults([np.zeros(shape)]) == ["black"]


def test_a_parked_car_is_healthy_even_where_hevc_repeats_its_pictures(parked):
    encoder, decoder = av.CodecContext.create("libx265", "w"), av.CodecContext.create("hevc", "r")
    encoder.height, encoder.width = parked[0].shape
    encoder.pix_fmt, encoder.time_base = "gray", Fraction(1, 20)
    encoder.options = {"preset": "ultrafast", "x265-params": "qp=40:bframes=0:pools=none:log-level=none"}
    frames = [av.VideoFrame.from_ndarray(luma, "gray") for luma in parked[-20:]]
    packets = [packet for frame in [*frames, None] for packet in encoder.encode(frame)]
    again = [frame.to_ndarray() for packet in [*packets, None] for frame in decoder.decode(packet)]
    assert "frozen" in faults(again), "this codec was meant to repeat itself"
    assert set(faults(parked + again, moving=False, full_range=False)) == {""}


def test_a_road_is_healthy_by_day_and_at_a_tenth_of_its_brightness(samples):
    road = [luma for _, luma in zip(range(30), decoded(str(samples / "highway/solidWhiteRight.mp4")), strict=False)]
    assert set(faults(road) + faults(luma / 10 for luma in road)) == {""}
