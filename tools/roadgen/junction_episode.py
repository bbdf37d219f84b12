"""Episodes at a junction: the car crosses it or turns, and may wait at its light, first in line."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.episode import LEAD_OUT_STEPS, START_S, Episode, Turning, rendered_episode
from selfdrive_e2e.roadgen.expert import BONNET_M, Trip, drive, slowing_for
from selfdrive_e2e.roadgen.junction import AHEAD, Route, random_junction, random_route
from selfdrive_e2e.roadgen.junction_scene import junction_scene
from selfdrive_e2e.roadgen.junction_traffic import junction_traffic
from selfdrive_e2e.roadgen.reckless import straying
from selfdrive_e2e.roadgen.rig import random_rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.signals import Signal
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, in_lane, random_vehicle

COMMITTED_RAD = math.radians(12)
_INTENDED_STEPS = round(4 / STEP_S)
_MAX_YAW_RATE_RPS = 0.8
_FIRST_STEP = 8  # the motion labels look back
_APPROACH_S, _THROUGH_S = 8.0, 10.0  # driven before the junction, and at most from there to the first frame
# What the light does: there is none, it stays green, the car stops at it, or the car already stands at it.
_CROSSING = {"none": 27, "green": 13, "stop": 18, "wait": 42}
_TURNING = {"none": 48, "green": 37, "wait": 15}


def junction_episode(rng: SceneRng, rendered_steps: int, *, turn: bool, expert: bool = True) -> Episode:
    arm, phase = rng.sign() if turn else AHEAD, rng.weighted(_TURNING if turn else _CROSSING)
    cruise_mps, seconds = rng.uniform(6, 17), rendered_steps * STEP_S
    green_s = {"wait": 4 + seconds * (not turn), "stop": _APPROACH_S + rng.uniform(2, 7)}.get(phase, 0.0)
    steps = round((max(green_s, _APPROACH_S) + _THROUGH_S) / STEP_S) + rendered_steps + LEAD_OUT_STEPS
    junction = random_junction(rng, arm, cruise_mps * steps * STEP_S, wide=rng.chance(0.45 if phase == "none" else 0.6))
    route = random_route(rng, junction, arm)
    speeds_mps, line_s = _speeds(rng, route, cruise_mps), junction.line_s

    caution, waits = rng.uniform(0.45 if phase == "wait" else 0.9, 1.8), phase == "wait"
    if waits:
        start_s = line_s - BONNET_M - (3 * caution - 1)  # where the expert would have stopped
    else:
        to_line_s = np.cumsum(1 / speeds_mps[int(line_s) : int(START_S) : -1])
        start_s = line_s - float(np.searchsorted(to_line_s, _APPROACH_S))
    lights = None if phase == "none" else _lights(rng, phase, green_s, steps)
    # A driver takes a moment to notice the green, which gives frames of it from a standstill.
    green = math.ceil(green_s / STEP_S)
    hesitating = range(green, green + rng.randint(6, 50) * (green > 0))
    noticed = None if lights is None else np.where(np.isin(np.arange(steps), hesitating), Light.RED, lights)
    stray_m = 0.0 if expert else straying(rng, speeds_mps, steps, range(round(_APPROACH_S / STEP_S), steps))
    trip = drive(
        rng, route.road, route.lane, start_s, speeds_mps, steps, stray_m=stray_m, caution=caution,
        signal=None if noticed is None else Signal(line_s, noticed), start_mps=0.0 if waits else None,
    )  # fmt: skip
    trip = replace(trip, hesitating=hesitating, attentive_from=0 if expert else steps)

    middle = _turn_shown(rng, trip, route, seconds) if turn else _crossing_shown(rng, trip, route, phase, seconds)
    first = min(max(round(middle - rendered_steps / 2), _FIRST_STEP), steps - LEAD_OUT_STEPS - rendered_steps)
    rendered = range(first, first + rendered_steps)
    appearance = random_appearance(rng, float(route.road.at(route.road.heading, trip.s[first])))
    traffic = junction_traffic(rng, junction, route, route.road.point(trip.s, trip.d), rendered, green_s)
    travelled = float(trip.s[first]), float(trip.s[rendered.stop])
    scene, signal, main = junction_scene(rng, junction, route, appearance, travelled, lights=lights, traffic=traffic)
    leads = [_lead(rng, route, trip)] if not green_s and rng.chance(0.25) else []
    rig = random_rig(rng, appearance, calibrated=True)
    episode = replace(rendered_episode(rng, scene, rig, trip, leads, rendered, has_road=True), signal=signal)
    if not turn:
        return episode
    begun, ended = np.searchsorted(trip.s, route.bend).tolist()
    turned_rad = np.abs(route.road.at(route.road.heading, trip.s) + trip.heading_error_rad)
    committed = min(begun + int(np.searchsorted(turned_rad[begun:ended], COMMITTED_RAD)), ended)
    turning = Turning(begun - _INTENDED_STEPS, range(committed, ended), route.bend[0], main, route.main_lane)
    return replace(episode, turning=turning)


def _speeds(rng: SceneRng, route: Route, cruise_mps: float) -> Floats:
    """A driver who goes straight on often slows too, so that slowing does not foretell a turn."""
    s, slow = route.road.stations_s, route.inside
    if route.arm == AHEAD:
        slow_mps = rng.uniform(3, 9) if rng.chance(0.35) else cruise_mps
    else:
        slow, radius_m = route.bend, route.radius_m
        slow_mps = min(max(math.sqrt(rng.uniform(0.7, 3.9) * radius_m), 2.0), 0.92 * _MAX_YAW_RATE_RPS * radius_m, 9.0)
    # The expert looks over a second ahead for its speed, so the limit outlasts the bend.
    limits_mps = np.where((s > slow[0] - 2) & (s < slow[1] + 0.5 * slow_mps), min(slow_mps, cruise_mps), cruise_mps)
    return slowing_for(limits_mps**2)


def _lights(rng: SceneRng, phase: str, green_s: float, steps: int) -> NDArray[np.int64]:
    time_s = np.arange(steps) * STEP_S
    amber_s = rng.uniform(0, 3.5) if phase == "stop" and rng.chance(0.5) else -10.0
    lights = np.where(time_s < amber_s + 3, Light.AMBER, Light.RED)
    return np.where((time_s < amber_s) | (time_s >= green_s), Light.GREEN, lights)


def _turn_shown(rng: SceneRng, trip: Trip, route: Route, seconds: float) -> float:
    """The step in the middle of the clip."""
    begun, ended = np.searchsorted(trip.s, route.bend).tolist()
    if seconds > 5:
        return float((begun + ended) / 2 + rng.uniform(-0.7, 0.7) / STEP_S)
    return rng.uniform(begun + 8, ended) if rng.chance(0.82) else rng.uniform(begun - 5 / STEP_S, ended + 2 / STEP_S)


def _crossing_shown(rng: SceneRng, trip: Trip, route: Route, phase: str, seconds: float) -> float:
    green, moves = trip.hesitating.start, trip.hesitating.stop
    if phase == "wait":
        red = rng.uniform(0, green - seconds / 2 / STEP_S)
        return rng.weighted(
            {red: 4.5 if seconds < 5 else 2, rng.uniform(green, moves): 4, moves + rng.uniform(0, 50): 1.5}
        )
    if phase == "stop":
        return rng.uniform(1 / STEP_S, moves)
    entered, left = np.searchsorted(trip.s, route.inside).tolist()
    return rng.uniform(entered - rng.choice((2, 6)) / STEP_S, left)


def _lead(rng: SceneRng, route: Route, trip: Trip) -> Vehicle:
    """It does now what our driver will do a little later."""
    body, sooner = random_vehicle(rng, 0.05), np.arange(len(trip.s)) + rng.randint(25, 70)
    known = np.minimum(sooner, len(trip.s) - 1)
    s = trip.s[known] + (sooner - known) * STEP_S * trip.speed_mps[-1] + BONNET_M + 1.5 + body.length / 2
    return in_lane(rng, route.road, route.lane, s, trip.speed_mps[known], body)
