"""The paint at a junction, and side streets that are only ever passed, which are drawn on the road's own ground."""

import math

import numpy as np

from selfdrive_e2e.roadgen.elements import NO_TRACK, Mark, MarkKind, Prop, PropKind, Span, band
from selfdrive_e2e.roadgen.openings import Mouth, Roadworks, edge_track
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Road, Setting
from selfdrive_e2e.roadgen.traffic import random_vehicle


class JunctionPaint:
    """One style of stop lines and crossings, for every arm of a junction."""

    def __init__(self, rng: SceneRng, *, signalled: bool) -> None:
        self._white, self._wear = rng.grey(0.7, 1.05, 0.015), rng.sometimes(0.7, 0.05, 0.65)
        self._line_m = rng.sometimes(0.88 if signalled else 0.5, 0.25, 0.65)
        self._crossing = rng.weighted({"none": 3 if signalled else 8, "zebra": 3, "lines": 3})
        self._stripe_m, self._crossing_m = rng.uniform(0.35, 0.65), rng.uniform(2.0, 3.5)

    def arm(self, road: Road, line_s: float, direction: int) -> list[Mark]:
        """For traffic that reaches the junction at `line_s`, going in `direction`."""

        def paint(near_m: float, far_m: float, left_d: float, right_d: float) -> Mark:
            start, end = sorted((line_s + direction * near_m, line_s + direction * far_m))
            middle_d, width_m = (left_d + right_d) / 2, right_d - left_d
            return band(MarkKind.PAINT, (start, end), NO_TRACK, middle_d, width_m, self._white, wear=self._wear)

        station, marks = min(int(line_s), len(road.curvature) - 1), []
        lanes = [lane for lane, way in enumerate(road.directions) if way == direction]
        if lanes and self._line_m:
            marks.append(paint(0, self._line_m, *road.lines_d[[lanes[0], lanes[-1] + 1], station]))
        (left, right), far_m = road.edges_d[:, station], 1.3 + self._crossing_m
        if self._crossing == "zebra":
            stripes_d = np.arange(left + 0.3, right - self._stripe_m, 2 * self._stripe_m).tolist()
            marks += [paint(1.3, far_m, d, d + self._stripe_m) for d in stripes_d]
        elif self._crossing == "lines":
            marks += [paint(at_m, at_m + 0.2, left, right) for at_m in (1.3, far_m)]
        return marks


def add_side_street(rng: SceneRng, road: Road, mouth: Mouth, works: Roadworks) -> None:
    """With its kerbs, its centre line and perhaps a car that waits to come out."""
    works.mouths.append(mouth)
    (start, end), side = mouth.span, mouth.side
    middle_s, length_m = (start + end) / 2, 50.0
    first_d = float(road.at(road.edges_d[edge_track(side)], middle_s)) + side * mouth.corner_m
    middle_d = first_d + side * length_m / 2
    if rng.chance(0.8 if road.setting is Setting.URBAN else 0.2):
        concrete, width_m = rng.near((0.6, 0.59, 0.56), 0.2, 0.02), rng.choice((0.25, rng.uniform(1, 2.5)))
        for s in (start - width_m / 2, end + width_m / 2):
            works.props.append(Prop(PropKind.BLOCK, s, middle_d, -0.3, width_m, length_m, 0.43, 0, *concrete))
    if rng.chance(0.6):
        colour = rng.grey(0.7, 1.0) if rng.chance(0.6) else rng.near((0.9, 0.75, 0.3))
        works.marks.append(band(MarkKind.PAINT, (middle_s, middle_s + 0.15), NO_TRACK, middle_d, length_m, colour))
    if end - start > 5.5 and rng.chance(0.4):
        car, toward = random_vehicle(rng), side * (-1 if road.left_hand_traffic else 1)
        d = first_d + side * (car.length / 2 + rng.uniform(-0.6, 0.3) * mouth.corner_m)
        works.props.append(car._replace(s=middle_s + toward * (end - start) / 4, d=d, yaw=-side * math.pi / 2))


def add_passed_streets(rng: SceneRng, road: Road, span: Span, works: Roadworks) -> None:
    """Now and then a side street or a crossroads, where our road has the right of way."""
    if road.setting is Setting.MOTORWAY or road.ramp or not rng.chance(0.5 if road.setting is Setting.URBAN else 0.15):
        return
    s = span[0] + rng.uniform(10, 130)
    while s < span[1] - 40:
        street, corner_m = (s, s + rng.uniform(5.5, 14)), rng.uniform(2, 8)
        sides = rng.choice(((-1,), (1,), (-1, 1)))
        clear = all(abs(s - mouth.span[0]) > 70 for mouth in works.mouths)
        if clear and np.abs(road.curvature[max(int(s) - 20, 0) : int(s) + 35]).max() < 1 / 80:
            for side in sides:
                add_side_street(rng, road, Mouth(side, street, corner_m), works)
            if len(sides) == 2 and rng.chance(0.7):
                works.unpainted.append((street[0] - corner_m, street[1] + corner_m))
        s += rng.uniform(80, 300)
