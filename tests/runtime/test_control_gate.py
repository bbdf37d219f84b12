"""Which bundles may control a car without `--allow-simulation-only`."""

import json
import zipfile

import pytest

from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import HELD_OUT_REAL_DRIVES, Tally, Validation
from tests.bundles import build_graph

HOUR, PASS = "an hour of real driving", "a closed-loop pass on held-out real drives"


def scored(on=HELD_OUT_REAL_DRIVES, closed_loop=True, **passed):
    results = {suite: Tally(passed=count, total=10) for suite, count in passed.items()}
    return Validation(on=on, closed_loop=closed_loop, results=results)


@pytest.fixture
def stored(tmp_path):
    def store(**fields):
        manifest, model = build_graph()
        write_bundle(tmp_path / "a.bundle", manifest.model_copy(update=fields), model.SerializeToString())
        return load_bundle(tmp_path / "a.bundle").manifest

    return store


@pytest.mark.parametrize(
    ("driving_s", "validation", "lacking"),
    [
        (0.0, [], [HOUR, PASS]),
        (3599.9, [scored(lanes=10)], [HOUR]),
        (None, [scored(lanes=10)], [HOUR]),
        (1e6, [], [PASS]),
        (3600.0, [scored()], [PASS]),
        (3600.0, [scored(lanes=10, bends=9)], [PASS]),
        (3600.0, [scored(lanes=10), scored(lanes=9)], [PASS]),
        (3600.0, [scored(closed_loop=False, lanes=10)], [PASS]),
        (3600.0, [scored("builtin", lanes=10), scored("real footage", lanes=10)], [PASS]),
        (3600.0, [scored("builtin", lanes=9), scored(lanes=10)], []),
    ],
)
def test_control_takes_an_hour_and_a_pass_and_the_status_names_what_is_missing(stored, driving_s, validation, lacking):
    manifest = stored(real_driving_s=driving_s, validation=tuple(validation))
    assert manifest.simulation_only is bool(lacking)
    assert [need for need in (HOUR, PASS) if need in manifest.control_status] == lacking
    assert (manifest.control_warning is None) is (not lacking)


@pytest.mark.parametrize(("driving_s", "said"), [(0.0, "none"), (9.4, "9 s"), (3599.9, "59 min")])
def test_the_status_says_how_much_real_driving_there_is(stored, driving_s, said):
    assert f"(it records {said})" in stored(real_driving_s=driving_s).control_status


def test_the_old_claim_keeps_its_status_with_a_warning_but_only_in_an_old_bundle(stored):
    old = stored(provenance={"trained_on_real": True})
    assert not old.simulation_only and "release 0.1.0's rule" in old.control_warning
    assert stored(provenance={"trained_on_real": False}).simulation_only
    assert stored(provenance={"trained_on_real": True}, real_driving_s=0.0).simulation_only


@pytest.mark.parametrize("value", [-1, float("inf"), float("nan"), True, "3600", [3600]])
def test_real_driving_that_is_no_duration_is_refused(tmp_path, value):
    manifest, model = build_graph()
    with zipfile.ZipFile(tmp_path / "a.bundle", "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest.model_dump(mode="json") | {"real_driving_s": value}))
        archive.writestr("model.onnx", model.SerializeToString())
    with pytest.raises(InputError, match="real_driving_s"):
        load_bundle(tmp_path / "a.bundle")
