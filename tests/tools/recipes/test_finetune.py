import json

import pytest

from selfdrive_e2e.benchmarks.filmed_route import write_route
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from tests.processes import output_of
from tests.tools.drives.importing.conftest import imported


@pytest.fixture(scope="module")
def policy(long_drives, tmp_path_factory):
    out = tmp_path_factory.mktemp("start")
    common = ["--data", str(long_drives), "--steps", "10", "--batch-size", "8", "--threads", "1", "--out"]
    assert main(["train", "extractor", *common, str(out / "a"), "--preset", "tiny"]) == 0
    assert main(["train", "temporal", *common, str(out / "b"), "--init", str(out / "a/extractor.safetensors")]) == 0
    return out / "b/policy.safetensors"


def test_routes_become_a_bundle_that_scores_better_on_a_route_it_never_saw(policy, planner, tmp_path, capsys):
    command = ["train", "finetune", "--data", tmp_path / "drives", "--out", tmp_path / "run", "--effort", 0.03]
    command = list(map(str, [*command, "--init", policy, "--teacher", planner]))
    write_route(tmp_path / "routes", 0, frames=120, width=192, other_appearance=False)
    imported(tmp_path / "routes", tmp_path / "drives", "--simulated")
    assert main(command) == 1 and "another route" in capsys.readouterr().err

    write_route(tmp_path / "more", 1, frames=120, width=192)
    imported(tmp_path / "more", tmp_path / "drives", "--simulated")
    output_of("-m", "selfdrive_e2e", *command)
    scores = json.loads((tmp_path / "run/finetune.json").read_text())["off_policy"]["yours"]
    assert scores["after"]["total"] < scores["before"]["total"]
    manifest = load_bundle(tmp_path / "run/policy.bundle").manifest
    provenance, (validation,) = manifest.provenance, manifest.validation
    assert validation.results["lane_center"].total > 0
    assert (provenance["trained_on"], provenance["trained_on_real"]) == ("generated, openpilot", False)
    data = read_info(tmp_path / "run/policy/policy.safetensors").provenance["runs"][0]["data"]
    assert not set(data["train"]["provenance"]["route"]) & set(data["held_out"]["provenance"]["route"])
