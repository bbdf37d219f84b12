from functools import cache

import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.bodies import Model, model_of
from selfdrive_e2e.roadgen.elements import PropKind
from selfdrive_e2e.roadgen.encounters import random_encounter
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.staging import NOW


@cache
def episodes(only, count=36):
    return [random_encounter(SceneRng(f"test {number}", 2), 8, only=only) for number in range(count)]


def leads(only):
    """Columns: the lead's distance, speed and acceleration, and our speed and acceleration."""
    rows = [
        [*Labeller(one).labels(NOW)["leads"][0, 0, [0, 2, 3]], one.trip.speed_mps[NOW], one.trip.accel_mps2[NOW]]
        for one in episodes(only)
    ]
    return np.array(rows).T


def test_a_lead_brakes_or_not_whatever_we_do():
    distance_m, _, accel_mps2, _, own_mps2 = leads("braking")
    assert distance_m.min() > 9 and distance_m.max() < 71 and accel_mps2.min() > -6
    for we_brake in (True, False):
        assert 0.2 < np.mean(accel_mps2[(own_mps2 < -0.5) == we_brake] < -0.9) < 0.8


def test_a_distant_lead_may_stand_or_keep_our_speed():
    distance_m, speed_mps, _, own_mps, _ = leads("stopped")
    far = distance_m > 60
    assert (far & (speed_mps == 0)).sum() >= 3 and (far & (np.abs(speed_mps - own_mps) < 3)).sum() >= 3


def test_queues_are_close_and_both_stand_and_move_off():
    distance_m, speed_mps, accel_mps2, own_mps, _ = leads("queue")
    assert 2.3 < distance_m.min() < 4 and distance_m.max() < 15.5
    standing = own_mps < 0.1
    assert (standing & (speed_mps == 0)).sum() >= 3 and (standing & (accel_mps2 > 0.5)).any()


def test_we_stand_at_lights_of_both_colours_alone_and_behind_a_car_that_stays():
    seen = set()
    for one in episodes("light", 70):
        step, lead = one.rendered.start, Labeller(one).lead(one.rendered.start)
        if one.trip.speed_mps[step] < 0.1 and (lead is None or one.vehicles[lead].speed_mps[step] == 0):
            seen.add((one.signal.lights[step], lead is None))
    assert seen == {(light, first) for light in (Light.RED, Light.GREEN) for first in (True, False)}


def test_a_person_in_sight_does_not_mean_braking():
    found = [(one, Labeller(one).lead(NOW)) for one in episodes("people")]
    models = [model_of(one.vehicles[lead].body) for one, lead in found if lead is not None]
    assert 0.2 < len(models) / len(found) < 0.6 and {Model.PERSON, Model.CYCLIST, Model.MOTORCYCLE} <= set(models)
    assert all(any(user.body.kind is PropKind.FIGURE for user in one.vehicles) for one, _ in found)


def test_a_person_who_has_left_the_road_is_no_lead():
    for one in episodes("people"):
        road, labeller = one.scene.road, Labeller(one)
        for step in range(NOW, len(one.trip.s), 10):
            if (lead := labeller.lead(step)) is not None:
                s, d = one.vehicles[lead].s[step], one.vehicles[lead].d[step]
                assert road.at(road.lines_d[0], s) - 0.01 < d < road.at(road.lines_d[-1], s) + 0.01


@pytest.mark.parametrize("only", ["braking", "stopped", "queue", "people"])
def test_no_plan_that_is_taught_runs_into_anyone(only):
    taught = [one for one in episodes(only) if one.trip.attentive_from < one.rendered.stop]
    assert len(taught) >= 5
    for one in taught:
        for user in one.vehicles:
            along = (user.rear_s < one.trip.s + BONNET_M) & (user.s > one.trip.s)
            assert not (along & (np.abs(user.d - one.trip.d) < user.body.width / 2 + 0.9))[NOW:].any()


def test_version_1_has_no_people():
    with pytest.raises(InputError, match="version 1 of the generator has no encounter 'people'"):
        random_encounter(SceneRng("test"), 8, only="people")
