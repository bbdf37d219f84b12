"""Through the processes of the built checkout in `OPENPILOT_DIR`. Each run has its own process, for its own msgq."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def scores(tmp_path):
    root = os.environ.get("OPENPILOT_DIR")
    if not root or not any(Path(root).glob("**/longitudinal_mpc_lib/c_generated_code/*.so")):
        pytest.skip("set OPENPILOT_DIR to a checkout of openpilot that has been built")

    def run(suite, *flags):
        words = ["eval", "--openpilot", root, "--suite", suite, "--seed", "1", "--json", tmp_path / "out.json", *flags]
        subprocess.run([sys.executable, "-m", "selfdrive_e2e", *words], check=True)
        return json.loads((tmp_path / "out.json").read_text())[suite]

    return run


@pytest.mark.parametrize("suite", ["longitudinal", "lane_departure"])
def test_given_the_truth_openpilot_passes(scores, suite):
    found = scores(suite, "--pilot", "true-state", "--limit", "2")
    assert (found["passed"], found["contacts"], found["alerts"]) == (2, 0, 0)


def test_the_policy_changes_lane_and_a_second_run_is_the_same(scores):
    first, second = (scores("lane_change", "--limit", "1") for _ in range(2))
    assert first["passed"] == 1 and first == second


def test_only_experimental_mode_follows_the_action(scores, make_bundle):
    model = make_bundle(acceleration=-3.0, lead_probs=[0.0] * 3)
    default, experimental = (
        scores("longitudinal", "--limit", "1", "--model", model, *f) for f in ([], ["--experimental"])
    )
    assert (default["contacts"], experimental["contacts"]) == (1, 0)


def test_a_dropped_frame_raises_no_alert_and_a_blind_camera_does(scores):
    found = scores("faults", "--limit", "2")
    assert (found["passed"], found["alerts"]) == (2, 1)
