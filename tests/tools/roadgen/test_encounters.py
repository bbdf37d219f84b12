from typing import get_args

import numpy as np
import pytest

from selfdrive_e2e.cli.data import ENCOUNTERS
from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.roadgen.encounters import ALONE, random_encounter
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.stages import STAGES
from selfdrive_e2e.trainer.data.sources import Scenes


def first_labels(only):
    episodes = (random_encounter(SceneRng(f"test {number}"), 8, only=only) for number in range(30))
    return [(episode, Labeller(episode).labels(episode.rendered.start)) for episode in episodes]


def test_lights_come_in_both_colours_and_their_streets_also_come_without_one():
    lights = [int(labels["light"]) for _, labels in first_labels("light")]
    assert lights.count(Light.RED) >= 5 and lights.count(Light.GREEN) >= 5
    assert {int(labels["light"]) for _, labels in first_labels("no-light")} == {Light.NONE}


@pytest.mark.parametrize(("only", "least", "most"), [("following", 0.5, 0.95), ("passing", 0.0, 0.1)])
def test_the_share_of_scenes_whose_first_vehicle_draws_away(only, least, most):
    faster = [
        episode.vehicles[0].speed_mps[episode.rendered.start] > episode.trip.speed_mps[0]
        for episode, _ in first_labels(only)
    ]
    assert least <= np.mean(faster) <= most


def test_the_command_offers_every_encounter_that_can_be_rendered_alone():
    assert {*ALONE, *STAGES, "junction", "turn", "ramp"} == set(ENCOUNTERS)
    assert get_args(Scenes.model_fields["encounter"].annotation)[1:] == ENCOUNTERS
