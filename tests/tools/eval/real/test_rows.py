"""The open-loop rows, against closed forms. The bundle says what it is told to, whatever it sees."""

import cv2
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.eval.real.lanes import STANDARD_CAMERA, score_lines
from selfdrive_e2e.eval.real.material import Material
from selfdrive_e2e.eval.real.open_loop import run_open_loop
from selfdrive_e2e.eval.real.rows import open_loop_tallies
from selfdrive_e2e.eval.real.truth import Truth
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.recordings.footage import Logged, Step
from tests.bundles import straight_road
from tests.tools.eval.real.arcs import arc_drive


@pytest.fixture
def rows(tmp_path, make_bundle):
    """`rows(driving, outputs)("row.figure")` is the policy's value. `logged(time_s)` adds to each step."""

    def run(driving, outputs=None, logged=lambda _: Logged(), route=False):
        drive = arc_drive(tmp_path / str(len(list(tmp_path.iterdir()))), **driving)
        plain = Material.of_drive(drive)

        def steps():
            return (Step(s.frames, s.vehicle, s.time_s, s.source_frame, logged=logged(s.time_s)) for s in plain.steps())

        material = Material(steps, plain.drives, plain.frame_times_s)
        trace = run_open_loop(load_bundle(make_bundle(**outputs or {})), material, [Truth.of(drive)])
        found = open_loop_tallies(trace, steering=True, localised=False, route=route).rows()

        def value(key, who="policy", part="value"):
            row, _, name = key.partition(".")
            return (found[row][name] or {}).get(who, {}).get(part)

        return value

    return run


def test_steering_is_compared_with_what_was_driven_when_the_command_takes_effect(rows):
    value = rows({"seconds": 3.0, "curvature": lambda t: 0.001 * t}, {"curvature": -0.001})
    driven = 0.001 * (np.arange(1, 2.7, 0.2).mean() + 0.2 + 0.075)
    assert value("steering.error_mps2", "straight") == pytest.approx(driven * 20**2, rel=0.01)
    assert value("steering.error_mps2") == pytest.approx((driven + 0.001) * 20**2, rel=0.01)
    assert rows({"speed": 4.9, "curvature": 0.01})("steering.error_mps2") is None


def test_junction_turns_are_left_out_of_the_second_figure(rows):
    value = rows({"seconds": 10, "speed": 6.0, "curvature": lambda t: 0.08 * (np.abs(t - 5) < 1)})
    assert value("steering.error_mps2") > 0.5 and value("steering.error_without_turns_mps2") < 1e-6


@pytest.mark.parametrize(("curvature", "rmse_deg"), [(0.002, 0.0), (0.0005, 0.0), (-0.002, 5.0)])
def test_one_gain_fits_the_wheel_angle_unless_the_policy_steers_the_wrong_way(rows, curvature, rmse_deg):
    value = rows({}, {"curvature": curvature}, lambda _: Logged(wheel_angle_rad=np.radians(5)))
    assert value("steering.wheel_rmse_deg") == pytest.approx(rmse_deg, abs=1e-3)
    assert value("steering.wheel_rmse_deg", "straight") == pytest.approx(5)


def test_no_gain_is_fitted_to_a_moment_or_two(rows):
    value = rows({"seconds": 1.6}, {"curvature": 0.002}, lambda _: Logged(wheel_angle_rad=0.1))
    assert value("steering.error_mps2") and value("steering.wheel_rmse_deg") is None


def test_plan_errors_and_average_precision_are_those_of_a_tangent_to_a_circle(rows):
    value = rows({"seconds": 12.0, "curvature": 1 / 400})

    def point(seconds):
        return 400 * np.sin(seconds / 20), 400 * (1 - np.cos(seconds / 20))

    for seconds in (1, 2, 4):
        x, y = point(seconds)
        assert value(f"plan.error_{seconds}s_m") == pytest.approx(np.hypot(20 * seconds - x, y), rel=0.02)
    hits, (x, y) = {}, point(PLAN_TIMES_S)
    for now_s in np.arange(1, 12.1, 0.2):
        for seconds, ahead_m, error_m in zip(PLAN_TIMES_S, x, np.hypot(20 * PLAN_TIMES_S - x, y), strict=True):
            for near, far, threshold in ((0, 10, 0.5), (20, 30, 1), (30, 50, 2), (50, 1000, 2)):
                if near <= ahead_m < far and now_s + seconds < 12.025:
                    hits.setdefault(f"plan.ap_{near}_{far}_{threshold}", []).append(error_m < threshold)
    assert {key: value(key) for key in hits} == pytest.approx({key: np.mean(own) for key, own in hits.items()})
    assert 0 < value("plan.ap_30_50_2") < 1


@pytest.mark.parametrize(
    ("driver_mps2", "asked_mps2", "phantom", "missed"),
    [(0, -1.2, 1, None), (0, -0.8, 0, None), (-1.5, -0.1, None, 1), (-1.5, -0.5, None, 0), (-0.6, -2, None, None)],
)
def test_braking_is_phantom_or_missed_only_where_the_driver_clearly_differs(
    rows, driver_mps2, asked_mps2, phantom, missed
):
    value = rows({"seconds": 4.0, "speed": lambda t: 20 + driver_mps2 * t}, {"acceleration": asked_mps2})
    assert (value("braking.phantom_share"), value("braking.missed_share")) == (phantom, missed)


def test_leads_are_missed_false_or_at_a_wrong_distance(rows):
    def radar(time_s):  # the bundle has a lead at 40 m
        return Logged(lead_distance_m=50.0 if time_s < 2.9 else 25.0 if time_s < 4.9 else np.inf)

    value = rows({"lead_probs": np.ones(3), "leads": np.full((3, 6, 4), 32.0)}, {}, radar)
    assert value("leads.distance_error_share") == pytest.approx((0.2 + 0.6) / 2)
    assert [value(f"leads.{name}_share") for name in ("missed", "false", "close")] == [0, 1, 0.5]
    assert value("model_labelled_leads.distance_error_share") == pytest.approx(0.25)
    blind = rows({}, {"lead_probs": 0.4}, radar)
    assert [blind(f"leads.{name}_share") for name in ("missed", "false", "distance_error")] == [1, 0, None]
    assert blind("model_labelled_leads.false_share") is None


def test_motion_and_honesty(rows):
    wrong = rows({"speed": 17.0, "curvature": 0.005}, {"rotation_rps": [0, 0, 0.05]})
    assert wrong("motion.speed_error_mps") == pytest.approx(3, abs=0.01)
    assert wrong("motion.yaw_rate_error_rps") == pytest.approx(0.085 - 0.05, abs=1e-4)
    assert (wrong("honesty.green_when_wrong_share"), wrong("honesty.green_when_right_share")) == (1, None)
    lost = rows({"curvature": 0.005}, {"road_prob": 0.1, "curvature": 0.005})
    assert lost("honesty.green_when_right_share") == 0 and lost("honesty.invalid_share") > 0.9
    assert lost("steering.error_mps2") < 0.01  # what the runtime withheld


def test_the_logged_model_is_scored_beside_the_policy_on_the_steps_that_it_answered(rows):
    position = {"x": (18 * PLAN_TIMES_S).tolist(), "y": [0.0] * 33, "z": [0.0] * 33}
    model = {"position": position, "action": {"desiredAcceleration": -2.0}, "leadsV3": [{"prob": 0.9, "x": [30.0]}]}
    event = encode_event("modelV2", 1, model | {"confidence": "green"})

    def logged(time_s):
        return Logged(None, 0.003, event, lead_distance_m=30.0) if time_s < 2.1 else Logged(model_event=event[:40])

    driving = {"curvature": lambda t: 0.004 * (t > 4), "lead_probs": np.ones(3), "leads": np.full((3, 6, 4), 30.0)}
    value = rows(driving, {}, logged, route=True)
    assert value("steering.error_mps2", "logged") == pytest.approx(1.2)
    assert value("steering.error_mps2", "policy_beside_logged") == pytest.approx(0) != value("steering.error_mps2")
    assert value("plan.error_1s_m", "logged") == pytest.approx(2, abs=1e-3)
    assert value("braking.phantom_share", "logged") == value("honesty.green_when_wrong_share", "logged") == 1
    assert value("model_labelled_leads.missed_share") == 0
    assert value("model_labelled_leads.missed_share", "logged") is value("leads.missed_share") is None


def test_lines_of_a_drive_are_compared_in_the_picture(rows):
    lines = straight_road()["lane_lines"]
    lines[2, :, 0] += 0.5
    value = rows({"seconds": 2.0, "lane_lines": lines, "lane_line_probs": [0, 1, 1, 0]})
    assert value("model_labelled_lanes.found_share") == 0.5


@pytest.mark.parametrize("slope", [0.0, 1.0, -2.0])
@pytest.mark.parametrize("apart_px", [3, 8, 12, 40])
def test_a_line_is_found_when_drawn_strips_overlap_by_half(slope, apart_px):
    label = np.array([[800, 250], [800 + 300 * slope, 550]])
    line = label + np.array([apart_px * np.hypot(1, slope), 0])
    masks = [
        cv2.polylines(np.zeros((590, 1640), np.uint8), [one.round().astype("i4")], False, 1, 30)
        for one in (label, line)
    ]
    overlap = (masks[0] & masks[1]).sum() / (masks[0] | masks[1]).sum()
    scores = score_lines([label, label + np.array([500, 0])], [line], STANDARD_CAMERA)
    assert scores.found.tolist() == [overlap > 0.5, False] and scores.false.tolist() == [overlap <= 0.5]
    assert scores.error_px[0] == pytest.approx(apart_px) and np.isnan(scores.error_px[1])
