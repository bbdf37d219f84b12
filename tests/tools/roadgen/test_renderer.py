from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from selfdrive_e2e.csrc.render import Renderer
from selfdrive_e2e.drives.drive import Surface
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.elements import NO_TRACK, Mark, MarkKind, Prop, PropKind, Ribbon, Scenery, band
from selfdrive_e2e.roadgen.rig import Rig, Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import even_road
from selfdrive_e2e.roadgen.scene import Moment, Scene

CAMERA = Camera(256, 128, 230.0, 127.5, 40.5)
ROAD = even_road(np.zeros(500), 3, 3.6)
PLAIN = replace(
    random_appearance(SceneRng(0), 0.0, "sun"),
    road=(0.2, 0.2, 0.2),
    ambient=(0.5, 0.5, 0.5),
    sunlight=(0.5, 0.5, 0.5),
    visibility_m=1e7,
    **dict.fromkeys(("road_grain", "road_blotch", "road_streak", "road_cracks", "wetness", "sun_glare"), 0.0),
)
FLAWLESS = Sensor()


def render(scenery, *, d=0.0, rpy=(0, 0, 0), height_m=1.3, sensor=FLAWLESS, appearance=PLAIN, camera=CAMERA, **moment):
    scene = Scene(ROAD, appearance, scenery, np.zeros(ROAD.lines_d.shape, bool))
    return scene.render(camera, sensor, Rig(height_m).world_from_camera(ROAD, 50.0, d, rpy), Moment(50.0, **moment))


def line(d, width_m=0.15, **style):
    return band(MarkKind.PAINT, (0, 499), NO_TRACK, d, width_m, (0.7, 0.7, 0.7), **style)


@settings(max_examples=15)
@given(st.floats(-1.5, 1.5), st.floats(1.0, 1.8), st.integers(60, 100))
def test_paint_and_depth_lie_where_a_pinhole_puts_them(offset_m, height_m, row):
    samples_m = CAMERA.focal_px * height_m / (row - CAMERA.cy + np.array([-0.25, 0.25]))
    assume(np.abs(samples_m - 2 * np.round(samples_m / 2)).min() > 1e-3)  # the next test's case
    shot = render(Scenery([line(0.5)]), d=offset_m, height_m=height_m)
    distance_m = CAMERA.focal_px * height_m / (row - CAMERA.cy)
    paint = np.maximum(shot.i420[row].astype(float) - shot.i420[row].min() - 1, 0)
    paint[np.abs(np.arange(256) - CAMERA.cx) > CAMERA.focal_px * 5 / distance_m] = 0  # the verge
    column = paint @ np.arange(256) / paint.sum()
    assert column == pytest.approx(CAMERA.cx + CAMERA.focal_px * (0.5 - offset_m) / distance_m, abs=0.2)
    assert shot.depth_m[row, 128] == pytest.approx(distance_m, rel=1e-3)


@pytest.mark.xfail(strict=True, reason="version 1 of the generator leaves a row of sky there")
def test_the_ground_has_no_crack_where_a_row_of_samples_meets_an_edge_of_its_mesh():
    assert np.isfinite(render(Scenery(), height_m=1.75).depth_m[81]).all()


def test_a_line_thinner_than_a_pixel_keeps_its_brightness_as_it_moves():
    totals = [
        render(Scenery([line(0.0, 0.02)]), d=d).i420[55, 118:138].astype(int).sum() for d in np.linspace(0, 0.1, 7)
    ]
    bare = render(Scenery()).i420[55, 118:138].astype(int).sum()
    assert min(totals) - bare > 20
    assert np.ptp(totals) <= 4


def test_turning_right_moves_the_road_left_and_the_sky_has_no_depth():
    shot = render(Scenery([line(0.0)]), rpy=(0, 0, 0.1))
    assert shot.i420[60, 80:170].argmax() + 80 == pytest.approx(CAMERA.cx - CAMERA.focal_px * np.tan(0.1), abs=1.5)
    assert np.isinf(shot.depth_m[:40]).all()


def test_the_lead_hides_the_road_and_is_classed_apart_from_other_cars():
    lead = Prop(PropKind.CAR, 62, 0, 0, 4, 1.8, 1.5, 0, 0.8, 0.1, 0.1)
    shot = render(Scenery(), lane=1, vehicles=[lead._replace(d=3.6), lead], lead=1)
    assert shot.depth_m[58, 128] == pytest.approx(10.0, abs=0.1)
    assert [shot.surface[14, 32], shot.surface[14, 52]] == [Surface.LEAD_VEHICLE, Surface.OTHER_VEHICLE]
    assert shot.surface[22, [5, 32, 58]].tolist() == [Surface.LEFT_LANE, Surface.EGO_LANE, Surface.RIGHT_LANE]


def test_a_shadow_falls_on_the_side_away_from_the_sun():
    wall = Prop(PropKind.BLOCK, 60, -6, 0, 20, 1, 4, 0, 0.5, 0.5, 0.5)
    levels = [
        render(Scenery(props=[wall]), appearance=replace(PLAIN, shadow_ds=0, shadow_dd=dd)).i420[70, 80]
        for dd in (1.2, -1.2)
    ]
    assert levels[0] == pytest.approx(levels[1] / 2, abs=2)


def test_what_a_single_camera_cannot_see_is_blank_and_unlabelled():
    shot = render(Scenery(), sensor=Sensor(half_width_tan=0.3, noise=3))
    assert not shot.i420[:128, :58].any() and shot.i420[:128, 59:197].all()
    assert np.isnan(shot.depth_m[:, :58]).all() and (shot.surface[:, :14] == Surface.UNKNOWN).all()


def test_a_grey_camera_has_no_colour():
    assert (render(Scenery(), sensor=Sensor(saturation=0, noise=4, quantiser=8)).i420[128:] == 128).all()


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1.0, 100.0, 1e9]))
def test_nonsense_scenery_is_drawn_without_a_crash_and_repeatably(seed, scale):
    rng = np.random.default_rng(seed)
    tables = [rng.normal(0, scale, (20, len(kind._fields))) for kind in (Mark, Ribbon, Prop)]
    for table in (tables[0], tables[2]):
        table[:, 0] = rng.integers(0, 6, 20)
    first, second = (render(Scenery(*tables), camera=Camera.centred(46, 30, 40.0)).i420 for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"marks": [[1.0, 2.0]]}, "marks need 18 columns"),
        ({"props": [[np.nan] * 13]}, "finite"),
        ({"tracks": np.zeros((2, 3))}, "both edge tracks"),
    ],
)
def test_malformed_tables_are_refused(change, message):
    tables = {"stations": ROAD.station_table(), "tracks": ROAD.track_table(), "marks": [], "ribbons": [], "props": []}
    with pytest.raises(ValueError, match=message):
        Renderer(**(tables | change), look=vars(PLAIN))


def test_odd_sizes_and_non_finite_poses_are_refused():
    with pytest.raises(ValueError, match="even"):
        render(Scenery(), camera=Camera.centred(65, 32, 50.0))
    with pytest.raises(ValueError, match="finite"):
        render(Scenery(), d=np.nan)
