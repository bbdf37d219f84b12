import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Light, Surface
from selfdrive_e2e.drives.i420 import planes_of, seen_box
from selfdrive_e2e.trainer.data.damage import BLIND, random_damage
from selfdrive_e2e.trainer.data.extractor_batches import ExtractorBatches
from selfdrive_e2e.trainer.data.feature_cache import FeatureCache
from selfdrive_e2e.trainer.presets import SMALL
from tests.trainer.drives import CAMERAS, luma, make_drive

SMALL_CAMERAS = SMALL.narrow, SMALL.wide


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """The lead is in the middle of both views, and a red lamp at the top of the wide one."""
    surface = np.zeros((360, 2, 8, 16), np.uint8)
    surface[:, 0, 2, 7:9] = surface[:, 1, 5, 7:9] = Surface.LEAD_VEHICLE
    surface[:, 1, 0, 7:9] = Surface.STOP_LAMP
    return make_drive(tmp_path_factory.mktemp("drives") / "0", clips=30, surface=surface, light=np.full(360, Light.RED))


def damages(count):
    rng = np.random.default_rng(0)
    pair = [rng.integers(1, 256, (48, 64), np.uint8).repeat(4, 0).repeat(4, 1) for _ in range(4)]
    for _ in range(count):
        damage = random_damage(rng, SMALL_CAMERAS, [np.full_like(pair[0], 90)] * 2)
        yield pair, damage, damage.spoiled(pair)


def test_visibility_follows_the_detail_that_is_left_of_the_road():
    said, left = [], []
    for pair, damage, spoiled in damages(120):
        for camera, road in enumerate((np.s_[10:74, 78:178], np.s_[68:100, 103:153])):
            before, after = (np.abs(np.diff(one[2 * camera][road].astype(float))).mean() for one in (pair, spoiled))
            said.append(damage.visibility[camera]), left.append(after / before)
    said, left = np.array(said), np.array(left)
    assert np.corrcoef(said, left)[0, 1] > 0.85
    assert (said < BLIND).sum() > 20 and left[said < BLIND].max() < 0.25
    assert left[said == 1].mean() > 0.95


def test_a_cover_on_a_single_camera_hides_the_same_directions_and_only_one_camera_freezes():
    both = [damage for _, damage, _ in damages(120) if all(damage.faults)]
    assert len(both) > 20 and not any(damage.frozen for damage in both)
    np.testing.assert_allclose(*np.transpose([damage.visibility for damage in both]), atol=0.12)


def test_what_the_sensor_does_not_cover_stays_black():
    rng, picture = np.random.default_rng(1), np.zeros((192, 256), np.uint8)
    picture[128:], picture[20:90, 60:200] = 128, 100
    assert seen_box(picture) == (60, 20, 200, 90)
    for _ in range(30):
        for frame in random_damage(rng, SMALL_CAMERAS, None).spoiled([picture] * 4):
            assert not frame[:128][picture[:128] == 0].any()
            assert all((plane[:10] == 128).all() for plane in planes_of(frame)[1:])


def test_a_hidden_lead_or_lamp_is_no_label_and_a_blind_sample_has_no_road(drive):
    batches = ExtractorBatches([drive], CAMERAS)
    batch = batches.augmented(np.arange(1200) % len(batches), np.random.default_rng(0))
    blind = batch["visibility"].max(1) < BLIND
    assert 0.02 < blind.mean() < 0.05 and 0.06 < (batch["visibility"].min(1) < 0.9).mean() < 0.15
    np.testing.assert_array_equal(batch["road_prob"] == 0, blind)

    def shown(kind):
        return (batch["surface"] == kind).any((1, 2, 3))[~blind]

    assert not shown(Surface.LEAD_VEHICLE).all()
    np.testing.assert_array_equal(np.isfinite(batch["lead_probs"][~blind, 0]), shown(Surface.LEAD_VEHICLE))
    coloured = (batch["wide"][:, 4:] != 128).any((1, 2, 3))[~blind]
    np.testing.assert_array_equal(np.isfinite(batch["light"][~blind]), shown(Surface.STOP_LAMP) & coloured)


def test_cached_clips_record_what_was_hidden(drive, tmp_path):
    def lamp_level(pictures):
        return luma(pictures["wide"])[:, 2, 30:31]

    cache = FeatureCache(tmp_path, lamp_level, CAMERAS, 1)
    assert not cache.entries(drive, "ab", augment=False)["hidden"].any()
    entries = cache.entries(drive, "ab", augment=True)[:, np.arange(360) % 12 > 0]
    cropped = (entries["features"][..., 0] == 0) & ~entries["blank"]
    assert cropped.mean() > 0.1 and entries["hidden"][cropped, 1].mean() > 0.9
    assert entries["hidden"][~cropped, 1].mean() < 0.35
