"""Traffic lights as they are built: heads of many styles, on masts, span wires and poles."""

from dataclasses import dataclass, field

import numpy as np

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.elements import Prop, PropKind, Rgb, Span
from selfdrive_e2e.roadgen.rng import SceneRng, scaled
from selfdrive_e2e.roadgen.road import Road

LIGHTS = (Light.RED, Light.AMBER, Light.GREEN)
# For each number of lamps, the place from the top of the red, amber and green ones. The others are arrows.
_PLACES = {3: (0, 1, 2), 4: (0, 1, 2), 5: (0, 1, 3)}
_CROSS_TRAFFIC = {Light.RED: Light.GREEN, Light.AMBER: Light.RED, Light.GREEN: Light.RED}
_HOUSING_M = 0.3  # from front to back


def _by_light() -> dict[int, list[Prop]]:
    return {light: [] for light in LIGHTS}


@dataclass
class Heads:
    fixtures: list[Prop] = field(default_factory=list)
    governing: dict[int, list[Prop]] = field(default_factory=_by_light)  # a lamp of each of our heads, by our light
    others: dict[int, list[Prop]] = field(default_factory=_by_light)  # all else that is lit then


def random_heads(
    rng: SceneRng, road: Road, appearance: Appearance, line_s: float, box: Span, corner_m: float, *, far: bool = False
) -> Heads:
    """`box` is the span of the cross street. With `far`, some heads are certain to be on a mast beyond it."""
    builder = _Builder(rng, road, appearance, line_s)
    far_s, near_s = box[1] + corner_m * rng.uniform(0.5, 1.0) + 0.5, line_s + rng.uniform(0.5, 2.5)
    wide, out_m = len(road.directions) > 2, 0.6 + 0.15 * corner_m
    mounting = "mast" if far else rng.weighted({"mast": 6, "wire": 2, "poles": 1 if wide else 3, "near": 0.6})
    if mounting == "mast":
        builder.mast(far_s, out_m)
    elif mounting == "wire":
        builder.wire(far_s, out_m)
    if mounting == "poles" or (mounting != "near" and rng.chance(0.5)):
        for side in rng.choice(((-1, 1), (-1, 1), (-1,), (1,))):
            builder.pole(far_s - 0.5, side, out_m)
    if mounting == "near" or rng.chance(0.3):
        builder.pole(near_s, builder.kerb_side, out_m)
        if rng.chance(0.4):
            builder.mast(near_s + 0.5, out_m)
    for side in (-1, 1):
        if rng.chance(0.35):
            builder.cross_head(rng.choice((far_s + 0.6, near_s + 1)), side, out_m + 0.5)
    return builder.heads


class _Builder:
    """All the heads of a junction share one style."""

    def __init__(self, rng: SceneRng, road: Road, appearance: Appearance, line_s: float) -> None:
        self.heads, self.kerb_side = Heads(), -1 if road.left_hand_traffic else 1
        self._rng, station = rng, min(int(line_s), len(road.curvature) - 1)
        self._edges_d = dict(zip((-1, 1), road.edges_d[:, station].tolist(), strict=True))
        self._lanes_d: list[float] = sorted(road.lanes_d[road.own_lanes, station].tolist(), reverse=self.kerb_side > 0)
        self._lamp_m, self._level = rng.choice((0.2, 0.3, 0.3, rng.uniform(0.2, 0.3))), rng.chance(0.3)
        self._steel, dark = rng.grey(0.12, 0.7), rng.grey(0.03, 0.14)
        yellow = rng.near((0.8, 0.62, 0.1))
        self._housing = rng.weighted({dark: 6, yellow: 3, rng.near((0.1, 0.2, 0.14)): 0.7, rng.grey(0.4, 0.7): 0.5})
        self._plates = rng.choice(((), (), (dark,), (dark,), (yellow,), (dark, yellow), (dark, (0.85, 0.85, 0.85))))
        self._colours: dict[int, Rgb] = {
            Light.RED: (1.0, rng.uniform(0.05, 0.3), rng.uniform(0.05, 0.22)),
            Light.AMBER: (1.0, rng.uniform(0.58, 0.8), rng.uniform(0.03, 0.25)),
            Light.GREEN: (rng.uniform(0.05, 0.35), 1.0, rng.uniform(0.45, 0.95)),
        }
        night = appearance.darkness
        self._brightness = min(rng.uniform(0.6, 1.2) + night, 1.1)
        self._glow = rng.log_uniform(0.15, 1.1) + night * rng.uniform(0.6, 2.6)
        self._white_core = rng.chance(0.75 if night > 0.6 else 0.1)

    def mast(self, s: float, out_m: float) -> None:
        rng = self._rng
        height_m, pole_d = rng.uniform(5.2, 6.6), self._edges_d[self.kerb_side] + self.kerb_side * out_m
        tip_d = self._over_lanes(s, height_m + rng.uniform(-0.4, 0.3)) - self.kerb_side * rng.uniform(0.2, 1.0)
        thick_m, behind_s = rng.uniform(0.1, 0.28), s + _HOUSING_M + 0.2
        self._block(behind_s, pole_d, 0, 1.3 * thick_m, height_m + rng.uniform(0.3, 4), self._steel)
        self._block(behind_s, (pole_d + tip_d) / 2, height_m, abs(pole_d - tip_d), thick_m, self._steel)
        if rng.chance(0.5):  # the street's name
            colour = rng.near(rng.choice(((0.1, 0.42, 0.3), (0.12, 0.28, 0.62), (0.85, 0.85, 0.85))))
            self._block(s + 0.2, pole_d - self.kerb_side * 1.3, height_m - 0.2, rng.uniform(0.8, 2), 0.5, colour)

    def wire(self, s: float, out_m: float) -> None:
        height_m, (left, right) = self._rng.uniform(5.8, 6.8), (self._edges_d[-1] - out_m, self._edges_d[1] + out_m)
        self._over_lanes(s, height_m - 0.7)
        self._block(s + 0.4, (left + right) / 2, height_m, right - left, 0.035, (0.08, 0.08, 0.08))
        for d in (left, right):
            self._block(s + 0.4, d, 0, 0.28, height_m + 1.5, self._steel)

    def pole(self, s: float, side: int, out_m: float) -> None:
        d, height_m = self._edges_d[side] + side * out_m, self._rng.uniform(2.6, 3.9)
        self._block(s + _HOUSING_M + 0.2, d, 0, 0.13, height_m, self._steel)
        self._head(s, d, height_m, level=False)

    def cross_head(self, s: float, side: int, out_m: float) -> None:
        """It faces the cross street, so that only a sliver of its lamp shows."""
        d, height_m, size_m = self._edges_d[side] + side * out_m, self._rng.uniform(2.6, 4.5), self._lamp_m
        self._block(s, d, 0, 0.13, height_m, self._steel)
        self._block(s, d, height_m, _HOUSING_M, 3.6 * size_m, self._housing)
        for ours, shown in _CROSS_TRAFFIC.items():
            base_m = height_m + (0.1 + 1.2 * (2 - LIGHTS.index(shown))) * size_m
            lamp = self._lamp(s, d - side * 0.19, base_m + size_m / 2, shown, 0.07, size_m)
            self.heads.others[ours].append(lamp._replace(glow=0.3 * lamp.glow))

    def _over_lanes(self, s: float, height_m: float) -> float:
        """Returns the d of the head that is furthest from the kerb."""
        rng, places_d = self._rng, self._lanes_d
        if len(places_d) == 1 and rng.chance(0.6):
            places_d = [places_d[0] + self.kerb_side * 1.3, places_d[0] - self.kerb_side * 1.3]
        shift_m = rng.gauss(0, 0.6)
        for d in places_d:
            self._head(s, d + shift_m, height_m, level=self._level)
        last_d = places_d[-1] + shift_m
        if rng.chance(0.22):
            last_d -= self.kerb_side * rng.uniform(2.8, 4)
            self._head(s, last_d, height_m, level=self._level, turn=rng.choice((Light.RED, Light.RED, Light.GREEN)))
        return last_d

    def _head(self, s: float, d: float, middle_m: float, *, level: bool, turn: Light | None = None) -> None:
        """With `turn`, it is a turn lane's head, which shows an arrow of that colour whatever our light is."""
        size_m, count = self._lamp_m, self._rng.weighted({3: 7, 4: 2, 5: 1})
        pitch_m = 1.2 * size_m
        size = np.array([count * pitch_m, pitch_m] if level else [pitch_m, count * pitch_m]) + 0.04
        for layer, colour in enumerate((self._housing, *self._plates)):
            width_m, height_m = (size + (0.0, 0.26, 0.38)[layer]).tolist()
            at_s, depth_m = (s + _HOUSING_M + 0.04 * layer, 0.02) if layer else (s + _HOUSING_M / 2, _HOUSING_M)
            self._block(at_s, d, middle_m - height_m / 2, width_m, height_m, colour, depth_m)
        for light, place in zip(LIGHTS, _PLACES[count], strict=True):
            along_m = (place - (count - 1) / 2) * pitch_m
            lamp_d, lamp_m = (d + self.kerb_side * along_m, middle_m) if level else (d, middle_m - along_m)
            unlit = scaled(self._colours[light], 0.13)
            self._block(s - 0.01, lamp_d, lamp_m - 0.4 * size_m, 0.8 * size_m, 0.8 * size_m, unlit, 0.02)
            if turn is None:
                self._light_up(light, self._lamp(s - 0.08, lamp_d, lamp_m, light, 0.89 * size_m, 0.89 * size_m))
            elif light == turn:
                shaft = self._lamp(s - 0.08, lamp_d, lamp_m, light, 0.85 * size_m, 0.25 * size_m)
                tip = self._lamp(s - 0.1, lamp_d - self.kerb_side * 0.2 * size_m, lamp_m, light, 0.06, 0.7 * size_m)
                for lit in self.heads.others.values():
                    lit += [shaft._replace(glow=0.35 * shaft.glow), tip._replace(glow=0.0)]

    def _light_up(self, light: Light, lamp: Prop) -> None:
        self.heads.governing[light].append(lamp)
        if self._white_core:  # the lamp saturates the sensor, and only its rim and its bloom keep their colour
            red, green, blue = (0.75 + 0.3 * level for level in self._colours[light])
            size_m = 0.7 * lamp.width
            core = lamp._replace(s=lamp.s - 0.03, base=lamp.base + 0.15 * lamp.height, width=size_m, height=size_m)
            self.heads.others[light].append(core._replace(red=red, green=green, blue=blue, glow=0.25 * lamp.glow))

    def _lamp(self, s: float, d: float, middle_m: float, light: Light, width_m: float, height_m: float) -> Prop:
        colour = scaled(self._colours[light], self._brightness)
        return Prop(PropKind.LAMP, s, d, middle_m - height_m / 2, 0.06, width_m, height_m, 0, *colour, 0, self._glow)

    def _block(
        self, s: float, d: float, base_m: float, width_m: float, height_m: float, colour: Rgb, depth_m: float = 0.2
    ) -> None:
        self.heads.fixtures.append(Prop(PropKind.BLOCK, s, d, base_m, depth_m, width_m, height_m, 0, *colour))
