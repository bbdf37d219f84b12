"""Places with no road to follow: fields, yards, and walls seen from a parking space."""

import math

import numpy as np

from selfdrive_e2e.trainer.world.dice import Dice
from selfdrive_e2e.trainer.world.elements import Prop, PropKind, Scenery
from selfdrive_e2e.trainer.world.look import Look
from selfdrive_e2e.trainer.world.road import Road, Setting
from selfdrive_e2e.trainer.world.roadside import random_tree, random_wall_colour
from selfdrive_e2e.trainer.world.scene import Scene
from selfdrive_e2e.trainer.world.traffic import random_vehicle


def roadless_scene(dice: Dice, look: Look, last_s: float) -> Scene:
    """Level ground with obstacles beyond `last_s`, the furthest that the camera will go."""
    stations = int(last_s) + 400
    flat, lines_d = np.zeros(stations), np.zeros((2, stations))
    place = dice.weighted({"wall": 5, "field": 2.5, "yard": 2.5})
    paved_m = 0.0 if place == "field" or dice.chance(0.3) else 150.0
    road = Road(Setting.URBAN, flat, flat, flat, lines_d, lines_d + np.array([[-paved_m], [paved_m]]), (1,))

    props = []
    if place == "wall":
        kind, distance_m = dice.choice((PropKind.BLOCK, PropKind.BUILDING)), dice.log_uniform(2, 14)
        size = 2.0, dice.uniform(10, 50), dice.uniform(2, 12)
        props.append(
            Prop(
                kind, last_s + distance_m + 1, 0, 0, *size, dice.gauss(0, 0.25), *random_wall_colour(dice), dice.style()
            )
        )
    for _ in range(int(dice.log_uniform(1, 90))):
        ahead_m = dice.log_uniform(5, 120)
        s, d, yaw = last_s + ahead_m, ahead_m * dice.uniform(-0.7, 0.7), dice.uniform(0, math.tau)
        if place == "field" or dice.chance(0.25):
            props.append(random_tree(dice, look, s, d, 0, dice.log_uniform(1, 15)))
        elif abs(d) > 3 and dice.chance(0.5):
            props.append(random_vehicle(dice)._replace(s=s + 3, d=d, yaw=yaw))
        else:
            size = (
                dice.log_uniform(0.1, 1 + ahead_m / 3),
                dice.log_uniform(0.1, 1 + ahead_m / 3),
                dice.log_uniform(0.4, 8),
            )
            props.append(
                Prop(
                    dice.choice((PropKind.BLOCK, PropKind.BUILDING)),
                    s,
                    d,
                    0,
                    *size,
                    yaw,
                    *random_wall_colour(dice),
                    dice.style(),
                )
            )
    return Scene(road, look, Scenery(props=props), np.zeros(lines_d.shape, np.bool_))
