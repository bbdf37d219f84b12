import numpy as np
import pytest

from selfdrive_e2e.drives.drive import LABEL_SHAPES, Light
from selfdrive_e2e.drives.frames import earlier_frames
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.trainer.data.augmentation import random_augmentations
from selfdrive_e2e.trainer.data.extractor_batches import ExtractorBatches
from selfdrive_e2e.trainer.data.sampling import step_samples
from tests.trainer.drives import CAMERAS, frame_numbers, luma, make_drive, pack


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    batches = ExtractorBatches([make_drive(tmp_path_factory.mktemp("drives") / "0")], CAMERAS)
    with pytest.MonkeyPatch.context() as patch:  # test_damage.py has the damaged ones
        patch.setattr("selfdrive_e2e.trainer.data.extractor_batches.DAMAGED_SHARE", 0.0)
        return batches.augmented(np.arange(4000) % len(batches), np.random.default_rng(0))


def test_pairs_never_cross_a_clip_or_a_dropped_frame(tmp_path):
    times = np.array([0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]) * 0.05
    jitter = np.random.default_rng(0).uniform(-0.005, 0.005, 20)
    drive = make_drive(tmp_path / "0", clips=2, clip_frames=10, rate_hz=20.0, time_s=times + jitter)
    assert earlier_frames(drive).tolist() == [-1, -1, -1, -1, 0, 1, 3, 4, 5, -1, -1, -1, -1, -1, 10, 11, 12, 13, 14, 15]


def test_drives_with_no_pair_or_no_label_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"two frames 0\.2 s apart"):
        ExtractorBatches([make_drive(tmp_path / "0", rate_hz=1.0)], CAMERAS)
    with pytest.raises(InputError, match="no labels"):
        ExtractorBatches([make_drive(tmp_path / "1", **dict.fromkeys(LABEL_SHAPES))], CAMERAS)


@pytest.mark.parametrize(("clip_frames", "samples"), [(2, 4), (3, 8 + 4 * 3)])
def test_a_light_is_repeated_only_where_that_is_not_the_whole_clip(tmp_path, clip_frames, samples):
    drive = make_drive(tmp_path / "0", clips=4, clip_frames=clip_frames, light=np.full(4 * clip_frames, Light.RED))
    assert len(ExtractorBatches([drive], CAMERAS, favour_lights=True)) == samples


def test_pictures_and_labels_come_from_the_same_frame_of_the_same_drive(tmp_path):
    drives = [make_drive(tmp_path / "0", seed=0, plan=None, surface=None), make_drive(tmp_path / "1", seed=1)]
    batch = ExtractorBatches(drives, CAMERAS).plain(np.array([44 + 11, 43]))
    assert frame_numbers(batch["speed_mps"]).tolist() == [13, 47]
    for camera in ("narrow", "wide"):
        np.testing.assert_array_equal(batch[camera][0], pack(drives[1].arrays[camera][13]))
        np.testing.assert_array_equal(batch[f"{camera}_past"][1], pack(drives[0].arrays[camera][46]))
    np.testing.assert_array_equal(batch["plan"][0], drives[1].arrays["plan"][13])
    assert np.isnan(batch["plan"][1]).all()
    assert (batch["surface"][1] == 255).all()


def test_other_cameras_go_through_the_runtimes_warp(tmp_path):
    cameras, rpy = (Camera.centred(160, 100, 260.0), Camera.centred(120, 90, 70.0)), np.float32([0.01, 0.03, -0.02])
    drive = make_drive(tmp_path / "0", cameras=cameras, calibration_rpy=np.tile(rpy, (48, 1)))
    batch = ExtractorBatches([drive], CAMERAS).plain(np.array([0]))
    for name, source, model in zip(("narrow", "wide"), cameras, CAMERAS, strict=True):
        expected = np.empty((6, 16, 32), np.uint8)
        Warper(model).warp(Frame.from_i420(drive.arrays[name][1], source), rotation_from_euler(rpy), expected)
        np.testing.assert_array_equal(batch[name][0], expected)
    assert (batch["surface"] == 255).all()


def test_pictures_are_mirrored_exactly_when_their_labels_are(batch):
    known = np.isfinite(batch["future_curvature"][:, 0])
    known &= luma(batch["narrow"])[..., [18, 45]].any(1).all(1)  # a long lens may leave the bar out
    assert batch["left_hand_traffic"].mean() == pytest.approx(0.5, abs=0.03)
    for name in ("narrow", "narrow_past", "wide", "wide_past"):
        y = luma(batch[name][known]).astype(float)
        bar_is_right = y[..., 36:46].mean((1, 2)) > y[..., 18:28].mean((1, 2))
        np.testing.assert_array_equal(bar_is_right, batch["future_curvature"][known, 0] > 0)


def test_still_pairs_carry_no_motion_labels(batch):
    road = batch["road_prob"] == 1
    still = (batch["narrow"] == batch["narrow_past"]).all((1, 2, 3)) & road
    assert still.mean() == pytest.approx(0.03, abs=0.01)
    np.testing.assert_array_equal(np.isnan(batch["translation_mps"][road, 0]), still[road])
    assert np.isfinite(batch["lane_lines"][still]).all()
    assert np.isfinite(batch["leads"][still, :, 0, 0]).all()


def test_non_pictures_have_no_road_and_include_pure_black_and_noise(batch):
    blank = batch["road_prob"] == 0
    assert blank.mean() == pytest.approx(0.02, abs=0.008)
    assert not batch["lane_line_probs"][blank].any()
    assert not batch["lead_probs"][blank].any()
    assert np.isnan(batch["lane_lines"][blank]).all()
    assert (batch["surface"][blank] == 255).all()
    assert (luma(batch["narrow"][blank]).max((1, 2)) == 0).any()
    assert (luma(batch["narrow"][blank])[:, :8].std((1, 2)) > 50).any()


def test_surface_is_unknown_just_where_the_picture_is_cropped(batch):
    road = batch["road_prob"] == 1
    unseen = np.stack([luma(batch[name][road])[:, 2::4, 2::4] == 0 for name in ("narrow", "wide")], 1)
    unknown = batch["surface"][road] == 255
    assert 0.14 < unknown.any((1, 2, 3)).mean() <= 0.22
    assert unseen[unknown].all()
    assert unseen[~unknown].mean() < 0.02  # a dark tone curve makes some true black


def test_what_lies_beyond_the_sensor_stays_black_however_it_is_augmented(tmp_path):
    pictures = np.zeros((48, 48, 64), np.uint8)
    pictures[:, 32:], pictures[:, 2:20, 10:40] = 128, 150
    batches = ExtractorBatches([make_drive(tmp_path / "0", narrow=pictures)], CAMERAS)
    batch = batches.augmented(np.arange(200) % 44, np.random.default_rng(0))
    y, road, mirrored = luma(batch["narrow"]), batch["road_prob"] == 1, batch["left_hand_traffic"] > 0
    y[mirrored] = y[mirrored, :, ::-1]
    assert not y[road][:, pictures[0, :32] == 0].any() and (batch["narrow"][road, 4:, 10:] == 128).all()
    assert (y[road, 5, 10] > 0).mean() > 0.7 and (y[road, 5, 39] > 0).mean() > 0.9


def test_a_crop_is_the_same_directions_in_both_views():
    cameras = (Camera(256, 128, 455.0, 127.5, 23.5), Camera(256, 128, 227.5, 127.5, 75.5))
    bottom = random_augmentations(np.random.default_rng(0), 500, cameras)["window"][:, :, 0, 3]
    bottom = bottom[(bottom < 128).all(1)]
    narrow_deg, wide_deg = np.degrees(np.arctan((bottom - 0.5 - (23.5, 75.5)) / (455.0, 227.5))).T
    np.testing.assert_allclose(narrow_deg, wide_deg, atol=0.2)
    assert 6.9 < narrow_deg.min() < 8


def test_nothing_repeats_until_everything_has_been_seen():
    seen = np.concatenate([step_samples(5, step, 8, 20) for step in range(5)])
    assert sorted(seen[:20]) == sorted(seen[20:]) == list(range(20))
    assert seen[:20].tolist() != seen[20:].tolist()
