from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.recordings.footage import Hints, Logged
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.replay.comparison import Comparison, name_beside
from selfdrive_e2e.replay.report.episodes import Episodes
from selfdrive_e2e.replay.report.moments import MOST, WorstMoments
from selfdrive_e2e.replay.table import make_row
from tests.tools.replay.answers import answer
from tests.tools.replay.scenes import numbered, write_video

TIMES_S = (np.arange(200) / 20).tolist()
RED, AMBER, GREEN = [0, 0, 0.1, 0.9], [0.4, 0, 0.35, 0.25], [0, 1, 0, 0]


def worst(answers):
    moments = WorstMoments()
    for each in answers:
        moments.add(each)
    return moments.worst()


def test_braking_is_one_moment_that_lasts_while_it_is_over_half_its_peak():
    (moment,) = worst(answer(time_s, min(abs(time_s - 5) - 3, 0)) for time_s in TIMES_S[:160])
    assert (moment.kind, moment.time_s, moment.severity) == ("braking", 5, 1.5)
    assert (moment.start_s, moment.duration_s) == (3.5, 3.05)


@pytest.mark.parametrize(
    ("seen", "words"),
    [
        ({"leads": [25, 0, 10, -2]}, "for a lead 25 m ahead, 36 km/h slower and braking"),
        ({"leads": [60, 0, 0, 0], "lead_probs": 0.3}, "for a lead 60 m ahead, standing (only 30% sure of it)"),
        ({"leads": [15, 2, 20, 0], "lead_probs": [0, 0.9, 0]}, "for a car that it expects in its lane 15 m ahead"),
        ({"lead_probs": 0, "light_probs": RED, "stop_line_m": 55}, "for a red light with its stop line 55 m ahead"),
        ({"leads": [30, 0, 0, 0], "light_probs": AMBER}, "for a lead 30 m ahead, standing, and for an amber light"),
        ({"lead_probs": 0, "plan_orientation_rate": [0, 0, -0.2]}, "for a left bend of 100 m radius"),
        ({"leads": [120, 0, 20, 0]}, "with no lead or bend to explain it: the lead is 120 m ahead at 72 km/h"),
        (
            {"lead_probs": 0, "light_probs": GREEN, "visibility": [0.9, 0.4]},
            "with no lead, red light or bend to explain it: a camera shows only 40% of the road; its own plan does not",
        ),
    ],
)
def test_braking_names_what_the_policy_saw(seen, words):
    assert worst([answer(accel=-2.5, **seen)])[0].text.startswith(f"Brakes at 2.5 m/s² {words}")


def test_doubt_of_the_command_is_named_only_if_the_bundle_reports_it():
    braking = answer(accel=-2.5, lead_probs=0, acceleration_std=1.5)
    assert "unsure of the command by 1.5 m/s²" in worst([braking])[0].text
    for name in ("acceleration_std", "road_prob"):  # openpilot's own model has neither
        del braking.prediction.outputs[name]
    assert worst([braking])[0].text.endswith("it: its own plan does not slow; this bundle does not report lights")


def test_holding_a_standing_car_is_not_braking():
    assert worst([answer(accel=-2.5, speed_mps=0.0)]) == []


def test_braking_is_set_against_the_drivers_and_the_logged_models():
    (phantom,) = worst([answer(accel=-2.0, logged=Logged(accel_mps2=0.1))])
    assert phantom.text.endswith("The driver does not brake")
    logged = Logged(accel_mps2=-3.0, model_accel_mps2=-1.5)
    missed = worst(answer(time_s, logged=logged if 4 <= time_s < 5 else None) for time_s in TIMES_S)
    assert [(moment.start_s, moment.duration_s, moment.text) for moment in missed] == [
        (3.6, 1.0, "The driver brakes at 3.0 m/s², but the policy asks for +0.0"),  # when the command was needed
        (4.0, 1.0, "The logged model brakes at 1.5 m/s², but the policy asks for +0.0"),
    ]


def test_the_hardest_braking_is_listed_however_much_else_is_worse():
    logged = Logged(yaw_rate_rps=0.5, model_curvature=0.02)
    answers = [
        answer(10 * burst + step / 20, -0.6 * (burst == 2), reason="dark" * (step == 9), logged=logged)
        for burst in range(5)
        for step in range(10)
    ]
    moments = worst(answers)
    assert len(moments) == MOST and (moments[-1].kind, moments[-1].time_s) == ("braking", 20)


def test_a_fault_and_a_lost_road_last_as_long_as_they_hold():
    answers = (answer(t, reason="dark" * (1 <= t < 4), road_prob=0.1 if t >= 8 else 1) for t in TIMES_S)
    found = [(moment.text, moment.start_s, moment.duration_s) for moment in worst(answers)]
    assert found == [("Not valid: dark", 1, 3), ("Sees no road", 8, 2)]


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=60))
def test_moments_hold_their_peaks_and_never_overlap(severities):
    episodes = Episodes(100)
    for index, severity in enumerate(severities):
        episodes.add("kind", index / 2, severity, lambda index=index: str(index))
    moments = episodes.ranked()
    assert moments[0].severity == max(severities)
    end_s = -1
    for moment in sorted(moments, key=lambda moment: moment.time_s):
        assert severities[int(moment.text)] == moment.severity and int(moment.text) / 2 == moment.time_s
        assert end_s <= moment.start_s <= moment.time_s < (end_s := moment.start_s + moment.duration_s)


def test_a_comparison_lists_each_stretch_past_its_tolerance():
    comparison, logged = Comparison(0.1), Logged(yaw_rate_rps=0.02, accel_mps2=0.0)
    for t in TIMES_S:
        command = -3 if 1 <= t < 2 else 0.05, 0.001 * (4 <= t < 4.5)
        other = answer(t, *command, reason="dark" * (t >= 9), leads=[20, 0, 0, 0])
        comparison.add(answer(t, logged=logged), other)
    found = [(m["kind"], m["start_s"], m["duration_s"], m["text"]) for m in comparison.summary()["regressions"]]
    braking = "B asks for -3.00 m/s² where A asks for +0.00. B brakes for a lead 20 m ahead, standing"
    assert found == [
        ("validity", 9, 1, "Only B is not valid: dark"),
        ("longitudinal", 1, 1, f"{braking}. A is nearer the driver"),
        ("lateral", 4, 0.5, "B steers 0.40 m/s² right of A. B is nearer the driver"),
    ]


@pytest.mark.parametrize(
    ("other", "name"),
    [("/runs/old/out/b.bundle", "a.bundle"), ("/runs/new/out/a.bundle", "old/out/a.bundle"), (None, "a.bundle")],
)
def test_a_bundle_is_named_with_the_folders_that_tell_it_apart(other, name):
    path = Path("/runs/old/out/a.bundle")
    assert name_beside(path, Path(other or path)) == name


def test_a_row_has_the_drivers_and_the_logged_commands_and_the_optional_outputs():
    logged = Logged(0.04, 0.003, lead_distance_m=31.0, accel_mps2=-1.0, model_accel_mps2=-0.5, model_should_stop=False)
    full = answer(logged=logged, light_probs=RED, stop_line_m=55, visibility=[0.9, 0.4])
    expected = {"driver_curvature": 0.002, "driver_accel": -1, "logged_curvature": 0.003, "logged_accel": -0.5}
    expected |= {"logged_should_stop": 0, "logged_lead_distance_m": 31, "light": "red", "red_light_prob": 0.9}
    expected |= {"amber_light_prob": 0.1, "stop_line_m": 55, "narrow_visibility": 0.9, "wide_visibility": 0.4}
    assert make_row(full.step, full.prediction).items() >= (expected | {"lead_speed_mps": 20}).items()
    bare = answer(logged=Logged(lead_distance_m=np.inf))
    assert make_row(bare.step, bare.prediction).items() >= dict.fromkeys(expected).items()
    unlit = answer(light_probs=[1, 0, 0, 0], stop_line_m=55)
    assert make_row(unlit.step, unlit.prediction)["stop_line_m"] is None


def test_a_table_of_speeds_gives_the_drivers_acceleration(tmp_path):
    (tmp_path / "a.csv").write_text("time,speed\n0,20\n1,18\n2,16\n")
    footage = open_footage(write_video(tmp_path / "a.mp4", numbered(5)), Hints(100, pitch_deg=0, yaw_deg=0))
    assert [step.logged.accel_mps2 for step in footage.steps()] == pytest.approx([-2] * 5)
