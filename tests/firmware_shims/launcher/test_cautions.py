import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims.launcher.cautions import cautions
from selfdrive_e2e.manifest import Validation
from tests.bundles import build_graph
from tests.firmware_shims.trees import edit, write_files

LEADS = "can hit a braking lead"
UNIT = ("unit", "--release", "0.11.1", "--peer", "192.0.2.1")


@pytest.mark.parametrize(
    "command",
    [
        ("install", "--allow-simulation-only", "--dry-run"),
        ("install", "--companion", "192.0.2.7"),
        (*UNIT, "--allow-simulation-only", "--bind", "192.0.2.7"),
    ],
    ids=["dry run", "companion", "unit"],
)
def test_the_shipped_policys_faults_are_told_before_control(launcher, command):
    status, printed = launcher(*command, "--control")
    assert status == 0
    assert all(text in printed for text in ("always about zero", LEADS, "docs/model-card.md"))


def test_a_shadow_gets_no_warning(launcher, road_bundle, tmp_path):
    status, printed = launcher(*UNIT, "--shadow", tmp_path, "--model", road_bundle)
    assert (status, "Warning" in printed) == (0, False)


def test_a_bundle_from_the_first_release_is_warned_of_and_the_unit_stays_clean(road_bundle, capsys):
    assert main(["launcher", *UNIT, "--control", "--bind", "192.0.2.7", f"--model={road_bundle}"]) == 0
    printed = capsys.readouterr()
    assert "Warning: this bundle may control a car only by release 0.1.0's rule" in printed.err
    assert (printed.out[:7], printed.out[-27:]) == ("[Unit]\n", "WantedBy=multi-user.target\n")


@pytest.mark.parametrize(
    ("settings", "results", "warned"),
    [
        ({"openpilot": "0.11.1"}, {"longitudinal": 48}, False),
        ({"openpilot": "0.11.1"}, {"longitudinal": 47, "lane_departure": 48}, True),
        ({"openpilot": "0.11.1", "experimental": True}, {"longitudinal": 48}, True),
        ({"wire": True}, {"longitudinal": 48}, True),
        ({"openpilot": "0.11.1", "limit": 48}, {"longitudinal": 48}, True),
    ],
)
def test_only_a_pass_through_openpilots_default_mode_clears_a_fault(settings, results, warned):
    tallies = {suite: {"passed": passed, "total": 48} for suite, passed in results.items()}
    run = Validation(on="builtin", closed_loop=True, settings=settings, results=tallies)
    told = "".join(cautions(build_graph()[0].model_copy(update={"validation": (run,)}), None))
    assert (LEADS in told) == warned


def test_what_else_a_forks_model_publishes_is_named(tree, launcher):
    modeld = "PubMaster(['modelV2', 'drivingModelData', 'cameraOdometry', 'turns'])\nSubMaster(['carState'])"
    write_files(tree, {"selfdrive/modeld/modeld.py": modeld})
    edit(tree / "cereal/services.py", "{'", "{'turns': (True, 20.), '")
    assert "also publishes turns, and" in launcher("install", "--control", "--companion", "192.0.2.7")[1]
