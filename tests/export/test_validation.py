"""`export BUNDLE --scores`: a bundle says what it was validated on, and takes no other model's results."""

import json

import pytest

from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.cli import main


@pytest.fixture
def bundle(make_bundle):
    return load_bundle(make_bundle(curvature=0.0))


def results(bundle, **changes):
    run = {"sim": "builtin", "pilot": "policy", "seed": 0, "lane_center": {"passed": 3, "total": 24}}
    return {"format_version": 1, "model": bundle.manifest.identity} | run | changes


def add(bundle, content, encoding="utf-8"):
    path = bundle.path.with_name("scores.json")
    path.write_text(content if isinstance(content, str) else json.dumps(content), encoding)
    return main(["export", str(bundle.path), "--out", str(bundle.path), "--scores", str(path)])


def test_what_eval_writes_is_recorded_and_the_graph_is_untouched(bundle, tmp_path):
    scores, model = tmp_path / "scores.json", str(bundle.path)
    assert main(["eval", "--model", model, "--suite", "lane_change", "--limit", "1", "--json", str(scores)]) == 0
    assert main(["export", model, "--out", str(tmp_path / "scored.bundle"), "--scores", str(scores)]) == 0
    scored = load_bundle(tmp_path / "scored.bundle")
    assert bundle.manifest.validated_on == "nothing"
    assert scored.manifest.validated_on == "builtin (closed loop, seed 0, wire False): lane_change 0/1"
    assert scored.model == bundle.model


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_later_result_replaces_only_that_of_the_same_suite_and_settings(bundle, encoding):
    for changes in ({"stress": {"passed": 1, "total": 2}}, {"lane_center": {"passed": 24, "total": 24}}, {"seed": 1}):
        assert add(bundle, results(bundle, **changes), encoding) == 0
    assert load_bundle(bundle.path).manifest.validated_on == (
        "builtin (closed loop, seed 0): lane_center 24/24, stress 1/2; builtin (closed loop, seed 1): lane_center 3/24"
    )


def test_a_check_on_real_footage_does_not_make_a_bundle_fit_for_control(bundle):
    footage = {"lane": {"passed": True}, "calm": {"passed": False}, "motion": {"speed_mae_mps": 2.0}}
    assert add(bundle, {"format_version": 1, "model": bundle.manifest.identity, "footage": footage}) == 0
    manifest = load_bundle(bundle.path).manifest
    assert manifest.validated_on == "real footage (open loop): lane 1/1, calm 0/1"
    assert manifest.simulation_only


def test_adding_scores_leaves_a_bundles_status_as_it_was(bundle, capsys):
    for fields, status in [
        ({"provenance": {"trained_on_real": True}}, "may control a car only by release 0.1.0's rule"),
        ({"provenance": {"trained_on_real": True}, "real_driving_s": 7200.0}, "simulation-only"),
    ]:
        write_bundle(bundle.path, bundle.manifest.model_copy(update=fields), bundle.model)
        assert add(bundle, results(bundle, lane_center={"passed": 24, "total": 24})) == 0
        assert f"status: {status}" in capsys.readouterr().out


def test_results_that_are_not_this_policys_are_refused(bundle, capsys):
    before, identity = bundle.path.read_bytes(), bundle.manifest.identity
    for content, message in [
        (results(bundle, model=identity | {"sha256": "0" * 64}), "scores another model: its sha256"),
        (results(bundle, model=identity | {"steering_smoothing_s": 0.3}), "its steering_smoothing_s"),
        (results(bundle, model=None), "does not say which model"),
        (results(bundle, pilot="true-state"), "scores the true-state pilot"),
        (results(bundle, format_version=2), "is not version 1"),
        (results(bundle, lane_center={"passed": -1, "total": 24}), "lane_center passed"),
        (results(bundle, lane_center={"passed": 25, "total": 24}), "more passed than were run"),
        (results(bundle, lane_center=None), "holds no result"),
        (results(bundle, sim="held-out real drives"), "which this release's `eval` cannot give"),
        ("[" * 100_000, "not readable JSON"),
    ]:
        assert add(bundle, content) == 1
        assert message in capsys.readouterr().err
        assert bundle.path.read_bytes() == before
