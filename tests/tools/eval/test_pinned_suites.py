"""The suites stay the very scenarios that published scores were measured on, whatever the generator gains."""

import json

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.eval.generator import GENERATOR_VERSION
from selfdrive_e2e.roadgen import VERSION, rng, scene
from selfdrive_e2e.roadgen.elements import Prop, PropKind
from selfdrive_e2e.roadgen.rng import SceneRng
from tests.tools.eval.pin import PINNED, SUITES, changes, metadrive_maps

REMEDY = f"""These scenarios have changed, so their scores no longer compare with earlier ones. The suites are drawn
with version {GENERATOR_VERSION} of the generator. Put the change, and every draw that it adds, under
`if rng.version >= N`, where N is the new roadgen.VERSION. Never edit a pinned file: new scenarios go in a new suite."""


@pytest.mark.parametrize("suite", SUITES)
def test_every_scenario_is_what_it_was(suite):
    assert (PINNED / f"{suite}.json").exists(), "pin a new suite with: python -m tests.tools.eval.pin"
    assert changes(suite) == {}, REMEDY


def test_no_suite_is_gone():
    assert {path.stem for path in PINNED.iterdir()} == {*SUITES, "metadrive"}


def test_metadrives_maps_are_what_they_were():
    assert metadrive_maps() == json.loads((PINNED / "metadrive.json").read_text())


@pytest.mark.parametrize(("since", "moves"), [(GENERATOR_VERSION, True), (VERSION + 1, False)])
def test_new_scenery_moves_a_suite_unless_it_is_kept_to_a_later_version(monkeypatch, since, moves):
    def with_a_post(draws, road, span, scenery, add=scene.add_overhead):
        add(draws, road, span, scenery)
        if draws.version >= since:
            scenery.props.append(Prop(PropKind.BLOCK, 60, draws.uniform(4, 5), 0, 1, 1, 3, 0, 1, 0, 0))

    monkeypatch.setattr(rng, "VERSION", VERSION + 1)
    monkeypatch.setattr(SceneRng.__init__, "__defaults__", (VERSION + 1,))
    monkeypatch.setattr(scene, "add_overhead", with_a_post)
    assert SceneRng("drive").version == VERSION + 1
    expected = {"1, seed 0": ["frame 0", "frame 1", "furniture", "paint"]} if moves else {}
    assert changes("lane_center", limit=1) == expected


def test_scores_name_the_generator_that_drew_their_scenes(make_bundle, tmp_path):
    flags = ["--model", make_bundle(), "--suite", "lane_center", "--limit", 1, "--pilot", "straight"]
    assert main(["eval", *map(str, flags), "--json", str(tmp_path / "scores.json")]) == 0
    assert json.loads((tmp_path / "scores.json").read_text())["generator_version"] == 1
