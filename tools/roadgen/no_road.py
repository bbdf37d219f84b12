"""Places with no road to follow: fields, yards, and walls seen from a parking space."""

import math

import numpy as np

from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.clutter import Clutter
from selfdrive_e2e.roadgen.elements import Prop, PropKind, Scenery
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Road, Setting
from selfdrive_e2e.roadgen.roadside import random_tree, random_wall_colour
from selfdrive_e2e.roadgen.scene import Scene
from selfdrive_e2e.roadgen.traffic import random_vehicle


def roadless_scene(rng: SceneRng, appearance: Appearance, last_s: float) -> Scene:
    """Level ground with obstacles beyond `last_s`, the furthest that the camera will go."""
    stations = int(last_s) + 400
    flat, lines_d = np.zeros(stations), np.zeros((2, stations))
    place = rng.weighted({"wall": 5, "field": 2.5, "yard": 2.5})
    paved_m = 0.0 if place == "field" or rng.chance(0.3) else 150.0
    road = Road(Setting.URBAN, flat, flat, flat, lines_d, lines_d + np.array([[-paved_m], [paved_m]]), (1,))

    props = []
    if place == "wall":
        kind, distance_m = rng.choice((PropKind.BLOCK, PropKind.BUILDING)), rng.log_uniform(2, 14)
        size = 2.0, rng.uniform(10, 50), rng.uniform(2, 12)
        props.append(
            Prop(kind, last_s + distance_m + 1, 0, 0, *size, rng.gauss(0, 0.25), *random_wall_colour(rng), rng.style())
        )
    for _ in range(int(rng.log_uniform(1, 90))):
        ahead_m = rng.log_uniform(5, 120)
        s, d, yaw = last_s + ahead_m, ahead_m * rng.uniform(-0.7, 0.7), rng.uniform(0, math.tau)
        if place == "field" or rng.chance(0.25):
            props.append(random_tree(rng, appearance, s, d, 0, rng.log_uniform(1, 15)))
        elif abs(d) > 3 and rng.chance(0.5):
            props.append(random_vehicle(rng)._replace(s=s + 3, d=d, yaw=yaw))
        else:
            size = (
                rng.log_uniform(0.1, 1 + ahead_m / 3),
                rng.log_uniform(0.1, 1 + ahead_m / 3),
                rng.log_uniform(0.4, 8),
            )
            props.append(
                Prop(
                    rng.choice((PropKind.BLOCK, PropKind.BUILDING)),
                    s,
                    d,
                    0,
                    *size,
                    yaw,
                    *random_wall_colour(rng),
                    rng.style(),
                )
            )
    scenery = Scenery(props=props)
    if rng.version >= 2 and appearance.night:  # or lights alone would tell of a road
        clutter = Clutter(rng, appearance, scenery, lambda _, out_m: rng.sign() * (out_m - 5))
        clutter.yard_lights((last_s + 15, last_s + 200), rng.log_uniform(5, 100))
    return Scene(road, appearance, scenery, np.zeros(lines_d.shape, np.bool_))
