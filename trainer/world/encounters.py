"""Episodes in which speed matters: leads that brake, cut-ins, queues and traffic lights.

The driver is often wrong on purpose. One that always braked in time would never show what lateness looks like, and
a policy would learn to brake because it is braking.
"""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.trainer.data.drive import Light
from selfdrive_e2e.trainer.world.dice import Dice
from selfdrive_e2e.trainer.world.episode import LEAD_OUT_STEPS, START_S, Episode, filmed_episode
from selfdrive_e2e.trainer.world.expert import Trip, Whims, drive, safe_speeds
from selfdrive_e2e.trainer.world.hazards import cut_in, overlap, queue, speed_profile, stop_and_go
from selfdrive_e2e.trainer.world.look import random_look
from selfdrive_e2e.trainer.world.reckless import straying
from selfdrive_e2e.trainer.world.rig import random_rig
from selfdrive_e2e.trainer.world.road import Road, Setting, random_road
from selfdrive_e2e.trainer.world.scene import SIGHT_M, furnish
from selfdrive_e2e.trainer.world.signals import random_signal
from selfdrive_e2e.trainer.world.traffic import STEP_S, Vehicle, random_traffic

# Each kind's share, and its range of cruising speeds.
_KINDS = {
    "free road": (8, (5, 34)),
    "slower lead": (10, (10, 34)),
    "braking lead": (17, (8, 32)),
    "cut-in": (12, (8, 32)),
    "stopped": (17, (6, 24)),
    "queue": (9, (5, 16)),
    "light": (27, (6, 18)),
}
# What can be filmed alone: its kind, and its range of cruising speeds.
ALONE = {
    "light": ("light", _KINDS["light"][1]),
    "no-light": ("free road", _KINDS["light"][1]),
    "passing": ("free road", _KINDS["free road"][1]),
    "following": ("following", (6, 34)),
}
# At the latest; the other kinds take longer to play out.
_FILMED_FROM_S = {"following": 10, "free road": 6, "slower lead": 10, "cut-in": 7}
_CUT_IN_STEP = 80


def random_encounter(dice: Dice, filmed_steps: int, *, expert: bool = True, only: str = "") -> Episode:
    """Filming starts at any stage of the encounter. A non-expert also strays, and may collide or run the light.

    `only` is "light", for an approach that is as often green as red; "no-light", for the same roads without one;
    "passing", for slower traffic in the next lanes; or "following", for a lead that more often draws away than not.
    """
    light, passing = only == "light", only == "passing"
    kind = ALONE[only][0] if only else dice.weighted({name: share for name, (share, _) in _KINDS.items()})
    cruise_mps = dice.uniform(*(ALONE[only] if only else _KINDS[kind])[1])
    first = round(dice.triangular(0.5, _FILMED_FROM_S.get(kind, 12 if light else 19 if expert else 8), 0.5) / STEP_S)
    filmed = range(first, first + filmed_steps)
    steps = filmed.stop + LEAD_OUT_STEPS
    road = _road(dice, cruise_mps, steps, lanes=2 if kind == "cut-in" or passing else 1)
    lane = dice.choice(road.own_lanes)
    neighbours = [other for other in (lane - 1, lane + 1) if other in road.own_lanes]
    speeds_mps = safe_speeds(road, cruise_mps, dice.uniform(1.8, 2.9))
    start_mps = float(speeds_mps[int(START_S)])
    look = random_look(dice, float(road.at(road.heading, START_S + start_mps * first * STEP_S)))

    signal = extra = None
    ahead = _leads(dice, kind, road, lane, start_mps, steps)
    beside: list[Vehicle] = []
    if kind == "light":
        line_s, green_s = START_S + 8 + start_mps * dice.uniform(4, 8), dice.uniform(6, 17)
        signal, extra = random_signal(dice, road, look, line_s, _lights(dice, green_s, steps, 5.5 if light else 2))
        for other in road.own_lanes if signal.lights[0] == Light.RED else ():
            if dice.chance(0.12 if other == lane else 0.3):
                waiting = speed_profile(0, [(green_s + 1, cruise_mps, dice.uniform(1, 2))], steps)
                (ahead if other == lane else beside).extend(queue(dice, road, other, line_s - 6.5, waiting, 1, 0))
    elif passing:
        for other in dice.sample(neighbours, dice.randint(1, len(neighbours))):
            pace = np.full(steps, start_mps * dice.sometimes(0.75, 0.2, 1.0))
            rear_s = START_S + (start_mps - pace[0]) * first * STEP_S + dice.uniform(10, 90)
            beside += queue(dice, road, other, rear_s, pace, dice.randint(1, 5))
    elif kind != "cut-in":
        for other in neighbours:  # slow traffic in the next lane is nothing to brake for
            if dice.chance(0.6 if kind == "queue" else 0.2):
                crawl = stop_and_go(dice, dice.uniform(0, cruise_mps), steps) * dice.chance(0.7)
                beside += queue(dice, road, other, START_S + dice.uniform(0, 7 * start_mps), crawl, dice.randint(1, 7))

    whims, manner, caution = _whims(dice, filmed, steps, expert), str(dice.random()), dice.log_uniform(0.9, 2.2)
    stray_m = straying(dice, speeds_mps, steps, filmed) * dice.chance(0.6) if not expert else 0.0
    end = filmed.start + dice.randint(-15, 28)
    lapse = range(max(end - dice.randint(12, 70), 0), end) if cruise_mps > 9 and dice.chance(0.4) else range(0)

    def driven() -> Trip:
        return drive(
            Dice(manner), road, lane, START_S, speeds_mps, steps,
            lapse=lapse, stray_m=stray_m, caution=caution, others=ahead, signal=signal, whims=whims,
        )  # fmt: skip

    trip = driven()
    if kind == "cut-in":
        own_mps, slower_mps = float(trip.speed_mps[_CUT_IN_STEP]), dice.uniform(-1.5, 6)
        rear_s = trip.s[_CUT_IN_STEP] + 8 + own_mps * dice.uniform(0.2, 1.2) + 2 * max(slower_mps, 0)
        pace = np.full(steps, max(own_mps - slower_mps, 1.0))
        ahead = [cut_in(dice, road, (dice.choice(neighbours), lane), _CUT_IN_STEP, rear_s, pace, dice.uniform(2.5, 5))]
        trip = driven()
    trip = trip if expert else replace(trip, attentive_from=steps)

    vehicles = ahead + beside
    around = random_traffic(dice, road, trip.s, trip.d, filmed)
    # Other traffic would run a red light, so it is left out; then an empty road must not be the sign of one.
    emptied = (signal.lights[filmed] != Light.GREEN).any() if signal else only == "no-light" and dice.chance(0.7)
    vehicles += [
        other
        for other in around
        if (other.oncoming or not emptied) and not any(overlap(other, placed, filmed) for placed in vehicles)
    ]
    scene = furnish(dice, road, look, (trip.s[filmed.start], trip.s[filmed.stop]), extra=extra)
    episode = filmed_episode(
        dice, scene, random_rig(dice, look, calibrated=True), trip, vehicles, filmed, has_road=True
    )
    return replace(episode, signal=signal)


def _road(dice: Dice, cruise_mps: float, steps: int, lanes: int) -> Road:
    """Drawn for a higher speed than is driven, so that bends seldom set the pace."""
    weights = {Setting.MOTORWAY: 6 if cruise_mps > 19 else 2, Setting.RURAL: 3, Setting.URBAN: 5 * (cruise_mps < 19)}
    length_m = START_S + (cruise_mps + 6) * steps * STEP_S + SIGHT_M + 100
    while True:
        road = random_road(dice, dice.weighted(weights), cruise_mps * dice.uniform(1, 1.5) + 3, length_m, 150)
        if len(road.own_lanes) >= lanes:
            return road


def _leads(dice: Dice, kind: str, road: Road, lane: int, own_mps: float, steps: int) -> list[Vehicle]:
    count = dice.weighted({1: 6, 2: 2, 4: 2})
    if kind == "slower lead":
        speeds = np.full(steps, own_mps * dice.uniform(0.4, 1.1))
        gap_m = 8 + own_mps * dice.uniform(0.7, 2.5) + 4 * max(own_mps - speeds[0], 0)
    elif kind == "following":
        speeds = np.full(steps, own_mps + dice.uniform(-2, 5))
        gap_m = 6 + own_mps * dice.uniform(0.3, 2.2)
    elif kind == "braking lead":
        at_s, rate_mps2, low_mps = dice.uniform(2, 7), dice.uniform(1.2, 5.5), dice.sometimes(0.45, 0, 0.7 * own_mps)
        off_s = at_s + (own_mps - low_mps) / rate_mps2 + dice.uniform(1, 7)
        speeds = speed_profile(own_mps, [(at_s, low_mps, rate_mps2), (off_s, own_mps, dice.uniform(0.8, 2))], steps)
        gap_m = 7 + own_mps * dice.uniform(0.8, 2.6)
    elif kind == "stopped":
        speeds = speed_profile(0, [(dice.uniform(7, 18), own_mps, dice.uniform(0.7, 2))], steps)
        gap_m = 10 + own_mps * dice.uniform(2, 4) + own_mps**2 / 6
    elif kind == "queue":
        speeds, gap_m, count = stop_and_go(dice, own_mps, steps), 10 + own_mps * dice.uniform(1.5, 3), 4
    else:
        return []
    return queue(dice, road, lane, START_S + gap_m, speeds, count)


def _lights(dice: Dice, green_s: float, steps: int, green_weight: float) -> np.ndarray:
    time_s = np.arange(steps) * STEP_S
    amber_s = dice.weighted({-10.0: 5.5, dice.uniform(0.5, 5): 2.5, np.inf: green_weight})
    lights = np.where(time_s < amber_s + 3, Light.AMBER, Light.RED)
    return np.where((time_s < amber_s) | (time_s > max(green_s, amber_s + 6)), Light.GREEN, lights)


def _whims(dice: Dice, filmed: range, steps: int, expert: bool) -> Whims:
    accels_mps2 = np.full(steps, np.nan)
    until = dice.weighted({0: 2, filmed.start + dice.randint(0, 30): 3, filmed.stop: 5}) if expert else filmed.stop
    for start, end in dice.stretches((0, until), 1.5 / STEP_S, 6 / STEP_S):
        choices = {np.nan: 3.5, 0.0: 4 if expert else 9, dice.uniform(0.3, 1.6): 1.5, -dice.uniform(0.5, 3.2): 2}
        accels_mps2[int(start) : int(end)] = dice.weighted(choices)
    return Whims(accels_mps2, dice.uniform(1.5, 4.5) if expert or dice.chance(0.3) else np.inf)
