"""What lies on the road: paint, and the repairs, seams and stains that look like it."""

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.trainer.world.dice import Dice, scaled
from selfdrive_e2e.trainer.world.elements import NO_TRACK, Mark, MarkKind, Rgb, band
from selfdrive_e2e.trainer.world.look import Look
from selfdrive_e2e.trainer.world.road import FIRST_LINE, Road, Setting

Span = tuple[float, float]

_BLACK: Rgb = (0.04, 0.04, 0.04)
_DASHES_M = {(3.0, 12.0): 3.0, (3.7, 14.6): 3.0, (2.1, 7.3): 1.0, (6.0, 18.0): 2.0, (3.0, 6.0): 1.2, (2.0, 9.0): 1.0,
             (4.0, 6.0): 0.7, (6.0, 15.0): 1.0, (1.5, 3.5): 0.7}  # fmt: skip


class Painter:
    """Paints one road in one region's style, and remembers where each lane line can be seen."""

    def __init__(self, dice: Dice, road: Road, look: Look, span: Span, *, well_kept: bool = False) -> None:
        self.marks: list[Mark] = []
        self.painted: NDArray[np.bool_] = np.zeros(road.lines_d.shape, np.bool_)
        self._dice, self._road, self._look, self._span, self._well_kept = dice, road, look, span, well_kept
        self._white = dice.grey(max(0.68, look.road[1] + 0.2), 1.08, 0.015)
        self._yellow = dice.near((0.92, 0.75, 0.28), 0.1, 0.05)
        self._uses_yellow = dice.chance(0.5)
        self._width_m = dice.uniform(0.1, 0.17) if dice.chance(0.8) else dice.uniform(0.15, 0.28)
        dash_m, period_m = dice.weighted(_DASHES_M)
        stretch = dice.uniform(0.92, 1.08)
        self._dashes = {"dash": dash_m * stretch, "period": period_m * stretch}
        self._wear = 0.0 if well_kept else dice.sometimes(0.55, 0.03, 0.5)
        self._studs, self._dots, self._outlined = (
            dice.chance(0.3),
            dice.chance(0.04),
            dice.chance(0.25) and look.road[1] > 0.5,
        )

        self._age_surface()
        self._paint_lines()
        self._paint_symbols()

    def _paint_lines(self) -> None:
        dice, road = self._dice, self._road
        patchy = not self._well_kept and road.setting is not Setting.MOTORWAY
        if patchy and len(road.directions) <= 2 and dice.chance(0.2):
            return
        edge_lines = not patchy or dice.chance(0.55 if road.setting is Setting.URBAN else 0.8)
        median_line = road.outer_line(1 if road.left_hand_traffic else -1)
        for line in range(len(road.lines_d)):
            neighbours = road.directions[max(line - 1, 0) : line + 1]
            if len(neighbours) == 2 and neighbours[0] != neighbours[1]:
                pattern = dice.weighted({"dashed": 4, "solid": 2, "double": 3, "solid and dashed": 1.2})
                yellow = self._uses_yellow
            elif len(neighbours) == 2:
                pattern, yellow = dice.weighted({"dashed": 88, "solid": 9, "double": 3}), False
            elif edge_lines:
                pattern = dice.weighted({"solid": 92, "dashed": 5, "double": 3})
                yellow = dice.chance(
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
        dice, ramp, (start, end) = self._dice, self._road.ramp, self._span
        if ramp and line == self._road.outer_line(ramp.side):
            gap = ramp.span
            if dice.chance(0.75):
                self.marks.append(
                    band(
                        MarkKind.PAINT, gap, FIRST_LINE + line, 0, self._width_m * 1.5, self._white, period=4, dash=1.3
                    )
                )
                self.painted[line, max(int(gap[0]), 0) : max(int(gap[1]), 0)] = True
        elif not self._well_kept and dice.chance(0.1):
            gap_start = dice.uniform(start, start + (end - start) / 3)
            gap = gap_start, gap_start + dice.uniform(8, 70)
        else:
            return [self._span]
        return [(start, min(gap[0], end)), (max(gap[1], start), end)]

    def _paint_line(self, track: int, span: Span, pattern: str, colour: Rgb) -> None:
        dice = self._dice
        width_m = self._width_m * dice.uniform(0.9, 1.2)
        style = {"wear": self._wear * dice.uniform(0.5, 1.3), "wiggle": dice.uniform(0, 0.008)}
        out_of_step = span[0] - dice.uniform(0, self._dashes["period"]), span[1]
        apart_m = width_m * dice.uniform(0.85, 1.3) * dice.sign()
        if pattern == "dashed" and self._outlined:
            self.marks.append(
                band(MarkKind.PATCH, out_of_step, track, 0, width_m * 2.2, _BLACK, opacity=0.7, **self._dashes)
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
        dice, road, white = self._dice, self._road, self._white
        town = road.setting is Setting.URBAN
        for s in dice.scatter(self._span, 130 if town else 600):
            left, right = float(road.at(road.lines_d[0], s)), float(road.at(road.lines_d[-1], s))
            d = float(road.at(dice.choice(list(road.lanes_d)), s))
            symbol = dice.weighted({"arrow": 3, "word": 2, "stop line": 2 * town, "crossing": 2 * town})
            if symbol == "arrow":
                self.marks.append(band(MarkKind.PAINT, (s, s + 3), NO_TRACK, d, 0.17, white, wear=self._wear))
                self.marks.append(
                    Mark(MarkKind.PAINT, s + 3, s + 5, NO_TRACK, d, d + dice.choice((-0.6, 0, 0.6)), 0.8, 0.02, *white)
                )
            elif symbol == "word":
                for stroke in np.linspace(-0.9, 0.9, 7):
                    span, lean = (s + dice.sometimes(0.4, 0, 1.5), s + 2.5), dice.sometimes(0.5, -0.25, 0.25)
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

    def _age_surface(self) -> None:
        dice, road, span, asphalt = self._dice, self._road, self._span, self._look.road
        lane_width_m = float(road.lines_d[1, 0] - road.lines_d[0, 0])
        half_width_m = float(np.abs(road.lines_d[:, 0]).max())

        def patch(where: Span, track: int, d: float, width_m: float, gain: float, **style: float) -> None:
            self.marks.append(
                band(MarkKind.PATCH, where, track, d, width_m, dice.near(scaled(asphalt, gain), 0, 0.015), **style)
            )

        for side in (-1, 1):
            outer = road.outer_line(side)
            shoulder_m = abs(float(road.edges_d[(side + 1) // 2, 0] - road.lines_d[outer, 0])) - 0.2
            if 0 < shoulder_m < 3.5 and dice.chance(0.45):
                patch(
                    span,
                    FIRST_LINE + outer,
                    side * (0.2 + shoulder_m / 2),
                    shoulder_m,
                    dice.log_uniform(0.7, 1.4),
                    softness=dice.uniform(0, 0.3),
                )
            if shoulder_m > 0.7 and dice.chance(0.15):  # a rumble strip
                patch(span, FIRST_LINE + outer, side * 0.55, 0.35, 0.65, period=0.35, dash=0.17)
        tyre_gain, oil_gain = 1 + dice.sometimes(0.65, -0.2, 0.16), 1 - dice.sometimes(0.45, 0.03, 0.22)
        for lane in range(len(road.directions)):
            track = FIRST_LINE + lane
            if dice.chance(0.15):  # resurfaced on its own
                patch(
                    dice.choice(list(dice.stretches(span, 60, 400))),
                    track,
                    lane_width_m / 2 + dice.gauss(0, 0.2),
                    lane_width_m,
                    dice.log_uniform(0.65, 1.45),
                )
            for offset_m, gain in ((-0.85, tyre_gain), (0.85, tyre_gain), (0.0, oil_gain)):
                if gain != 1:
                    patch(span, track, lane_width_m / 2 + offset_m, 0.6, gain, softness=0.5, opacity=0.8)
            if dice.chance(0.3):  # the joint between two passes of the paver
                patch(
                    span,
                    track,
                    dice.gauss(0, 0.3),
                    dice.uniform(0.02, 0.1),
                    dice.uniform(0.45, 1.3),
                    wear=0.3,
                    wiggle=0.01,
                )
        if dice.chance(0.5 if asphalt[1] > 0.52 else 0.08):  # slab joints
            patch(span, NO_TRACK, 0, 2 * half_width_m, 0.6, period=dice.uniform(4, 12), dash=0.07)
        if dice.chance(0.1):  # ghosts of an old layout, which run parallel to the new lines or drift across them
            shift_m, drift_m = dice.sign() * dice.uniform(0.5, 1.6), dice.sometimes(0.5, -8, 8)
            colour = scaled(asphalt, dice.choice((0.65, 0.8, 1.2)))
            for line in range(len(road.lines_d)):
                self.marks.append(
                    Mark(
                        MarkKind.PATCH,
                        *span,
                        FIRST_LINE + line,
                        shift_m,
                        shift_m + drift_m,
                        0.17,
                        0.17,
                        *colour,
                        wear=0.3,
                        **self._dashes,
                    )
                )
        for s in dice.scatter(span, dice.log_uniform(12, 400)):
            size = dice.log_uniform(0.5, 25), dice.uniform(0.4, 3.5)
            patch(
                (s, s + size[0]),
                NO_TRACK,
                dice.uniform(-1, 1) * (half_width_m - 1),
                size[1],
                dice.log_uniform(0.6, 1.35),
                softness=dice.sometimes(0.4, 0, 0.7),
            )
        for s in dice.scatter(span, dice.log_uniform(8, 500)):  # across the road
            patch(
                (s, s + dice.uniform(0.04, 0.15)),
                NO_TRACK,
                0,
                2 * half_width_m,
                dice.uniform(0.4, 1.4),
                skew=dice.gauss(0, 0.1),
                wear=0.3,
            )
        for s in dice.scatter(span, 250):
            patch(
                (s, s + dice.uniform(5, 90)),
                NO_TRACK,
                0,
                2 * half_width_m + 0.3,
                dice.log_uniform(0.65, 1.5),
                opacity=0.85,
            )
        tar = scaled(asphalt, dice.uniform(0.3, 0.65) if dice.chance(0.8) else 1.35)  # it shines against the light
        for s in dice.scatter(span, dice.log_uniform(5, 600)):
            d, length_m, width_m = dice.uniform(-1, 1) * half_width_m, dice.log_uniform(4, 70), dice.uniform(0.03, 0.12)
            wiggle = dice.log_uniform(0.01, 0.16)
            self.marks.append(
                Mark(
                    MarkKind.PATCH,
                    s,
                    s + length_m,
                    NO_TRACK,
                    d,
                    d + dice.gauss(0, 0.4),
                    width_m,
                    width_m,
                    *tar,
                    wiggle=wiggle,
                )
            )
        for s in dice.scatter(span, 500):  # skid marks
            d, swerve_m, length_m = dice.uniform(-1, 1) * half_width_m, dice.gauss(0, 1), dice.uniform(8, 30)
            for wheel in (d, d + 1.55):
                self.marks.append(
                    Mark(
                        MarkKind.PATCH,
                        s,
                        s + length_m,
                        NO_TRACK,
                        wheel,
                        wheel + swerve_m,
                        0.2,
                        0.2,
                        *_BLACK,
                        opacity=0.35,
                        wear=0.3,
                    )
                )
