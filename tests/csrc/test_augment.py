import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.csrc.augment import pack_frames
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.trainer.data.augmentation import no_augmentations
from tests.trainer.drives import luma, pack


def noise(width, height, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (height * 3 // 2, width), np.uint8)


frames = st.builds(lambda w, h, seed: noise(2 * w, 2 * h, seed), st.integers(2, 70), st.integers(2, 20), st.integers(0))


def augmented(frame, **fields):
    camera = Camera.centred(frame.shape[1], frame.shape[0] * 2 // 3, 100.0)
    augmentations = no_augmentations(1, (camera, camera))[0, 0, :1]
    for name, value in fields.items():
        augmentations[name] = value
    out = np.empty((1, 6, camera.height // 2, camera.width // 2), np.uint8)
    pack_frames([frame], augmentations, out)
    return out[0]


@given(frames)
def test_a_plain_look_gives_the_same_bytes_as_the_runtime(frame):
    camera = Camera.centred(frame.shape[1], frame.shape[0] * 2 // 3, 455.0)
    warper = Warper(camera)
    expected = np.empty(warper.shape, np.uint8)
    warper.warp(Frame.from_i420(frame, camera), np.eye(3), expected)
    np.testing.assert_array_equal(augmented(frame), expected)


@given(frames)
def test_mirror_flips_every_plane(frame):
    mirrored, plain = augmented(frame, mirror=1), pack(frame)
    np.testing.assert_array_equal(luma(mirrored), luma(plain)[:, ::-1])
    np.testing.assert_array_equal(mirrored[4:], plain[4:, :, ::-1])


@given(frames, st.floats(-1, 2))
def test_blur_and_sharpening_match_opencv(frame, amount):
    y = luma(pack(frame)).astype(np.float32)
    expected = y + amount * (y - cv2.GaussianBlur(y, (3, 3), 0, borderType=cv2.BORDER_REPLICATE))
    assert np.abs(luma(augmented(frame, sharpen=amount)) - expected.clip(0, 255)).max() < 0.55


@given(frames, st.lists(st.floats(-1.75, 1.75), min_size=6, max_size=6))
def test_tone_is_a_table_and_chroma_an_affine_map(frame, weights):
    chroma, tone, plain = np.reshape(weights, (2, 3)) * (1, 1, 27), noise(256, 2)[0], pack(frame)
    out = augmented(frame, tone=tone, chroma=chroma)
    np.testing.assert_array_equal(out[:4], tone[plain[:4]])
    expected = np.tensordot(chroma[:, :2], plain[4:] - 128.0, 1) + chroma[:, 2, None, None] + 128
    assert np.abs(out[4:] - expected.clip(0, 255)).max() <= 2.6  # weights are rounded to 1/64


@given(frames, st.lists(st.integers(-5, 150), min_size=4, max_size=4))
def test_outside_the_window_is_unseen_whatever_else_is_done(frame, window):
    effects = {"luma_noise": 9, "chroma_noise": 9, "mirror": 1, "smudges": (5, 5, 40, 40, 200, 0.5)}
    whole, cropped = augmented(frame, **effects), augmented(frame, window=window, **effects)
    y, x = np.indices(luma(whole).shape)
    seen = (x >= window[0]) & (y >= window[1]) & (x < window[2]) & (y < window[3])
    np.testing.assert_array_equal(luma(cropped), np.where(seen, luma(whole), 0))
    np.testing.assert_array_equal(cropped[4:], np.where(seen[::2, ::2] & seen[1::2, 1::2], whole[4:], 128))


def test_noise_has_the_asked_spread_and_no_bias():
    flat = np.full((192, 256), 128, np.uint8)
    first, second = (augmented(flat, luma_noise=6, chroma_noise=2, noise_seed=seed) - 128.0 for seed in (1, 2))
    assert (first[:4].std(), first[4:].std()) == pytest.approx((6, 2), rel=0.05)
    assert abs(first.mean()) < 0.15
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.05


def test_a_smudge_covers_only_its_ellipse():
    out = luma(augmented(np.full((96, 128), 50, np.uint8), smudges=[(40, 20, 12, 8, 200, 1), [0] * 6, [0] * 6]))
    y, x = np.indices(out.shape)
    radius = np.hypot((x - 40) / 12, (y - 20) / 8)
    assert (out[radius < 0.7] == 200).all()
    assert (out[radius >= 1] == 50).all()


@pytest.mark.parametrize("frame", [noise(64, 30), noise(62, 32), noise(128, 32)[:, ::2], noise(64, 32) * 1.0, None])
def test_a_frame_of_another_shape_or_type_is_refused(frame):
    camera = Camera.centred(64, 32, 100.0)
    with pytest.raises(ValueError, match=r"I420|contiguous|dtype"):
        pack_frames([frame], no_augmentations(1, (camera, camera))[0, 0, :1], np.empty((1, 6, 16, 32), np.uint8))


def test_a_look_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="smudges"):
        augmented(noise(64, 32), smudges=np.nan)
