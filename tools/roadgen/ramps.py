"""Motorway ramps and loops: one lane that leaves the carriageway at a gore, bends tightly, and joins another."""

import math
from dataclasses import dataclass, replace

import numpy as np

from selfdrive_e2e.roadgen.appearance import Appearance, random_appearance
from selfdrive_e2e.roadgen.elements import NO_TRACK, Mark, MarkKind, Prop, PropKind, Ribbon, Span, band
from selfdrive_e2e.roadgen.episode import LEAD_OUT_STEPS, START_S, Episode, rendered_episode
from selfdrive_e2e.roadgen.expert import drive, safe_speeds
from selfdrive_e2e.roadgen.openings import Roadworks, edge_track
from selfdrive_e2e.roadgen.reckless import drive_recklessly
from selfdrive_e2e.roadgen.rig import random_rig
from selfdrive_e2e.roadgen.rng import SceneRng, scaled
from selfdrive_e2e.roadgen.road import Floats, Ramp, Road, Setting, smoothstep
from selfdrive_e2e.roadgen.scene import SIGHT_M, furnish
from selfdrive_e2e.roadgen.traffic import STEP_S, random_lead

BEND_S = 330.0  # where the bend starts
_LANE_M = 3.6  # of the carriageway
_NOSE_M, _OUT_OF_SIGHT_M = 4.5, 70.0  # gaps between ramp and carriageway: where the paving ends, and the drawing
_LEAD_IN_STEPS = 90


@dataclass(frozen=True)
class Interchange:
    road: Road
    bend: Span
    radius_m: float
    gap_m: Floats  # to the carriageway, at each station; infinite where there is none
    lanes: int  # of the carriageway


def random_interchange(rng: SceneRng, radius_m: float, side: int, onward_m: float) -> Interchange:
    """The ramp bends to `side`. The carriageway, at either end of it or at neither, is on the outside."""
    easing_m = rng.uniform(0.4, 0.9) * min(radius_m, 80)
    angle_rad = rng.uniform(1.7, 3.1) if radius_m < 70 else rng.uniform(0.8, 1.9)
    end_s = BEND_S + angle_rad * radius_m + easing_m
    s = np.arange(math.ceil(end_s + onward_m + SIGHT_M), dtype=np.float64)
    tightness = np.interp(s, [BEND_S, BEND_S + easing_m, end_s - easing_m, end_s], [0, 1, 1, 0])
    curvature = side * tightness / radius_m * (1 - rng.sometimes(0.5, 0, 0.15) * np.abs(np.sin(s / radius_m)))
    grade = rng.gauss(0, 0.02) * smoothstep((s - BEND_S) / 60) * smoothstep((end_s - s) / 60)
    bank = side * rng.uniform(0.01, 0.08) * tightness + rng.gauss(0, 0.008)
    lines_d = np.array([[-0.5], [0.5]]) * rng.uniform(3.6, 5.0) + 0 * s
    edges_d = lines_d + np.array([[-rng.uniform(0.4, 2.6)], [rng.uniform(0.4, 2.6)]])
    left_hand_traffic = (side < 0) == rng.chance(0.85)  # most ramps leave on the kerb side
    road = Road(Setting.MOTORWAY, curvature, grade, bank, lines_d, edges_d, (1,), left_hand_traffic)

    lanes, end = rng.randint(2, 3), rng.weighted({"exit": 4, "merge": 4, "neither": 2})
    if end == "neither":
        return Interchange(road, (BEND_S, end_s), radius_m, np.full_like(s, np.inf), 0)
    direction, gore_s = (1, BEND_S - rng.uniform(10, 60)) if end == "exit" else (-1, end_s + rng.uniform(10, 60))
    past_m, turned_rad = direction * (s - gore_s), np.abs(road.heading - road.at(road.heading, gore_s))
    slope = (rng.uniform(0.04, 0.1) + np.tan(np.minimum(turned_rad, 1.2))) * (past_m > 0)
    gap_m = np.cumsum(slope[::direction])[::direction]
    parallel = (0.0, gore_s) if end == "exit" else (gore_s, float(s[-1]))
    width_m = np.minimum(gap_m, 2 * _OUT_OF_SIGHT_M) + lanes * _LANE_M
    edges_d = edges_d.copy()
    edges_d[edge_track(-side)] -= side * width_m * (gap_m < _NOSE_M)
    road = replace(road, edges_d=edges_d, ramp=Ramp(-side, width_m, parallel))
    return Interchange(road, (BEND_S, end_s), radius_m, gap_m, lanes)


def ramp_works(rng: SceneRng, interchange: Interchange, appearance: Appearance) -> Roadworks:
    """Barriers and chevron signs round the bend, and the carriageway with its gore."""
    road, works = interchange.road, Roadworks()
    outside = -int(np.sign(road.curvature.sum()))
    free = interchange.gap_m > (_NOSE_M + 2)
    free_s = road.stations_s[free & (road.stations_s > interchange.bend[0]) & (road.stations_s < interchange.bend[1])]
    span, track = (float(free_s[0]), float(free_s[-1])), edge_track(outside)
    if rng.chance(0.55):
        colour, (low_m, high_m) = rng.grey(0.4, 0.75), rng.choice(((0.0, rng.uniform(0.8, 1.2)), (0.45, 0.77)))
        section = outside * 0.3, low_m, outside * 0.4, high_m
        works.ribbons.append(Ribbon(*span, track, *section, *colour, *scaled(colour, 0.85)))
    if rng.chance(0.4):
        colour = rng.near(rng.choice(((0.92, 0.75, 0.15), (0.92, 0.75, 0.15), (0.8, 0.15, 0.12), (0.9, 0.9, 0.9))))
        for s in np.arange(*span, rng.uniform(12, 30)).tolist():
            d = float(road.at(road.edges_d[track], s)) + outside * 1.2
            works.props.append(Prop(PropKind.BLOCK, s + 0.1, d, 0, 0.07, 0.07, 1.3, 0, 0.4, 0.4, 0.4))
            works.props.append(Prop(PropKind.BLOCK, s, d, 1.3, 0.05, 0.55, 0.7, 0, *colour))
    if interchange.lanes:
        _add_carriageway(rng, interchange, appearance, outside, works)
    return works


def _add_carriageway(
    rng: SceneRng, interchange: Interchange, appearance: Appearance, side: int, works: Roadworks
) -> None:
    road, gap_m, width_m = interchange.road, interchange.gap_m, interchange.lanes * _LANE_M

    def where(least_m: float, most_m: float) -> Span:
        s = road.stations_s[(gap_m >= least_m) & (gap_m <= most_m)]
        return float(s[0] - 1), float(s[-1] + 1)

    track, white = road.ramp_track, rng.grey(0.75, 1.05, 0.015)
    apart, gore, seen = where(_NOSE_M, _OUT_OF_SIGHT_M), where(1e-3, _NOSE_M), where(0, _OUT_OF_SIGHT_M)
    works.bare.append((side, (apart[0] - 8, apart[1] + 8)))
    works.marks.append(band(MarkKind.PATCH, apart, track, -side * width_m / 2, width_m + 3, appearance.road))
    dashes = {"period": rng.uniform(9, 14), "dash": 3.0}
    for line in range(1, interchange.lanes):
        works.marks.append(band(MarkKind.PAINT, seen, track, -side * line * _LANE_M, 0.14, white, **dashes))
    works.marks.append(band(MarkKind.PAINT, apart, track, 0, 0.15, white))
    bold_m = rng.uniform(0.15, 0.35)
    works.marks.append(band(MarkKind.PAINT, where(1e-3, _OUT_OF_SIGHT_M), track, -side * width_m, bold_m, white))
    if rng.chance(0.55):
        line_d, skew = float(road.lines_d[road.outer_line(side), 0]), rng.sign() * rng.uniform(0.6, 1.5)
        for s in np.arange(*gore, rng.uniform(3, 7)).tolist():
            across_m = float(road.at(gap_m, s))
            d = line_d + side * across_m / 2
            works.marks.append(Mark(MarkKind.PAINT, s, s + 0.6, NO_TRACK, d, d, across_m, across_m, *white, skew=skew))


def ramp_episode(rng: SceneRng, rendered_steps: int, *, expert: bool = True) -> Episode:
    rendered = range(_LEAD_IN_STEPS, _LEAD_IN_STEPS + rendered_steps)
    steps, cruise_mps = rendered.stop + LEAD_OUT_STEPS, rng.uniform(17, 29)
    interchange = random_interchange(rng, rng.log_uniform(30, 150), rng.sign(), cruise_mps * steps * STEP_S + 100)
    road, (first_s, last_s) = interchange.road, interchange.bend
    speeds_mps = safe_speeds(road, cruise_mps, rng.uniform(1.4, 3.0))
    shown_s = (
        rng.uniform(first_s, last_s - 20)
        if rng.chance(0.7)
        else rng.choice((first_s, last_s + 40)) - rng.uniform(0, 90)
    )
    before_s = np.cumsum(1 / speeds_mps[int(shown_s) : int(START_S) : -1])
    start_s = shown_s - float(np.searchsorted(before_s, (rendered.start + min(rendered_steps, 160) / 2) * STEP_S))
    lead = random_lead(rng, road, 0, start_s, speeds_mps, steps) if rng.chance(0.25) else None
    if expert:
        end = rendered.start + rng.randint(-15, 28)
        lapse = range(end - rng.randint(12, 60), end) if rng.chance(0.4) else range(0)
        trip = drive(rng, road, 0, start_s, speeds_mps, steps, lead=lead, lapse=lapse)
    else:
        trip = drive_recklessly(rng, road, 0, start_s, speeds_mps, steps, lead, rendered)
    travelled = float(trip.s[rendered.start]), float(trip.s[rendered.stop])
    appearance = random_appearance(rng, float(road.at(road.heading, travelled[0])))
    scene = furnish(rng, road, appearance, travelled, extra=ramp_works(rng, interchange, appearance))
    return rendered_episode(
        rng, scene, random_rig(rng, appearance), trip, [lead] if lead else [], rendered, has_road=True
    )
