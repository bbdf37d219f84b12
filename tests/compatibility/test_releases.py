"""What any release stored still opens, and what it offered can still be called. Never edit a fixture to pass."""

import json
from pathlib import Path

import pytest

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.export.bundling import bundle_for_timing
from selfdrive_e2e.firmware_shims.shadow.record import read_record
from selfdrive_e2e.trainer.checkpoint import load_policy, read_info
from selfdrive_e2e.trainer.data.drive import open_drive
from tests.compatibility.freeze import RELEASES, checksums, last_prediction
from tests.compatibility.public_api import PUBLIC, broken, describe


@pytest.fixture(params=sorted(RELEASES.iterdir()), ids=lambda path: path.name)
def release(request):
    return request.param


def expected(release, part):
    return json.loads((release / "expected.json").read_text())[part]


def assert_predicts_as_it_did(release, bundle):
    now = last_prediction(bundle, open_drive(release / "drive"))
    for name, values in expected(release, "prediction").items():
        assert now[name] == pytest.approx(values, rel=2e-3, abs=1e-4), name


def test_this_release_is_frozen():
    assert (RELEASES / __version__).is_dir(), "run: python -m tests.compatibility.freeze"


def test_its_drive_opens_whole(release):
    assert checksums(open_drive(release / "drive")) == expected(release, "arrays")


def test_its_bundle_predicts_as_it_did(release):
    assert_predicts_as_it_did(release, load_bundle(release / "policy.bundle"))


def test_its_checkpoint_predicts_as_it_did(release):
    assert read_info(release / "policy.safetensors").provenance["runs"]
    bundle = bundle_for_timing(load_policy(release / "policy.safetensors"))
    assert_predicts_as_it_did(release, bundle)


def test_its_shadow_record_opens(release):
    ((header, row),) = read_record(release / "shadow")
    assert (header.release, row.frame_id, row.ours.lead_x_m, row.stock.curvature) == ("0.11.1", 7, 40.0, 0.001)


def test_its_functions_and_flags_take_the_same_calls(release):
    """0.1.0 was frozen some commits before its release, so it has a second file for what they added."""
    now = describe()
    assert [name for path in release.glob("api*.json") for name in broken(json.loads(path.read_text()), now)] == []


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        (["a", "b=", "c=", "*d="], False),
        (["a=", "b=", "d="], False),
        (["b=", "a", "*d="], True),
        (["a", "b", "*d="], True),
        (["a", "*b=", "*d="], True),
        (["a", "b="], True),
        (["a", "b=", "*d=", "*e"], True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(new, breaks):
    assert bool(broken({"f": {"parameters": ["a", "b=", "*d="]}}, {"f": {"parameters": new}})) == breaks


def test_the_docs_name_the_same_api():
    rows = (Path(__file__).parents[2] / "docs" / "api.md").read_text().splitlines()
    cells = [row.replace("`", "").split("|")[1:3] for row in rows if row.startswith("| `")]
    assert {module.strip(): names.replace(",", "").strip() for module, names in cells} == PUBLIC
