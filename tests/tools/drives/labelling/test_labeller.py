import numpy as np
import pytest

from selfdrive_e2e.drives.importing.depth import estimate_depth
from selfdrive_e2e.drives.importing.road_prior import hilly_inverse_depth
from selfdrive_e2e.drives.labelling.labeller import label_frames
from selfdrive_e2e.drives.labelling.smoothing import smoothed
from selfdrive_e2e.grids import LINE_DISTANCES_M
from tests.tools.drives.labelling.flat_world import CAMERA, HEIGHT_M, Car, detect, film, place


def labels(*cars, detect=detect, **options):
    return label_frames(*film(cars, **options), HEIGHT_M, detect).arrays


@pytest.mark.parametrize("curvature", [1e-6, -1 / 150])
def test_a_lead_is_ranged_with_its_speed_and_its_future(curvature):
    found = labels(Car(30, 12), curvature=curvature, frames=35)
    gaps_m = 30 - 3 * 0.2 * np.arange(35)
    true = place(gaps_m, 0, curvature)
    assert (found["lead_probs"][:, 0] == 1).all()
    assert found["leads"][:, 0, 0, 0] == pytest.approx(true.real, rel=0.1)
    assert found["leads"][:, 0, 0, 1] == pytest.approx(true.imag, abs=0.4)
    assert found["leads"][3:-3, 0, 0, 2] == pytest.approx(np.full(29, 12), abs=1.0)
    assert found["leads"][0, 0, 2, 0] == pytest.approx(place(30 + 12 * 4, 0, curvature).real, rel=0.03)
    assert np.isnan(found["leads"][0, 0, 4:]).all() and np.isnan(found["lead_probs"][-5, 1:]).all()


def test_with_a_wrong_camera_height_vehicles_stand_on_the_same_road_as_the_poses():
    arrays, views = film([Car(14, 15), Car(50, 15, 3.6)], frames=12)
    arrays["world_from_camera"][:, :3, 3] *= 0.7
    found = label_frames(arrays, views, 0.7 * HEIGHT_M, detect, height_is_known=False)
    assert found.vehicle_scale == pytest.approx(0.7, rel=0.12)
    assert np.sort(found.boards[6][:, 6]) == pytest.approx([0.7 * 14, 0.7 * 50], rel=0.15)


def test_the_road_corrects_an_unusual_width():
    found = labels(Car(9, 15, width_m=1.55), frames=12)
    assert found["leads"][:, 0, 0, 0] == pytest.approx(np.full(12, 9), rel=0.09)  # by width alone, 19% too far


@pytest.mark.parametrize(
    "car, curvature",
    [(Car(25, 14, 3.7), 1e-6), (Car(45, 0, 3.2), 1e-6), (Car(70, -15, -3.5), 1 / 200)],
    ids=["next lane", "parked", "oncoming"],
)
def test_a_vehicle_off_our_path_is_no_lead(car, curvature):
    probs = labels(car, curvature=curvature)["lead_probs"][:, 0]
    assert not (probs == 1).any() and (probs == 0).mean() > 0.5


def test_on_a_bend_the_lead_is_the_car_in_our_lane_and_not_the_one_dead_ahead():
    found = labels(Car(26, 15, -3.6), Car(22, 15), curvature=1 / 95, frames=15)
    assert found["leads"][:10, 0, 0, 1] == pytest.approx(np.full(10, place(22, 0, 1 / 95).imag), abs=0.5)


def test_no_lead_is_claimed_only_where_one_would_have_been_found():
    assert (labels(frames=8)["lead_probs"][:, 0] == 0).all()
    for options in ({"detect": None}, {"light": 0.2}, {"speed_mps": 0.0}, {"speed_mps": -2.0}):
        assert "lead_probs" not in labels(frames=8, **options), options


def test_a_doubtful_car_beside_us_does_not_unseat_the_lead():
    assert (labels(Car(25, 15), Car(9, 15, 2.2), frames=8)["lead_probs"][:, 0] == 1).all()


def test_a_detector_that_boxes_noise_gives_no_lead():
    rng = np.random.default_rng(0)

    def noise(_):
        corners = rng.uniform(-20, [400, 160], (4, 2))
        return np.c_[corners, corners + rng.uniform(2, 90, (4, 2)), rng.uniform(0.3, 1, 4), np.zeros((4, 2))]

    assert "leads" not in labels(detect=noise, frames=12)


def test_flow_carries_a_lead_over_missed_detections():
    calls = iter(range(99))
    found = labels(Car(25, 13), detect=lambda rgb: detect(rgb)[: 0 if 3 <= next(calls) <= 6 else None], frames=20)
    assert found["leads"][:, 0, 0, 0] == pytest.approx(25 - 0.4 * np.arange(20), rel=0.07)


def test_solid_and_dashed_lines_are_placed_round_a_bend():
    found, curvature = labels(lines_m=(-5.2, -1.6, 2.0), curvature=1 / 120, detect=None), 1 / 120
    near = (LINE_DISTANCES_M > 1) & (LINE_DISTANCES_M < 45)
    for slot, offset_m in enumerate((-5.2, -1.6, 2.0)):
        true = place(np.arange(60.0), offset_m, curvature)
        expected = np.c_[np.interp(LINE_DISTANCES_M, true.real, true.imag), np.full(33, HEIGHT_M)]
        assert found["lane_lines"][12, slot, near] == pytest.approx(expected[near], abs=0.1)
    assert (found["lane_line_probs"][5:20, :3] == 1).all() and np.isnan(found["lane_line_probs"][:, 3]).all()
    assert np.isnan(found["lane_lines"][-1, :, LINE_DISTANCES_M > 40]).all()  # no frame saw that far


def test_a_road_without_paint_gets_no_lines():
    assert not labels(lines_m=(), detect=None, frames=12)


def test_depth_has_the_road_and_a_moving_vehicle_and_leaves_the_bonnet_in_place():
    arrays, views = film([Car(20, 15, 3.5)], frames=10, bonnet_row=140)
    boards = label_frames(arrays, views, HEIGHT_M, detect).boards
    arrays |= {"narrow": views.pictures, "wide": views.pictures}
    depth_m = estimate_depth(arrays, (CAMERA, CAMERA), HEIGHT_M, boards=boards)["narrow_depth"][5].astype(float)
    assert np.isnan(depth_m[141:]).all() and not np.isnan(depth_m[:135]).any()
    assert depth_m[80:130, 200] == pytest.approx(HEIGHT_M * 440 / np.arange(30, 80), rel=0.01)
    assert depth_m[60, 280] == pytest.approx(20, rel=0.2)


def test_the_roads_depth_follows_a_dip():
    x_m = np.arange(1.0, 100)
    z_m = HEIGHT_M - 4e-4 * x_m**2
    inverse = hilly_inverse_depth(CAMERA, HEIGHT_M, np.c_[x_m, 0 * x_m, z_m])[:, 0]
    assert np.interp(CAMERA.cy + 440 * z_m / x_m, np.arange(160), inverse)[6:70] == pytest.approx(
        1 / x_m[6:70], rel=0.01
    )


def test_smoothing_is_least_squares():
    values = np.sin(np.arange(20.0) / 3)
    values[5:9], second = np.nan, np.diff(np.eye(20), 2, axis=0)
    rows = np.r_[np.eye(20)[np.isfinite(values)], second / 0.5]
    expected = np.linalg.lstsq(rows, np.r_[values[np.isfinite(values)], np.full(18, 0.1 / 0.5)], rcond=None)[0]
    assert smoothed(values, np.ones(20), 2, 0.5, 0.1) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("gap_m", "frames", "known"),
    [(20, 14, [True, True]), (35, 14, [True, False]), (45, 14, [False, False]), (20, 8, [False, False])],
)
def test_a_leads_speed_and_acceleration_need_it_near_and_followed_for_a_while(gap_m, frames, known):
    lead = label_frames(*film([Car(gap_m, 15)], frames=frames), HEIGHT_M, detect).arrays["leads"][6, 0, 0]
    assert lead[0] == pytest.approx(gap_m, rel=0.1) and np.isfinite(lead[2:]).tolist() == known


def test_a_far_vehicle_that_leads_only_briefly_is_neither_a_lead_nor_absent():
    assert "lead_probs" not in label_frames(*film([Car(45, 15)], frames=8), HEIGHT_M, detect).arrays
