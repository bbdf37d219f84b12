"""What is ahead in each staged encounter."""

import math
from dataclasses import replace

import numpy as np

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.roadgen.bodies import Model, random_body
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.signals import random_signal
from selfdrive_e2e.roadgen.staging import Script, Stage
from selfdrive_e2e.roadgen.traffic import CLEARANCE_M, STEP_S, Vehicle, bystander, in_lane, random_bystanders, walker

_IN_LANE_M = 1.1  # from the lane's centre, the furthest that someone in our way stands
_SEEN_COMING_S = 2.0  # our driver yields to a person who will be in the lane so soon
_UNLIT_SIGHT_M = 28.0  # at night, only a motorcycle is staged further off


def _onset_s(stage: Stage) -> float:
    """A time shortly before the clip, or early in it."""
    return stage.rng.uniform(-1.2, min(0.4 * stage.clip_s, 2.5))


def _changing_speeds(stage: Stage) -> Floats:
    """Of a lead near our speed, which brakes as often as not."""
    rng, onset_s = stage.rng, _onset_s(stage)
    now_mps = max(stage.own_mps + rng.gauss(0, 2), 3.0)
    accel_mps2 = rng.weighted({-rng.uniform(1, 6): 5.4, rng.gauss(0, 0.15): 2.6, rng.uniform(0.5, 2.5): 2})
    seconds = max(-onset_s, 0) + rng.uniform(1.8, 4.5)
    speeds_mps = stage.speeds(now_mps, accel_mps2, onset_s, seconds)
    return speeds_mps + stage.moving_off(onset_s + seconds + rng.uniform(1, 9), max(now_mps - speeds_mps[-1], 0))


def _crawling_speeds(stage: Stage) -> Floats:
    rng = stage.rng
    manner = rng.weighted({"stands": 36, "moves off": 32, "creeps": 18, "stops": 14})
    if manner == "moves off":
        return stage.moving_off(_onset_s(stage), rng.uniform(2, 12))
    later = stage.moving_off(stage.clip_s + rng.uniform(1.5, 14))
    if manner == "stands":
        return later
    return later + stage.speeds(rng.uniform(0.4, 3), -rng.uniform(0.5, 2) * (manner == "stops"), _onset_s(stage))


def _braking(stage: Stage) -> None:
    rng = stage.rng
    distance_m = rng.log_uniform(max(10, 4 + 0.45 * stage.own_mps), 70)
    stage.add_queue(stage.lane, distance_m, _changing_speeds(stage), rng.weighted({1: 3, 2: 1}))
    for other in stage.neighbours:  # brake lights in the next lane are nothing to brake for
        if rng.chance(0.25):
            stage.add_queue(other, rng.uniform(5, 60), _changing_speeds(stage))


def _stopped(stage: Stage) -> None:
    rng, own_mps = stage.rng, stage.own_mps
    for lane in (stage.lane, *(other for other in stage.neighbours if rng.chance(0.25))):
        now_mps = rng.weighted({0.0: 4, own_mps * rng.uniform(0.1, 0.65): 2.5, own_mps + rng.gauss(0, 1.5): 3.5})
        speeds_mps = stage.speeds(now_mps) if now_mps else stage.moving_off(stage.clip_s + rng.uniform(3, 20))
        distance_m = rng.triangular(min(stage.nearest_m, 108), 120, min(stage.nearest_m + 25, 108))
        distance_m -= now_mps * min(stage.clip_s, 3) / 2  # so that midway through, all speeds are as far off
        stage.add_queue(lane, distance_m, speeds_mps, rng.weighted({1: 3, 3: 1}))


def _queue(stage: Stage) -> None:
    rng = stage.rng
    distance_m = rng.log_uniform(2.5 + min(stage.own_mps * (1.2 + stage.heedless_s), 9), 15)
    stage.caution = max(stage.caution, min((distance_m - BONNET_M) / 3, 2.4))  # content to wait where it is
    stage.add_queue(stage.lane, distance_m, _crawling_speeds(stage), rng.randint(1, 3))
    for other in stage.neighbours:
        if rng.chance(0.7):
            stage.add_queue(other, rng.uniform(-4, 12), _crawling_speeds(stage), rng.randint(1, 4))


def _at_the_line(stage: Stage) -> None:
    """First in line, or behind a driver who is slow to see the green."""
    rng, road, first = stage.rng, stage.road, stage.rng.chance(0.6)
    gap_m = rng.uniform(0.7, 5.5) + stage.own_mps * (1 + stage.heedless_s)
    line_m = BONNET_M + gap_m + (0 if first else rng.uniform(6.5, 9))
    stage.caution = max(stage.caution, min((gap_m + first) / 3, 2.4))
    if rng.chance(0.42):
        green_s = stage.clip_s + rng.uniform(0.5, 14)
    else:
        green_s = rng.uniform(-2 if first else -4, 0.5 * stage.clip_s)
    lights = np.where(stage.time_s < green_s, Light.RED, Light.GREEN)
    stage.signal, stage.scenery = random_signal(rng, road, stage.appearance, stage.own_s + line_m, lights)
    stage.empty_lanes |= set(road.own_lanes)
    if not first:
        stage.add_queue(stage.lane, BONNET_M + gap_m, stage.moving_off(green_s + rng.uniform(1, 8)), 1, 0)
    elif green_s > stage.clip_s + 4 and rng.chance(0.35):
        _crossing(stage, line_m + rng.uniform(1.5, 3.5), rng.uniform(-3, 3))
    for other in road.own_lanes:
        if other != stage.lane and rng.chance(0.45):
            speeds_mps = stage.moving_off(green_s + rng.uniform(0.5, 3))
            gone_m = speeds_mps[stage.time_s <= 0].sum() * STEP_S
            stage.add_queue(other, line_m - rng.uniform(6, 8) + gone_m, speeds_mps, 1, 0)


def _crossing(stage: Stage, distance_m: float, short_m: float, start_s: float = -math.inf) -> None:
    """A person who is `short_m` short of our lane's centre, and from `start_s` on walks over to the far side."""
    rng, road, s = stage.rng, stage.road, stage.own_s + distance_m
    side, pace_mps = rng.sign(), rng.uniform(0.9, 1.8) if rng.chance(0.85) else rng.uniform(2, 3)
    centre_d, far_d = (float(road.at(d, s)) for d in (road.lanes_d[stage.lane], road.edges_d[int(side > 0)]))
    walked_m = pace_mps * (np.maximum(stage.time_s, start_s) - max(start_s, 0))
    past_m = np.minimum(walked_m - short_m, abs(far_d - centre_d) + rng.uniform(1.5, 4))
    person = replace(walker(rng, stage.time_s, s, 0.0, 0.0), d=centre_d + side * past_m)
    soon_m = past_m + pace_mps * _SEEN_COMING_S * (stage.time_s >= start_s)
    in_way = (soon_m > -CLEARANCE_M) & (past_m < CLEARANCE_M)
    stage.users.append(person)
    stage.heeded.append(replace(person, d=np.where(in_way, centre_d, centre_d + 100)))
    stage.empty_lanes |= set(range(len(road.directions))) if rng.chance(0.7) else set(road.own_lanes)


def _along_a_lane(stage: Stage, lane: int, model: Model, distance_m: float) -> Vehicle:
    rng, road = stage.rng, stage.road
    if model is Model.MOTORCYCLE:
        speeds_mps = _changing_speeds(stage) if rng.chance(0.6) else stage.speeds(stage.own_mps * rng.uniform(0, 0.9))
    elif model is Model.CYCLIST:
        speeds_mps = stage.speeds(rng.uniform(2.5, 8)) if rng.chance(0.85) else stage.moving_off(rng.uniform(0, 9), 5)
    else:
        speeds_mps = stage.speeds(rng.sometimes(1 if lane == stage.lane else 0.5, 0.8, 2.6))
    speeds_mps = speeds_mps * road.directions[lane]
    body = random_body(rng, model)
    return in_lane(rng, road, lane, stage.path_s(distance_m + body.length / 2, speeds_mps), speeds_mps, body)


def _people(stage: Stage) -> None:
    """Someone is at a distance that calls for braking, and in over half of the scenes is not in our way."""
    rng, road, lane = stage.rng, stage.road, stage.lane
    night = stage.appearance.darkness > 0.8
    sight_m = _UNLIT_SIGHT_M if night else 25 + 3 * stage.own_mps
    distance_m = rng.uniform(stage.nearest_m, max(sight_m, stage.nearest_m + 4))
    model = rng.weighted({Model.PERSON: 6 * (stage.own_mps < 18), Model.CYCLIST: 2, Model.MOTORCYCLE: 2})
    model = Model.MOTORCYCLE if night and distance_m > _UNLIT_SIGHT_M else model
    next_lanes = [other for other in (lane - 1, lane + 1) if 0 <= other < len(road.directions)]
    if rng.chance(0.5):
        manner = rng.weighted({"stands": 3.5, "crosses": 5, "goes along": 1.5}) if model is Model.PERSON else ""
        if manner == "stands":
            _crossing(stage, distance_m, rng.uniform(-_IN_LANE_M, _IN_LANE_M), stage.clip_s + rng.uniform(2, 14))
        elif manner == "crosses":
            _crossing(stage, distance_m, rng.uniform(-1.5, 3.5 + 0.5 * min(stage.clip_s, 3)))
        else:
            stage.add(lane, _along_a_lane(stage, lane, model, distance_m))
    elif next_lanes and (model is Model.MOTORCYCLE or rng.chance(0.35)):
        other = rng.choice(next_lanes)
        stage.add(other, _along_a_lane(stage, other, model, distance_m))
    else:
        near_side = 1 if 2 * lane + rng.random() > len(road.directions) - 0.5 else -1
        stage.users.append(bystander(rng, road, near_side, stage.time_s, stage.own_s + distance_m, rng.uniform(0, 0.8)))
    span = stage.own_s + 4, stage.own_s + distance_m + 25
    stage.users += random_bystanders(rng, road, stage.time_s, span, rng.choice((0, 0, 1, 2, 4)))


def _among_people_mps(rng: SceneRng) -> float:
    return rng.weighted({0.0: 1, rng.uniform(2, 15): 7.5, rng.uniform(15, 27): 1.5})


STAGES = {
    "braking": Script(lambda rng: rng.uniform(7, 33), _braking, visibility_m=70, heedless_share=0.65),
    "stopped": Script(lambda rng: rng.uniform(7, 33), _stopped, visibility_m=130, heedless_share=0.7),
    "queue": Script(lambda rng: rng.sometimes(0.5, 0.3, 3.5), _queue),
    "light": Script(lambda rng: rng.sometimes(0.2, 0.3, 2.5), _at_the_line),
    "people": Script(_among_people_mps, _people, visibility_m=70),
}
