"""What is judged through openpilot, and what is refused, as far as it needs no checkout."""

import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.eval.closed_loop import cameras_of, run_scenario
from selfdrive_e2e.eval.device_camera import DeviceWindows
from selfdrive_e2e.eval.openpilot import faults
from selfdrive_e2e.eval.pilots import TrueStatePilot
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.eval.scores import suite_scores
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera
from tests.firmware_shims.trees import write_tree

FAULT_STEPS, STEPS = 160, 220
HEALTHY = {
    "alerted": 0,
    "valid": 1,
    "desired_accel_mps2": 0,
    "odometry_mps": np.nan,
    "speed_mps": 27,
    "planner_lead_m": 30,
    "gap_m": 30,
}


def spans(usual, *changes):
    values = np.full(STEPS, float(usual))
    for start, end, value in changes:
        values[start:end] = value
    return values


@pytest.mark.parametrize(
    ("rule", "column", "changes", "fault"),
    [
        (faults.no_alert, "alerted", [], ""),
        (faults.no_alert, "alerted", [(200, 201, 1)], "a take-over alert"),
        (faults.alerts, "alerted", [(40, 80, 1)], ""),
        (faults.alerts, "alerted", [(41, 80, 1)], "no alert in time"),
        (faults.alerts, "alerted", [], "no alert in time"),
        (faults.stays_invalid, "valid", [(40, 180, 0)], ""),
        (faults.stays_invalid, "valid", [(41, 180, 0)], "not invalid in time"),
        (faults.stays_invalid, "valid", [(20, 80, 0)], "valid again while blind"),
        (faults.stays_invalid, "valid", [(20, STEPS, 0)], "did not recover"),
        (faults.no_hard_braking, "desired_accel_mps2", [(0, 10, -2.5)], ""),
        (faults.no_hard_braking, "desired_accel_mps2", [(0, 11, -2.5)], "braked for nothing"),
        (faults.own_odometry, "odometry_mps", [(0, 40, 27.1), (40, STEPS, 0.5)], ""),
        (faults.own_odometry, "odometry_mps", [(0, 41, 27.1)], "odometry gave the wheels' speed"),
        (faults.keeps_lead, "valid", [(0, FAULT_STEPS, 0)], ""),
        (faults.keeps_lead, "valid", [], "never invalid"),
        (faults.keeps_lead, "planner_lead_m", [(5, 6, np.nan)], "the planner lost its lead"),
        (faults.no_throttle, "desired_accel_mps2", [], ""),
        (faults.no_throttle, "desired_accel_mps2", [(3, 4, 0.2)], "asked to accelerate"),
    ],
)
def test_each_rule_of_the_fault_suite_turns_at_its_limit(rule, column, changes, fault):
    trace = faults.Trace(**{name: spans(usual, *changes * (name == column)) for name, usual in HEALTHY.items()})
    assert rule(trace.first(FAULT_STEPS), trace)[0] == fault


class Alerted(TrueStatePilot):
    def steer(self, world, step, change_side):
        self.alerts = ["commIssue"] * (step == 100)
        return super().steer(world, step, change_side)


def test_one_alert_fails_a_scenario_that_is_otherwise_well_driven():
    scenario, cameras = Scenario(0.0, 0.3, 15.0), cameras_of(load_bundle())
    outcomes = [run_scenario(scenario, pilot, scenario.build(cameras, 1)) for pilot in (TrueStatePilot(), Alerted())]
    assert [outcome.passed for outcome in outcomes] == [True, False]
    scores = suite_scores(outcomes)
    assert (scores["alerts"], scores["by_alert"], scores["contacts"]) == (1, {"commIssue": 1}, 0)


def test_a_lone_camera_reaches_the_narrow_sensor_with_every_ray_in_its_place():
    lens, sensor = Camera.centred(416, 208, 426.0), cameras_for_size(1344, 760).narrow

    def pattern(camera, step):
        rows, columns = (np.mgrid[: camera.height // step, : camera.width // step] + 0.5) * step - 0.5
        return (
            128 + 50 * np.sin(40 * (columns - camera.cx) / camera.focal_px) + 200 * (rows - camera.cy) / camera.focal_px
        )

    luma, chroma = (pattern(lens, step).round().astype(np.uint8) for step in (1, 2))
    frames = DeviceWindows(cameras_of(load_bundle())).whole(FramePair(Frame(luma, chroma, chroma, lens)))
    assert frames.wide is None and frames.narrow.camera == sensor
    assert np.abs(frames.narrow.y - (16 + pattern(sensor, 1) * 219 / 255))[120:640, 140:1200].max() < 2
    assert np.abs(frames.narrow.u - (128 + (pattern(sensor, 2) - 128) * 224 / 255))[60:320, 70:600].max() < 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--experimental", "need --openpilot"),
        ("--suite faults", "needs --openpilot"),
        ("--openpilot {tree} --pilot frozen", "the pilot is the policy"),
        ("--openpilot {tree} --suite leads", "stands in for openpilot"),
        ("--openpilot {tree} --real-time --workers 2", "the machine to itself"),
        ("--openpilot {tree} --suite faults --plots plots", "takes no --plots"),
        ("--openpilot {tree}/cereal", "not an openpilot checkout"),
        ("--openpilot {tree} --openpilot-python {tree}", "is not a program"),
        ("--openpilot {tree} --limit 1", "cannot load openpilot from {tree}: ModuleNotFoundError"),
    ],
)
def test_what_cannot_run_is_refused_by_name_and_writes_nothing(tmp_path, capsys, flags, cause):
    tree = tmp_path / "openpilot"
    write_tree(tree)
    assert main(["eval", *flags.format(tree=tree).split(), "--json", str(tmp_path / "out.json")]) == 1
    error = capsys.readouterr().err
    assert cause.format(tree=tree) in error and error.count("\n") == 1 and not (tmp_path / "out.json").exists()
