"""Snow and slush on the road."""

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.roadgen.elements import Mark, MarkKind, Rgb, Span, band
from selfdrive_e2e.roadgen.look import Appearance, Snow
from selfdrive_e2e.roadgen.rng import SceneRng, blended
from selfdrive_e2e.roadgen.road import FIRST_LINE, LEFT_EDGE, RIGHT_EDGE, Road

_HALF_TRACK_M = 0.8  # from a lane's middle to a tyre


def lay_snow(rng: SceneRng, road: Road, appearance: Appearance, span: Span, painted: NDArray[np.bool_]) -> list[Mark]:
    """Marks that go over the paint. Wherever they hide a lane line, `painted` is cleared."""
    marks: list[Mark] = []
    white, asphalt, dirt = appearance.verge, appearance.road, rng.uniform(0, 0.7)
    slush = blended(white, (1.05 * asphalt[0], 0.97 * asphalt[1], 0.85 * asphalt[2]), dirt)
    lumps = -rng.uniform(0.8, 2.5)

    def strip(where: Span, track: int, d: float, width_m: float, colour: Rgb, opacity: float = 1.0) -> None:
        style = {"softness": 0.45, "wiggle": 0.06, "wear": lumps, "opacity": opacity}
        marks.append(band(MarkKind.PATCH, where, track, d, width_m, rng.near(colour, 0.05, 0.005), **style))

    def hide(line: int, where: Span) -> None:
        painted[line, max(int(where[0]), 0) : max(int(where[1]), 0)] = False

    lane_widths_m = np.diff(road.lines_d[:, min(max(int(span[0]), 0), road.lines_d.shape[1] - 1)]).tolist()
    packed = appearance.snow is Snow.PACKED
    if packed:
        for lane, width_m in enumerate(lane_widths_m):
            widest_m = float((road.lines_d[lane + 1] - road.lines_d[lane]).max())
            marks.append(
                band(MarkKind.PATCH, span, FIRST_LINE + lane, width_m / 2, 2 * widest_m - width_m + 1.2, slush)
            )
        painted[:] = False
    for side, edge in ((-1, LEFT_EDGE), (1, RIGHT_EDGE)):
        line = road.outer_line(side)
        shoulder_m = float(np.abs(road.edges_d[edge] - road.lines_d[line]).min())
        if packed or (appearance.snow is Snow.TRACKS and rng.chance(0.65)):
            strip(span, edge, side * (0.2 - shoulder_m) / 2, shoulder_m + 1.6, slush)
            strip(span, FIRST_LINE + line, 0.0, 1.3, slush)
            hide(line, span)
        elif shoulder_m > 0.8:
            width_m = rng.uniform(0, shoulder_m - 0.8)
            strip(span, edge, side * (0.5 - width_m) / 2, width_m + 0.5, blended(white, slush, 0.5))
    if appearance.snow is Snow.VERGES:
        return marks
    covered = rng.uniform(0.3, 1)
    for line in range(1, 1 if packed else len(lane_widths_m)):
        for where in rng.stretches(span, 25, 200):
            if rng.chance(covered):
                strip(where, FIRST_LINE + line, 0.0, rng.uniform(1.2, 1.7), slush)
                hide(line, where)
    rut, crown = blended(slush, asphalt, rng.uniform(0.25, 0.9)), rng.sometimes(0.8, 0.3, 0.9)
    for lane, width_m in enumerate(lane_widths_m):
        middle_m = width_m / 2 + rng.gauss(0, 0.12)
        if packed:
            for tyre_m in (-_HALF_TRACK_M, _HALF_TRACK_M):
                strip(span, FIRST_LINE + lane, middle_m + tyre_m, rng.uniform(0.3, 0.7), rut)
        elif crown:
            strip(span, FIRST_LINE + lane, middle_m, crown, slush, rng.uniform(0.6, 1))
    return marks
