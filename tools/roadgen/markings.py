"""The paint on a road: lane lines, arrows, lettering and crossings."""

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.elements import BLACK, NO_TRACK, Mark, MarkKind, Rgb, Span, band
from selfdrive_e2e.roadgen.rng import SceneRng, blended, scaled
from selfdrive_e2e.roadgen.road import FIRST_LINE, Road, Setting
from selfdrive_e2e.roadgen.shadows import cast_shadows
from selfdrive_e2e.roadgen.snow import lay_snow
from selfdrive_e2e.roadgen.wear import surface_wear

_DASHES_M = {(3.0, 12.0): 3.0, (3.7, 14.6): 3.0, (2.1, 7.3): 1.0, (6.0, 18.0): 2.0, (3.0, 6.0): 1.2, (2.0, 9.0): 1.0,
             (4.0, 6.0): 0.7, (6.0, 15.0): 1.0, (1.5, 3.5): 0.7}  # fmt: skip
# Which lines a road has, by its setting and whether it has more than two lanes.
_SCHEMES = {
    (Setting.MOTORWAY, False): {"full": 1},
    (Setting.MOTORWAY, True): {"full": 1},
    (Setting.RURAL, False): {"full": 72, "centre": 12, "none": 16},
    (Setting.RURAL, True): {"full": 95, "centre": 5},
    (Setting.URBAN, False): {"full": 50, "centre": 15, "none": 35},
    (Setting.URBAN, True): {"full": 82, "centre": 12, "none": 6},
}


class Painter:
    """Paints one road in one region's style, and remembers where each lane line can be seen."""

    def __init__(
        self, rng: SceneRng, road: Road, appearance: Appearance, span: Span, *, well_kept: bool = False
    ) -> None:
        self.marks: list[Mark] = []
        self.painted: NDArray[np.bool_] = np.zeros(road.lines_d.shape, np.bool_)
        self._rng, self._road, self._appearance, self._span, self._well_kept = rng, road, appearance, span, well_kept
        self._white = rng.grey(max(0.68, appearance.road[1] + 0.2), 1.08, 0.015)
        self._yellow = rng.near((0.92, 0.75, 0.28), 0.1, 0.05)
        self._uses_yellow = rng.chance(0.5)
        self._width_m = rng.uniform(0.1, 0.17) if rng.chance(0.8) else rng.uniform(0.15, 0.28)
        dash_m, period_m = rng.weighted(_DASHES_M)
        stretch = rng.uniform(0.92, 1.08)
        self._dashes = {"dash": dash_m * stretch, "period": period_m * stretch}
        self._wear = 0.0 if well_kept else rng.sometimes(0.7, 0.03, 0.68)
        self._studs, self._dots, self._outlined = (
            rng.chance(0.3),
            rng.chance(0.04),
            rng.chance(0.25) and appearance.road[1] > 0.5,
        )
        self._bare_span: Span | None = None  # where every line is missing
        if not well_kept and rng.chance(0.1):
            bare_from = rng.uniform(span[0], span[0] + (span[1] - span[0]) / 3)
            self._bare_span = bare_from, bare_from + rng.uniform(15, 70)
        self._scheme = "full"
        if rng.version >= 2 and not well_kept:
            self._scheme = rng.weighted(_SCHEMES[road.setting, len(road.directions) > 2])
            if rng.chance(0.4):
                self._fade(rng.uniform(0.15, 0.5))

        self.marks += surface_wear(rng, road, appearance.road, span, self._dashes)
        self._paint_lines()
        self._paint_symbols()
        if appearance.snow and not well_kept:
            self.marks += lay_snow(rng, road, appearance, span, self.painted)
        if appearance.hard_shadows:
            self.marks += cast_shadows(rng, road, appearance, span)

    def _fade(self, share: float) -> None:
        """Old paint takes on the road's colour. Yellow goes first."""
        self._white = blended(self._white, self._appearance.road, share * (1 - self._wear))
        self._yellow = blended(self._yellow, self._appearance.road, 1.3 * share * (1 - self._wear))

    def _paint_lines(self) -> None:
        rng, road = self._rng, self._road
        patchy = not self._well_kept and road.setting is not Setting.MOTORWAY
        if self._scheme == "none" or (rng.version < 2 and patchy and len(road.directions) <= 2 and rng.chance(0.2)):
            return
        edge_lines = not patchy or rng.chance(0.55 if road.setting is Setting.URBAN else 0.8)
        edge_lines &= self._scheme != "centre"
        median_line = road.outer_line(1 if road.left_hand_traffic else -1)
        for line in range(len(road.lines_d)):
            if not self._well_kept and rng.chance(0.09):  # resurfaced, and not yet repainted
                continue
            neighbours = road.directions[max(line - 1, 0) : line + 1]
            if len(neighbours) == 2 and neighbours[0] != neighbours[1]:
                pattern = rng.weighted({"dashed": 4, "solid": 2, "double": 3, "solid and dashed": 1.2})
                yellow = self._uses_yellow
            elif len(neighbours) == 2 and self._scheme != "centre":
                pattern, yellow = rng.weighted({"dashed": 88, "solid": 9, "double": 3}), False
            elif edge_lines:
                pattern = rng.weighted({"solid": 92, "dashed": 5, "double": 3})
                yellow = rng.chance(
                    0.9 if self._uses_yellow and line == median_line and min(road.directions) > 0 else 0.05
                )
            else:
                continue
            for span in self._unbroken_spans(line):
                self._paint_line(FIRST_LINE + line, span, pattern, self._yellow if yellow else self._white)
                self.painted[line, max(int(span[0]), 0) : max(int(span[1]), 0)] = True
        if road.ramp and edge_lines:
            self._paint_line(road.ramp_track, self._span, "solid", self._white)

    def _unbroken_spans(self, line: int) -> list[Span]:
        rng, ramp, (start, end) = self._rng, self._road.ramp, self._span
        if ramp and line == self._road.outer_line(ramp.side):
            gap = ramp.span
            if rng.chance(0.75):
                self.marks.append(
                    band(
                        MarkKind.PAINT, gap, FIRST_LINE + line, 0, self._width_m * 1.5, self._white, period=4, dash=1.3
                    )
                )
                self.painted[line, max(int(gap[0]), 0) : max(int(gap[1]), 0)] = True
        elif self._bare_span:
            gap = self._bare_span
        elif not self._well_kept and rng.chance(0.1):
            gap_start = rng.uniform(start, start + (end - start) / 3)
            gap = gap_start, gap_start + rng.uniform(8, 70)
        else:
            return [self._span]
        return [(start, min(gap[0], end)), (max(gap[1], start), end)]

    def _paint_line(self, track: int, span: Span, pattern: str, colour: Rgb) -> None:
        rng = self._rng
        width_m = self._width_m * rng.uniform(0.9, 1.2)
        style = {"wear": self._wear * rng.uniform(0.5, 1.3), "wiggle": rng.uniform(0, 0.008)}
        out_of_step = span[0] - rng.uniform(0, self._dashes["period"]), span[1]
        apart_m = width_m * rng.uniform(0.85, 1.3) * rng.sign()
        if rng.version >= 2 and rng.chance(0.12):  # a sealed joint follows the line, and is often plainer than it
            tar, beside_m = scaled(self._appearance.road, rng.uniform(0.5, 0.8)), rng.gauss(0, 0.12)
            self.marks.append(
                band(MarkKind.PATCH, span, track, beside_m, rng.uniform(0.05, 0.16), tar, wear=0.25, wiggle=0.02)
            )
        if pattern == "dashed" and self._outlined:
            self.marks.append(
                band(MarkKind.PATCH, out_of_step, track, 0, width_m * 2.2, BLACK, opacity=0.7, **self._dashes)
            )
        if pattern == "dashed" and self._dots:  # raised dots in place of paint
            for dot in range(4):
                dots = out_of_step[0] + 1.2 * dot, span[1]
                self.marks.append(
                    band(MarkKind.PAINT, dots, track, 0, 0.12, colour, period=self._dashes["period"], dash=0.3)
                )
        elif pattern in ("dashed", "solid and dashed"):
            offset_m = 0 if pattern == "dashed" else apart_m
            self.marks.append(
                band(MarkKind.PAINT, out_of_step, track, offset_m, width_m, colour, **style, **self._dashes)
            )
        for offset_m in {"solid": [0.0], "double": [-apart_m, apart_m], "solid and dashed": [-apart_m]}.get(
            pattern, []
        ):
            self.marks.append(band(MarkKind.PAINT, span, track, offset_m, width_m, colour, **style))
        if self._studs:
            between = out_of_step[0] + 0.6 * self._dashes["period"], span[1]
            offset_m = 0.0 if pattern == "dashed" else apart_m * 1.3
            self.marks.append(
                band(MarkKind.PAINT, between, track, offset_m, 0.12, colour, period=self._dashes["period"], dash=0.2)
            )

    def _paint_symbols(self) -> None:
        """Arrows, lettering, stop lines and crossings: paint that is no lane line."""
        rng, road, white = self._rng, self._road, self._white
        town = road.setting is Setting.URBAN
        for s in rng.scatter(self._span, 130 if town else 600):
            left, right = float(road.at(road.lines_d[0], s)), float(road.at(road.lines_d[-1], s))
            d = float(road.at(rng.choice(list(road.lanes_d)), s))
            symbol = rng.weighted({"arrow": 3, "word": 2, "stop line": 2 * town, "crossing": 2 * town})
            if symbol == "arrow":
                self.marks.append(band(MarkKind.PAINT, (s, s + 3), NO_TRACK, d, 0.17, white, wear=self._wear))
                self.marks.append(
                    Mark(MarkKind.PAINT, s + 3, s + 5, NO_TRACK, d, d + rng.choice((-0.6, 0, 0.6)), 0.8, 0.02, *white)
                )
            elif symbol == "word":
                for stroke in np.linspace(-0.9, 0.9, 7):
                    span, lean = (s + rng.sometimes(0.4, 0, 1.5), s + 2.5), rng.sometimes(0.5, -0.25, 0.25)
                    self.marks.append(
                        Mark(MarkKind.PAINT, *span, NO_TRACK, d + stroke, d + stroke + lean, 0.13, 0.13, *white)
                    )
            elif symbol == "stop line":
                self.marks.append(
                    band(
                        MarkKind.PAINT,
                        (s, s + 0.45),
                        NO_TRACK,
                        (left + right) / 2,
                        right - left,
                        white,
                        wear=self._wear,
                    )
                )
            else:
                for stripe in np.arange(left + 0.4, right, 1.0):
                    self.marks.append(
                        band(MarkKind.PAINT, (s, s + 3.5), NO_TRACK, float(stripe), 0.5, white, wear=self._wear)
                    )
