import numpy as np
import pytest

from selfdrive_e2e.lane_change import LaneChange
from selfdrive_e2e.prediction import LaneChangeDirection
from selfdrive_e2e.trainer.data.feature_cache import FeatureCache
from selfdrive_e2e.trainer.data.frame_pairs import FrameTable
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.data.temporal_batches import TemporalBatches
from selfdrive_e2e.vehicle import VehicleState
from tests.trainer.drives import CAMERAS, frame_numbers, luma, make_drive


def numbered_batches(drive, blank=False):
    """The feature of a frame is its number, negated in the mirrored view."""
    entries = np.zeros((2, len(drive)), [("features", np.float16, (1,)), ("blank", bool), ("hidden", bool, (2,))])
    entries["features"][..., 0] = np.arange(len(drive)) * [[1], [-1]]
    entries["blank"] = blank
    return TemporalBatches(FrameTable([drive]), entries, favour_full_windows=False)


def middle_row(pictures):
    """An encoder whose features are a row of the narrow picture, now and 0.2 s ago."""
    return np.concatenate([luma(pictures[name])[:, 8] for name in ("narrow", "narrow_past")], 1)


def test_a_window_steps_back_a_fifth_of_a_second_at_a_time_inside_its_clip(tmp_path):
    batches = numbered_batches(make_drive(tmp_path / "0", clips=2, clip_frames=48, rate_hz=20.0))
    batch = batches.plain(np.array([43, 44, 53, 88 + 53]))
    assert frame_numbers(batch["speed_mps"][:, 0]).tolist() == [47, 52, 61, 61]
    short = [0] * 7 + [53, 57, 61]
    assert batch["features"][..., 0].tolist() == [list(range(11, 48, 4)), [0] * 9 + [52], short, [-n for n in short]]
    assert batch["curvature"][2] == -batch["curvature"][3] > 0


def test_the_action_is_what_the_car_did_after_the_delay_unless_the_speed_was_falsified(tmp_path):
    future_acceleration = np.tile(np.linspace(0, -2, 21), (48, 1))
    batches = numbered_batches(make_drive(tmp_path / "0", future_acceleration=future_acceleration))
    samples = np.arange(2000) % len(batches)
    batch = batches.augmented(samples, np.random.default_rng(0))
    known = np.isfinite(batch["curvature"])
    lateral_s, longitudinal_s = batch["action_delay_s"][known].T
    np.testing.assert_allclose(np.abs(batch["curvature"][known]), 0.003 * (1 + lateral_s), rtol=1e-5)
    np.testing.assert_allclose(batch["acceleration"][known], -2 * longitudinal_s, rtol=1e-5)

    present = batch["features"][..., 0] != 0
    labelled = present[:, -4:]
    speed_error = np.abs(batch["speed_mps"] / (20 + np.abs(batch["features"][:, -4:, 0]) / 64) - 1)
    assert known.mean() == pytest.approx(0.85, abs=0.03)
    assert speed_error[known & labelled].max() < 0.05 < np.median(speed_error[~known & labelled])
    assert np.isnan(batch["plan"][~known]).all()
    assert np.isfinite(batch["lane_lines"]).all()
    assert present[:, -1].all()
    assert (np.diff(present.astype(int)) >= 0).all()  # history starts late, but has no holes


def test_no_action_is_taught_while_uncalibrated_but_one_is_while_blind(tmp_path):
    misalignment = np.radians(np.repeat([[0, 3, 1.1], [0, 0, -1.3], [0, 0, 0], [0, 0, 0]], 12, 0))
    batches = numbered_batches(make_drive(tmp_path / "0", misalignment_rad=misalignment), blank=np.arange(48) >= 36)
    batch = batches.plain(np.array([0, 11, 22, 33]))
    assert np.isfinite(batch["curvature"][:, 0]).tolist() == [True, False, True, True]
    assert batch["road_prob"][:, 0].tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(("side", "direction"), [(1, LaneChangeDirection.LEFT), (2, LaneChangeDirection.RIGHT)])
def test_impulses_are_laid_out_as_the_runtime_lays_them_out(side, direction):
    runtime, expected = LaneChange(), np.empty((180, 40, 2), np.float32)
    runtime.request(direction)
    runtime.update(0, VehicleState(speed_mps=20.0, lateral_active=True), 20.0, None)
    for step, out in enumerate(expected):
        runtime.write_impulses(step * 50_000_000, 200_000_000, out)
    assert expected.sum() == 160
    np.testing.assert_array_equal(impulse_inputs(np.full(180, side), np.float32(np.arange(180) * 0.05)), expected)


def test_an_impulse_often_outlives_its_lane_change_but_never_its_clip(tmp_path):
    frame = np.arange(80)
    changing = (frame >= 5) & (frame < 30)  # the first clip goes on for 2 s more
    labels = {"impulse_side": 2.0 * changing, "impulse_age_s": 0.2 * (frame - 5) * changing}
    batches = numbered_batches(make_drive(tmp_path / "0", clips=2, clip_frames=40, **labels))
    batch = batches.augmented(np.arange(4000) % (len(batches) // 2), np.random.default_rng(0))
    newest, impulses = batch["features"][:, -1, 0].astype(int), batch["lane_change_impulses"][:, -1, :, 1]
    given = impulses.any(axis=1)
    assert given[changing[newest]].all() and not given[(newest < 5) | (newest >= 40)].any()
    assert 0.6 < given[(newest >= 30) & (newest < 40)].mean() < 0.85
    np.testing.assert_array_equal(39 - impulses[given].argmax(axis=1), newest[given] - 5)


def test_cached_views_are_mirror_images_and_a_clip_keeps_one_look(tmp_path):
    drive, cache = make_drive(tmp_path / "0", clips=60), FeatureCache(tmp_path / "cache", middle_row, CAMERAS, 128)
    plain = cache.entries(drive, "ab", augment=False)["features"]
    np.testing.assert_array_equal(plain[0, 1:12, :64], drive.arrays["narrow"][1:12, 8])
    np.testing.assert_array_equal(plain[1, :, :64], plain[0, :, 63::-1])

    entries = cache.entries(drive, "ab", augment=True)
    clips = entries["features"].reshape(2, 60, 12, 128)
    np.testing.assert_array_equal(clips[:, :, 2:, 64:], clips[:, :, 1:-1, :64])  # now is the next pair's past
    assert (entries["features"] != plain).mean() > 0.5
    assert 0 < entries["blank"].mean() < 0.1


def test_the_cache_is_reused_and_a_damaged_file_is_computed_again(tmp_path):
    drive, folder = make_drive(tmp_path / "0"), tmp_path / "cache"
    first = FeatureCache(folder, middle_row, CAMERAS, 128).entries(drive, "ab", augment=True)
    np.testing.assert_array_equal(FeatureCache(folder, None, CAMERAS, 128).entries(drive, "ab", augment=True), first)
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:500])
    np.testing.assert_array_equal(FeatureCache(folder, middle_row, CAMERAS, 128).entries(drive, "ab", True), first)
