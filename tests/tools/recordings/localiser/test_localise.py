import cv2
import numpy as np
import pytest

from selfdrive_e2e.recordings.localiser.localise import fuse, localise
from selfdrive_e2e.recordings.localiser.odometry import measure
from selfdrive_e2e.recordings.localiser.tracking import keyframes
from selfdrive_e2e.recordings.motion import Motion
from selfdrive_e2e.recordings.series import Series
from tests.tools.recordings.localiser.yard import HEIGHT_M, STEP_S, frames, yard
from tests.tools.replay.scenes import texture

TIMES_S = (np.arange(70) + 0.5) * STEP_S
SPEEDS_MPS = np.full(70, 6.0)
YAW_RATES_RPS = np.interp(TIMES_S, [1, 3, 5, 7], [0, 0.3, 0.3, 0])
DAZZLED = slice(32, 40)


def series(values):
    return Series.of(np.column_stack([TIMES_S, values]))


@pytest.fixture(scope="module")
def dazzled_turn():
    pictures = np.array(list(yard(SPEEDS_MPS, YAW_RATES_RPS, bonnet=True)))
    pictures[DAZZLED] = 255
    return measure(keyframes(frames(pictures)), np.zeros(2), HEIGHT_M)


def test_it_follows_a_junction_turn_but_not_what_it_cannot_see(dazzled_turn):
    found = fuse(dazzled_turn, HEIGHT_M)
    velocity_mps, rotation_rps = found.rates_at(TIMES_S)
    assert np.isnan(velocity_mps[DAZZLED]).all()
    seen = np.r_[2:28, 44:66]
    assert velocity_mps[seen, 0] == pytest.approx(SPEEDS_MPS[seen], rel=0.03)
    assert rotation_rps[seen, 2] == pytest.approx(YAW_RATES_RPS[seen], abs=0.01)


def test_it_is_not_sure_where_the_car_seems_to_go_sideways(dazzled_turn):
    sliding = dazzled_turn.copy()
    for name in ("travel", "road_travel"):
        sliding[name][:15, 0] += 0.2
    assert fuse(dazzled_turn, HEIGHT_M).sure[2:12].all()
    assert not fuse(sliding, HEIGHT_M).sure[2:12].any()


def test_a_shadow_that_outlasts_the_true_speed_is_not_believed(dazzled_turn):
    shadowed = dazzled_turn[:30].copy()
    shadowed["speed_mps"][10:] /= 4
    shadowed["patches"][10:, :, 2] /= 4
    found = fuse(shadowed, HEIGHT_M)
    assert found.sure[:10].all()
    assert found.velocity_mps[found.sure, 0] == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize("waited", [0, 5])
def test_a_road_too_dark_to_match_is_not_a_standstill(dazzled_turn, waited):
    dark = dazzled_turn[:30].copy()
    dark["speed_certainty"], dark["standing"][:waited] = 0.4, True
    dark["speed_ratio"] += np.random.default_rng(0).normal(0, 0.03, 30)
    assert not fuse(dark, HEIGHT_M).sure[waited + 2 :].any()


def test_a_known_speed_sets_the_scale_and_measures_the_height(dazzled_turn):
    found = fuse(dazzled_turn, HEIGHT_M, Motion(series(1.25 * SPEEDS_MPS), Series(), ""))
    assert found.velocity_mps[found.sure, 0] == pytest.approx(7.5, rel=0.02)
    assert found.measured_height_m == pytest.approx(1.25 * HEIGHT_M, rel=0.03)


@pytest.mark.parametrize("sensor", ["biased gyro", "wheel"])
def test_the_pictures_calibrate_a_sensor_that_then_bridges_the_gap(dazzled_turn, sensor):
    if sensor == "wheel":
        telemetry = Motion(series(SPEEDS_MPS), Series(), "", series(41 * YAW_RATES_RPS / SPEEDS_MPS + 0.05))
    else:
        telemetry = Motion(series(SPEEDS_MPS), series(YAW_RATES_RPS + 0.012), "")
    rotation_rps = fuse(dazzled_turn, HEIGHT_M, telemetry).rates_at(TIMES_S)[1]
    assert rotation_rps[DAZZLED, 2] == pytest.approx(YAW_RATES_RPS[DAZZLED], abs=0.005)


def test_a_dark_skys_grain_and_a_bonnets_reflections_creep_but_do_not_hide_a_bend():
    pictures = np.array(list(yard([12.0] * 22, [0.08] * 22)))
    grain, reflections = 30 + 2 * texture(1, 200), 100 + 45 * texture(2)
    for step, picture in enumerate(pictures):
        creep = np.array([[1, 0, -0.4 * step], [0, 1, 0]])
        picture[:80] = cv2.warpAffine(np.tile(grain, 3), creep, (400, 80))
        picture[200:] = cv2.warpAffine(reflections, creep, (400, 40))
    found = localise(frames(pictures), (0, 0, 0), HEIGHT_M)
    assert found.sure_share > 0.8
    assert np.median(found.rotation_rps[:, 2]) == pytest.approx(0.08, abs=0.015)


def test_it_stops_waits_and_reverses():
    speeds_mps = np.interp(TIMES_S, [0.5, 2.5, 4, 5.5], [4, 0, 0, -2.5])
    found = localise(frames(yard(speeds_mps, 0.03 * speeds_mps, bonnet=True)), (0, 0, 0), HEIGHT_M)
    assert found.sure_share > 0.95
    assert found.velocity_mps[:, 0] == pytest.approx(speeds_mps[:-1], abs=0.25)
    assert not found.velocity_mps[28:38].any()
    assert not found.rotation_rps[28:38].any()
    assert found.rotation_rps[:, 2] == pytest.approx(0.03 * speeds_mps[:-1], abs=0.015)


@pytest.mark.parametrize("count", [0, 1, 2, 15])
def test_noise_and_next_to_no_footage_are_not_motion(count):
    pictures = np.random.default_rng(0).integers(0, 256, (count, 240, 400), np.uint8)
    found = localise(frames(pictures), (0, 0, 0), None)
    assert found.sure_share == 0
    assert np.isnan(found.rates_at(np.array([0.1, 0.5]))[0]).all()
