"""Episodes in which speed matters: leads that brake, cut-ins, queues and traffic lights.

The driver is often wrong on purpose. One that always braked in time would never show what lateness looks like, and
a policy would learn to brake because it is braking.
"""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.episode import LEAD_OUT_STEPS, START_S, Episode, rendered_episode
from selfdrive_e2e.roadgen.expert import Trip, Whims, drive, safe_speeds
from selfdrive_e2e.roadgen.hazards import cut_in, overlap, queue, speed_profile, stop_and_go
from selfdrive_e2e.roadgen.reckless import straying
from selfdrive_e2e.roadgen.rig import random_rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Road
from selfdrive_e2e.roadgen.scene import furnish
from selfdrive_e2e.roadgen.signals import random_signal
from selfdrive_e2e.roadgen.stages import STAGES
from selfdrive_e2e.roadgen.staging import encounter_road, staged_episode
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, random_traffic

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
# What can be rendered alone: its kind, and its range of cruising speeds.
ALONE = {
    "light": ("light", _KINDS["light"][1]),
    "no-light": ("free road", _KINDS["light"][1]),
    "passing": ("free road", _KINDS["free road"][1]),
    "following": ("following", (6, 34)),
}
# At the latest; the other kinds take longer to play out.
_RENDERED_FROM_S = {"following": 10, "free road": 6, "slower lead": 10, "cut-in": 7}
_CUT_IN_STEP = 80
# From version 2: the shares of the mix that are staged, and under "" the share that plays out from its start.
_STAGED_MIX = {"": 52, "braking": 14, "stopped": 10, "queue": 8, "people": 10, "light": 6}
_STAGED_LIGHT_SHARE = 0.5


def random_encounter(rng: SceneRng, rendered_steps: int, *, expert: bool = True, only: str = "") -> Episode:
    """Rendering starts at any stage of the encounter. A non-expert also strays, and may collide or run the light.

    `only` is "light", for an approach that is as often green as red; "no-light", for the same roads without one;
    "passing", for slower traffic in the next lanes; or "following", for a lead that more often draws away than not.
    From version 2 it may name any of `STAGES`, and half of the lights are seen from their line.
    """
    if rng.version >= 2:
        staged = only or rng.weighted(_STAGED_MIX)
        if staged in STAGES and (only != "light" or rng.chance(_STAGED_LIGHT_SHARE)):
            return staged_episode(rng, STAGES[staged], rendered_steps, expert=expert)
    if only and only not in ALONE:
        raise InputError(f"version {rng.version} of the generator has no encounter {only!r}")
    return _played_out(rng, rendered_steps, expert, only)


def _played_out(rng: SceneRng, rendered_steps: int, expert: bool, only: str) -> Episode:
    light, passing = only == "light", only == "passing"
    kind = ALONE[only][0] if only else rng.weighted({name: share for name, (share, _) in _KINDS.items()})
    cruise_mps = rng.uniform(*(ALONE[only] if only else _KINDS[kind])[1])
    first = round(rng.triangular(0.5, _RENDERED_FROM_S.get(kind, 12 if light else 19 if expert else 8), 0.5) / STEP_S)
    rendered = range(first, first + rendered_steps)
    steps = rendered.stop + LEAD_OUT_STEPS
    road = encounter_road(rng, cruise_mps, steps, lanes=2 if kind == "cut-in" or passing else 1)
    lane = rng.choice(road.own_lanes)
    neighbours = [other for other in (lane - 1, lane + 1) if other in road.own_lanes]
    speeds_mps = safe_speeds(road, cruise_mps, rng.uniform(1.8, 2.9))
    start_mps = float(speeds_mps[int(START_S)])
    appearance = random_appearance(rng, float(road.at(road.heading, START_S + start_mps * first * STEP_S)))

    signal = extra = None
    ahead = _leads(rng, kind, road, lane, start_mps, steps)
    beside: list[Vehicle] = []
    if kind == "light":
        line_s, green_s = START_S + 8 + start_mps * rng.uniform(4, 8), rng.uniform(6, 17)
        signal, extra = random_signal(rng, road, appearance, line_s, _lights(rng, green_s, steps, 5.5 if light else 2))
        for other in road.own_lanes if signal.lights[0] == Light.RED else ():
            if rng.chance(0.12 if other == lane else 0.3):
                waiting = speed_profile(0, [(green_s + 1, cruise_mps, rng.uniform(1, 2))], steps)
                (ahead if other == lane else beside).extend(queue(rng, road, other, line_s - 6.5, waiting, 1, 0))
    elif passing:
        for other in rng.sample(neighbours, rng.randint(1, len(neighbours))):
            pace = np.full(steps, start_mps * rng.sometimes(0.75, 0.2, 1.0))
            rear_s = START_S + (start_mps - pace[0]) * first * STEP_S + rng.uniform(10, 90)
            beside += queue(rng, road, other, rear_s, pace, rng.randint(1, 5))
    elif kind != "cut-in":
        for other in neighbours:  # slow traffic in the next lane is nothing to brake for
            if rng.chance(0.6 if kind == "queue" else 0.2):
                crawl = stop_and_go(rng, rng.uniform(0, cruise_mps), steps) * rng.chance(0.7)
                beside += queue(rng, road, other, START_S + rng.uniform(0, 7 * start_mps), crawl, rng.randint(1, 7))

    whims, manner, caution = _whims(rng, rendered, steps, expert), str(rng.random()), rng.log_uniform(0.9, 2.2)
    stray_m = straying(rng, speeds_mps, steps, rendered) * rng.chance(0.6) if not expert else 0.0
    end = rendered.start + rng.randint(-15, 28)
    lapse = range(max(end - rng.randint(12, 70), 0), end) if cruise_mps > 9 and rng.chance(0.4) else range(0)

    def driven() -> Trip:
        return drive(
            SceneRng(manner, rng.version), road, lane, START_S, speeds_mps, steps,
            lapse=lapse, stray_m=stray_m, caution=caution, signal=signal, whims=whims,
            others=ahead[:1] if rng.version >= 2 else ahead,
        )  # fmt: skip

    trip = driven()
    if kind == "cut-in":
        own_mps, slower_mps = float(trip.speed_mps[_CUT_IN_STEP]), rng.uniform(-1.5, 6)
        rear_s = trip.s[_CUT_IN_STEP] + 8 + own_mps * rng.uniform(0.2, 1.2) + 2 * max(slower_mps, 0)
        pace = np.full(steps, max(own_mps - slower_mps, 1.0))
        ahead = [cut_in(rng, road, (rng.choice(neighbours), lane), _CUT_IN_STEP, rear_s, pace, rng.uniform(2.5, 5))]
        trip = driven()
    trip = trip if expert else replace(trip, attentive_from=steps)

    vehicles = ahead + beside
    taken = [lane] if ahead and rng.version >= 2 else []  # or it would drive through the lead
    around = random_traffic(rng, road, trip.s, trip.d, rendered, empty_lanes=taken)
    # Other traffic would run a red light, so it is left out; then an empty road must not be the sign of one.
    emptied = (signal.lights[rendered] != Light.GREEN).any() if signal else only == "no-light" and rng.chance(0.7)
    vehicles += [
        other
        for other in around
        if (other.oncoming or not emptied) and not any(overlap(other, placed, rendered) for placed in vehicles)
    ]
    scene = furnish(rng, road, appearance, (trip.s[rendered.start], trip.s[rendered.stop]), extra=extra)
    episode = rendered_episode(
        rng, scene, random_rig(rng, appearance, calibrated=True), trip, vehicles, rendered, has_road=True
    )
    return replace(episode, signal=signal)


def _leads(rng: SceneRng, kind: str, road: Road, lane: int, own_mps: float, steps: int) -> list[Vehicle]:
    count = rng.weighted({1: 6, 2: 2, 4: 2})
    if kind == "slower lead":
        speeds = np.full(steps, own_mps * rng.uniform(0.4, 1.1))
        gap_m = 8 + own_mps * rng.uniform(0.7, 2.5) + 4 * max(own_mps - speeds[0], 0)
    elif kind == "following":
        speeds = np.full(steps, own_mps + rng.uniform(-2, 5))
        gap_m = 6 + own_mps * rng.uniform(0.3, 2.2)
    elif kind == "braking lead":
        at_s, rate_mps2, low_mps = rng.uniform(2, 7), rng.uniform(1.2, 5.5), rng.sometimes(0.45, 0, 0.7 * own_mps)
        off_s = at_s + (own_mps - low_mps) / rate_mps2 + rng.uniform(1, 7)
        speeds = speed_profile(own_mps, [(at_s, low_mps, rate_mps2), (off_s, own_mps, rng.uniform(0.8, 2))], steps)
        gap_m = 7 + own_mps * rng.uniform(0.8, 2.6)
    elif kind == "stopped":
        speeds = speed_profile(0, [(rng.uniform(7, 18), own_mps, rng.uniform(0.7, 2))], steps)
        gap_m = 10 + own_mps * rng.uniform(2, 4) + own_mps**2 / 6
    elif kind == "queue":
        speeds, gap_m, count = stop_and_go(rng, own_mps, steps), 10 + own_mps * rng.uniform(1.5, 3), 4
    else:
        return []
    return queue(rng, road, lane, START_S + gap_m, speeds, count)


def _lights(rng: SceneRng, green_s: float, steps: int, green_weight: float) -> np.ndarray:
    time_s = np.arange(steps) * STEP_S
    amber_s = rng.weighted({-10.0: 5.5, rng.uniform(0.5, 5): 2.5, np.inf: green_weight})
    lights = np.where(time_s < amber_s + 3, Light.AMBER, Light.RED)
    return np.where((time_s < amber_s) | (time_s > max(green_s, amber_s + 6)), Light.GREEN, lights)


def _whims(rng: SceneRng, rendered: range, steps: int, expert: bool) -> Whims:
    accels_mps2 = np.full(steps, np.nan)
    until = rng.weighted({0: 2, rendered.start + rng.randint(0, 30): 3, rendered.stop: 5}) if expert else rendered.stop
    for start, end in rng.stretches((0, until), 1.5 / STEP_S, 6 / STEP_S):
        choices = {np.nan: 3.5, 0.0: 4 if expert else 9, rng.uniform(0.3, 1.6): 1.5, -rng.uniform(0.5, 3.2): 2}
        accels_mps2[int(start) : int(end)] = rng.weighted(choices)
    return Whims(accels_mps2, rng.uniform(1.5, 4.5) if expert or rng.chance(0.3) else np.inf)
