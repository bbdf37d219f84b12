import json
from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.eval.damage.cases import DAMAGE, SCENES
from selfdrive_e2e.eval.damage.pictures import Cover
from selfdrive_e2e.eval.damage.rules import Commands, judge
from selfdrive_e2e.eval.damage.run import run_damage
from selfdrive_e2e.eval.results import score_bundle
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.vehicle import VehicleState

STEPS = np.arange(120)  # 80 damaged, and 40 to recover
CLEAN = Commands(STEPS >= 0, STEPS >= 0, np.full(120, 1.0), np.zeros(120))


def between(first, end):
    return (first <= STEPS) & (end > STEPS)


@pytest.mark.parametrize(
    ("changes", "blinds", "fault"),
    [
        ({}, False, ""),
        ({"lateral_mps2": 1 + 0.69 * between(0, 80)}, False, ""),
        ({"lateral_mps2": 1 - 0.71 * between(0, 10)}, False, ""),
        ({"lateral_mps2": 1 - 0.71 * between(75, 86)}, False, "swerved"),
        ({"accel_mps2": -1.0 * between(0, 80)}, False, ""),
        ({"accel_mps2": -1.1 * between(0, 11)}, False, "braked for nothing"),
        ({"accel_mps2": -3.0 * between(0, 80), "valid": ~between(10, 90)}, True, ""),
        ({}, True, "not invalid in time"),
        ({"valid": ~between(41, 90)}, True, "not invalid in time"),
        ({"valid": ~between(20, 79)}, True, "valid again while blind"),
        ({"valid": ~between(20, 120)}, True, "did not recover"),
    ],
)
def test_the_rules_at_their_limits(changes, blinds, fault):
    assert judge(CLEAN, replace(CLEAN, **changes), blinds=blinds).fault == fault


def test_braking_that_the_clean_run_shares_is_no_harm_and_its_false_alarms_fail():
    braking, lapsing = replace(CLEAN, accel_mps2=np.full(120, -2.0)), replace(CLEAN, valid=~between(5, 7))
    assert judge(braking, braking, blinds=False).fault == ""
    assert judge(lapsing, lapsing, blinds=False).fault == "false alarms in the clean run"


def picture(seed):
    return Frame.from_i420(
        np.random.default_rng(seed).integers(60, 160, 64 * 48, np.uint8), Camera.centred(64, 32, 100)
    )


def test_each_damage_changes_its_one_thing():
    first, now, vehicle = FramePair(picture(0), picture(1)), FramePair(picture(2), picture(3)), VehicleState(20.0)
    assert len({case.name for case in DAMAGE}) == len(DAMAGE)
    for damage in (case.damage for case in DAMAGE if case.scene is SCENES[0]):
        shown = damage.frames(now, first, 5)
        spoiled = tuple(name for name in ("narrow", "wide") if (getattr(shown, name).y != getattr(now, name).y).any())
        assert spoiled == damage.cameras
        assert bool(spoiled) + (damage.vehicle(vehicle) != vehicle) + (shown.narrow.camera != now.narrow.camera) == 1


def test_a_half_cover_leaves_the_other_half_alone():
    frame = picture(0)
    covered = Cover("left half")(frame, frame, 0)
    assert covered.y[:, :32].max() < 30 and (covered.y[:, 32:] == frame.y[:, 32:]).all()


def test_a_policy_that_steers_by_brightness_is_harmed_by_half_a_cover_and_stopped_by_a_whole_one(make_bundle):
    wanted = ("narrow camera, right half covered, bright", "narrow camera, all covered, dark", "wide camera, left")
    cases = [case for case in DAMAGE if case.scene is SCENES[2] and case.damage.name.startswith(wanted)][:3]
    half, whole, unread = (one for _, one in run_damage(cases, load_bundle(make_bundle(curvature_per_level=6e-5))))
    assert (half.fault, half.valid_share) == ("swerved", 1)
    assert whole.fault == "" and "narrow camera is black" in whole.reason
    assert (unread.fault, unread.most_sideways_mps2) == ("", 0)


def test_the_command_and_a_recipe_write_the_same_scores_and_a_bundle_that_never_sees_fails(make_bundle, tmp_path):
    path, out = make_bundle(visibility=0), tmp_path / "scores.json"
    assert main(["eval", "--model", str(path), "--suite", "damage", "--limit", "1", "--json", str(out)]) == 0
    scores = json.loads(out.read_text())
    assert scores == score_bundle(load_bundle(path), ["damage"], 0, 1, 1)
    assert [scores["damage"][name] for name in ("passed", "total", "harmed", "clean_invalid_share")] == [0, 1, 0, 1]


@pytest.mark.parametrize("flags", [["--wire"], ["--pilot", "straight"], ["--plots", "plots"], ["--openpilot", "."]])
def test_flags_that_it_cannot_honour_are_refused(flags, capsys):
    assert main(["eval", "--suite", "damage", *flags]) == 1
    assert f"takes no {flags[0]}" in capsys.readouterr().err
