"""A converted bundle in replay, and the check against its own model's log that it needs for control."""

import csv
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.stock.conversion import convert_model
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.recordings.footage import Hints, Logged
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.replay import log_check
from selfdrive_e2e.replay.log_check import LogComparison
from tests.stock_models import heads, write_model
from tests.tools.replay.routes import SIZE, START_NS, log_events
from tests.tools.replay.scenes import texture, write_video

FRAMES = 30


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(log_check, "MIN_DRIVING_S", 0.5)
    monkeypatch.setattr(log_check, "MIN_EVIDENCE_S", 0.25)


def stock(folder, yaw_rate_rps):
    return convert_model(write_model(folder, rows=2, values=heads(yaw_rate_rps=yaw_rate_rps)), folder / "stock.bundle")


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """A bundle, a route through a bend that it drove, and each step with its prediction."""
    root = tmp_path_factory.mktemp("driven")
    bundle, route = stock(root, 0.04), root / "route"
    route.mkdir()
    pattern = cv2.cvtColor(np.uint8((128 + 40 * texture(0)).clip(0, 255)), cv2.COLOR_GRAY2BGR)
    pictures = [pattern[: SIZE[1], 5 * index : 5 * index + SIZE[0]] for index in range(FRAMES)]
    shutil.copy(write_video(route / "fcamera.hevc", pictures, codec="libx265"), route / "ecamera.hevc")
    events = log_events(frame_ids=range(FRAMES))
    events.append(encode_event("liveDelay", START_NS, {"lateralDelay": 0.3}))
    (route / "rlog").write_bytes(b"".join(events))
    driver, builder = Driver(bundle), MessageBuilder()
    steps = [(step, driver.step(step.frames, step.vehicle)) for step in open_footage(route, Hints(), print).steps()]
    events += [event for _, answer in steps for event in builder.build(answer, answer.time_ns).values()]
    (route / "rlog").write_bytes(b"".join(events))
    return bundle, route, steps


def control(bundle, *flags):
    link = ["--release=0.11.1", "--peer=127.0.0.1", "--bind=127.0.0.1"]
    return main(["launcher", "unit", "--control", *link, f"--model={bundle}", *flags])


def test_only_a_pass_gives_control(driven, tmp_path, capsys):
    bundle, route = shutil.copy(driven[0].path, tmp_path), str(driven[1])
    assert control(bundle, "--allow-simulation-only") == 1
    assert "--check-log" in capsys.readouterr().err

    assert main(["replay", route, "--model", bundle, "--check-log"]) == 0
    assert "Passed" in capsys.readouterr().out
    assert control(bundle) == 0
    warnings = capsys.readouterr().err
    assert "never been road-tested" in warnings and "shipped policy" not in warnings
    stored = load_bundle(bundle)
    assert stored.model == driven[0].model and stored.manifest.log_check.differences.keys() == log_check.ROWS.keys()

    other = stock(tmp_path, -0.04).path  # in the same file: a pass does not outlive its graph
    assert control(other) == 1
    assert main(["replay", route, "--model", str(other), "--check-log"]) == 3
    assert "Failed on: steering; steering in bends." in capsys.readouterr().out
    assert control(other) == 1


def compared(steps, logged=lambda answer: answer, ours=lambda answer: answer, settling_steps=8):
    comparison, builder = LogComparison(settling_steps), MessageBuilder()
    for step, answer in steps:
        events = builder.build(logged(answer), 0) if answer.valid else {}
        said = Logged(model_event=events.get("modelV2"), odometry_event=events.get("cameraOdometry"))
        comparison.add(replace(step, logged=said), builder.build(ours(answer), 0))
    return comparison.verdict()


def shifted(name, by, place=...):
    def change(answer):
        values = answer.outputs[name].copy()
        values[place] += by
        return replace(answer, outputs=answer.outputs | {name: values})

    return change


@pytest.mark.parametrize(
    ("change", "failure"),
    [
        (lambda answer: replace(answer, desired_accel=answer.desired_accel + 0.4), "acceleration"),
        (shifted("plan_position", 0.5), "path, 2.5 s ahead"),
        (shifted("plan_position", np.nan), "path, 2.5 s ahead"),
        (shifted("plan_velocity", 1.1), "planned speed"),
        (shifted("lane_lines", 0.25, 2), "lane lines, 12 m ahead"),
        (shifted("lane_line_probs", -0.3), "lane line probability"),
        (shifted("lead_probs", -0.3), "lead probability"),
        (shifted("leads", 5.0, (..., 0)), "lead distance"),
        (shifted("leads", -2.0, (..., 2)), "lead speed"),
        (shifted("gas_press_probs", 0.3), "throttle probability"),
        (shifted("translation_mps", 1.1, 1), "odometry: speed"),
        (shifted("rotation_rps", 0.02, 2), "odometry: rotation"),
    ],
)
def test_each_row_can_fail_alone(driven, change, failure):
    assert compared(driven[2], logged=change).failures == [failure]


def test_a_bundle_that_gives_no_valid_answer_fails(driven):
    assert compared(driven[2], ours=lambda answer: replace(answer, valid=False)).failures == ["validity"]


def test_a_route_that_shows_too_little_gives_no_verdict(driven):
    steps = driven[2]
    assert compared(steps).driving_s == pytest.approx((FRAMES - 4 - 8) / 20)
    for too_little in (
        steps[:20],
        steps[:16] + steps[17:],  # the histories must fill again after the gap
        [(replace(step, vehicle=replace(step.vehicle, speed_mps=3.0)), answer) for step, answer in steps],
    ):
        with pytest.raises(InputError, match="only 0 s of this route can be compared"):
            compared(too_little)
    for change, needed in (
        (lambda answer: replace(answer, desired_curvature=0.0), "with a bend"),
        (shifted("lead_probs", -0.5), "with a car ahead"),
    ):
        with pytest.raises(InputError, match=needed):
            compared(steps, change, change)


def test_what_cannot_be_checked_is_refused_and_nothing_is_recorded(driven, tmp_path, capsys):
    bundle, route, _ = driven
    partial = shutil.copytree(route, tmp_path / "route", ignore=shutil.ignore_patterns("ecamera*"))
    for words, said in (
        ([route], "`selfdrive-e2e convert`"),
        ([partial, "--model", bundle.path], "has no ecamera"),
        ([route, "--model", bundle.path, "--compare", bundle.path], "not with --check-log"),
    ):
        assert main(["replay", *map(str, words), "--check-log"]) == 1
        assert said in capsys.readouterr().err
    assert load_bundle(bundle.path).manifest.log_check is None


def test_replay_leaves_empty_what_the_model_does_not_say(driven, tmp_path):
    bundle, route, _ = driven
    words = [route, "--model", bundle.path, "--compare", bundle.path, "--out", tmp_path, "--mcap"]
    assert main(["replay", *map(str, words)]) == 0
    last = list(csv.DictReader((tmp_path / "predictions.csv").read_text().splitlines()))[-1]
    assert (last["valid"], last["road_prob"]) == ("1", "")
    assert float(last["lead_distance_m"]) == pytest.approx(40, abs=0.5)
