"""Version 2's weather, lenses and codecs."""

from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Surface
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.elements import MarkKind, Prop, PropKind, Scenery
from selfdrive_e2e.roadgen.look import Snow
from selfdrive_e2e.roadgen.markings import Painter
from selfdrive_e2e.roadgen.recorder import Recorder
from selfdrive_e2e.roadgen.rig import Sensor, random_rig
from selfdrive_e2e.roadgen.rng import SceneRng
from tests.tools.roadgen.test_renderer import CAMERA, PLAIN, ROAD, line, render

NIGHT = replace(PLAIN, sunlight=(0, 0, 0), ambient=(0.1, 0.1, 0.1), darkness=1.0, bloom=1.0)
TEXTURED = replace(PLAIN, road_grain=0.15)


def recorded(sensor, frames=1, **flags):
    recorder = Recorder(CAMERA, sensor, wide=False, **flags)
    draw = {"sensor": recorder.sensor, "camera": recorder.drawn, "appearance": TEXTURED}
    return [recorder.record(render(Scenery([line(1.0)]), d=0.1 * frame, **draw)) for frame in range(frames)]


def test_a_third_of_scenes_are_at_night_and_every_kind_of_camera_is_met():
    rngs = [SceneRng(seed, 2) for seed in range(500)]
    looks = [random_appearance(rng, 0.0) for rng in rngs]
    sensors = [random_rig(rng, look).narrow for rng, look in zip(rngs, looks, strict=True)]
    assert np.mean([look.night for look in looks]) == pytest.approx(0.3, abs=0.06)
    assert {look.snow for look in looks} == set(Snow)
    assert {sensor.codec for sensor in sensors} == {"", "h264", "hevc"}
    assert 14 <= 2 * np.degrees(np.arctan(min(sensor.half_width_tan for sensor in sensors))) < 16


@pytest.mark.parametrize("snow", [Snow.VERGES, Snow.TRACKS, Snow.PACKED])
def test_a_line_counts_as_painted_exactly_where_snow_leaves_it_in_the_picture(snow):
    look, seen = replace(PLAIN, snow=snow, verge=(0.9, 0.9, 0.9)), set()
    for seed in range(5):
        painter = Painter(SceneRng(seed, 2), ROAD, look, (25, 200))
        lines = [line(float(d))._replace(red=1.0, green=0.0, blue=0.0) for d in ROAD.lines_d[:, 0]]
        drifts = [mark for mark in painter.marks if mark.wear < 0 or (mark.width0 > 4.5 and mark.track >= 0)]
        red = render(Scenery(lines + drifts), appearance=look).i420[160:].reshape(64, 128)
        without_snow = Painter(SceneRng(seed, 2), ROAD, replace(look, snow=Snow.NONE), (25, 200)).painted
        assert all(mark.kind == MarkKind.PATCH for mark in drifts)
        for index in np.flatnonzero(without_snow[:, 62]):
            row, column = (CAMERA.cy + CAMERA.focal_px * 1.3 / 12.5) / 2, CAMERA.cx / 2
            column += CAMERA.focal_px * ROAD.lines_d[index, 0] / 12.5 / 2
            shows = red[round(row), round(column) - 2 : round(column) + 3].max() > 140
            assert shows == painter.painted[index, 62], (seed, index)
            seen.add(bool(shows))
    assert seen == {Snow.VERGES: {True}, Snow.TRACKS: {True, False}, Snow.PACKED: {False}}[snow]


def test_a_wet_road_draws_a_lamp_out_below_itself_and_a_hidden_lamp_does_not_shine():
    lamp = Prop(PropKind.LAMP, 80, 3, 2, 0.1, 0.3, 0.3, 0, 1, 1, 1, 0, 1.5)
    wall, wet = Prop(PropKind.BLOCK, 75, 3, 0, 1, 6, 6, 0, 0.2, 0.2, 0.2), replace(NIGHT, wetness=0.8)

    def gained(others, look):
        return np.subtract(
            *(render(Scenery(props=others + x), appearance=look).i420[:128] for x in ([lamp], [])), dtype=int
        )

    assert gained([], wet)[60:70].sum(axis=0).argmax() == pytest.approx(CAMERA.cx + CAMERA.focal_px * 0.1, abs=1)
    assert gained([], wet)[60:70].max() > 20 and not gained([], NIGHT)[60:].any()
    assert not gained([wall], wet).any()


def test_far_lights_stay_where_they_are_as_the_camera_turns():
    look = replace(
        NIGHT, far_lights=300.0, sky_top=(0, 0, 0), sky_horizon=(0, 0, 0), cloud_cover=0.0, foliage=(0, 0, 0)
    )
    camera = Camera(256, 128, 900.0, 127.5, 100.5)
    ahead, turned = (
        render(Scenery(), appearance=look, camera=camera, rpy=(0, 0, yaw)).i420[:98].astype(float)
        for yaw in (0, 10 / 900)
    )
    assert ahead.max() > 50
    assert np.corrcoef(ahead[:, 10:].ravel(), turned[:, :-10].ravel())[0, 1] > 0.97


def test_drawing_only_a_narrow_lens_window_gives_the_same_picture_there():
    sensor = Sensor(half_width_tan=0.15, up_tan=0.07, down_tan=0.12)
    whole, (part,) = render(Scenery([line(1.0)]), sensor=sensor, appearance=TEXTURED), recorded(sensor)
    assert 0.05 < np.mean(part.i420[:128] > 0) < 0.15
    np.testing.assert_allclose(part.i420[:128], whole.i420[:128].astype(int), atol=2)
    np.testing.assert_allclose(part.depth_m, whole.depth_m, rtol=1e-3)


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_a_codec_changes_what_is_seen_repeatably_and_leaves_the_rest_blank(codec):
    sensor = Sensor(half_width_tan=0.3, up_tan=0.1, down_tan=0.3, window_slant=(0.02, 0.1), codec=codec, codec_qp=27)
    first, second, clean = recorded(sensor, 3), recorded(sensor, 3), recorded(sensor, 3, codecs=False)
    for coded, again, plain in zip(first, second, clean, strict=True):
        np.testing.assert_array_equal(coded.i420, again.i420)
        unseen = np.isnan(plain.depth_m)
        assert 1 < np.std(coded.i420[:128][~unseen] - plain.i420[:128][~unseen].astype(float)) < 5
        assert not coded.i420[:128][unseen].any() and unseen[:, :58].all()
        assert (coded.i420[128:].reshape(2, 64, 128)[:, :, :29] == 128).all()
        assert (coded.surface[:, :14] == Surface.UNKNOWN).all()


def test_distortion_moves_the_picture_and_its_depth_together():
    (plain,), (bent,) = recorded(Sensor()), recorded(Sensor(distortion=0.15))
    down_tan = (110 - CAMERA.cy) / CAMERA.focal_px
    assert bent.depth_m[110, 128] == pytest.approx(1.3 / (down_tan * (1 + 0.15 * down_tan**2)), rel=0.008)
    assert np.abs(bent.i420[35:50, 120:136].astype(int) - plain.i420[35:50, 120:136]).max() <= 2
    assert np.abs(bent.i420[:128].astype(int) - plain.i420[:128]).max() > 10
