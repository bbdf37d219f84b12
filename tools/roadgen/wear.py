"""The repairs, seams and stains on a road. Many look like lines, and must not be taken for them."""

import numpy as np

from selfdrive_e2e.roadgen.elements import BLACK, NO_TRACK, Mark, MarkKind, Rgb, Span, band
from selfdrive_e2e.roadgen.rng import SceneRng, scaled
from selfdrive_e2e.roadgen.road import FIRST_LINE, Road


def surface_wear(rng: SceneRng, road: Road, asphalt: Rgb, span: Span, dashes: dict[str, float]) -> list[Mark]:
    """`dashes` is the pattern of the road's broken lines, which the ghosts of old ones share."""
    marks: list[Mark] = []
    lane_width_m = float(road.lines_d[1, 0] - road.lines_d[0, 0])
    half_width_m = float(np.abs(road.lines_d[:, 0]).max())

    def patch(where: Span, track: int, d: float, width_m: float, gain: float, **style: float) -> None:
        marks.append(band(MarkKind.PATCH, where, track, d, width_m, rng.near(scaled(asphalt, gain), 0, 0.015), **style))

    for side in (-1, 1):
        outer = road.outer_line(side)
        shoulder_m = abs(float(road.edges_d[(side + 1) // 2, 0] - road.lines_d[outer, 0])) - 0.2
        if 0 < shoulder_m < 3.5 and rng.chance(0.45):
            patch(
                span,
                FIRST_LINE + outer,
                side * (0.2 + shoulder_m / 2),
                shoulder_m,
                rng.log_uniform(0.7, 1.4),
                softness=rng.uniform(0, 0.3),
            )
        if shoulder_m > 0.7 and rng.chance(0.15):  # a rumble strip
            patch(span, FIRST_LINE + outer, side * 0.55, 0.35, 0.65, period=0.35, dash=0.17)
    tyre_gain, oil_gain = 1 + rng.sometimes(0.65, -0.2, 0.16), 1 - rng.sometimes(0.45, 0.03, 0.22)
    for lane in range(len(road.directions)):
        track = FIRST_LINE + lane
        if rng.chance(0.15):  # resurfaced on its own
            patch(
                rng.choice(list(rng.stretches(span, 60, 400))),
                track,
                lane_width_m / 2 + rng.gauss(0, 0.2),
                lane_width_m,
                rng.log_uniform(0.65, 1.45),
            )
        for offset_m, gain in ((-0.85, tyre_gain), (0.85, tyre_gain), (0.0, oil_gain)):
            if gain != 1:
                patch(span, track, lane_width_m / 2 + offset_m, 0.6, gain, softness=0.5, opacity=0.8)
        if rng.chance(0.3):  # the joint between two passes of the paver
            patch(
                span,
                track,
                rng.gauss(0, 0.3),
                rng.uniform(0.02, 0.1),
                rng.uniform(0.45, 1.3),
                wear=0.3,
                wiggle=0.01,
            )
    if rng.chance(0.5 if asphalt[1] > 0.52 else 0.08):  # slab joints
        patch(span, NO_TRACK, 0, 2 * half_width_m, 0.6, period=rng.uniform(4, 12), dash=0.07)
    if rng.chance(0.1):  # ghosts of an old layout, which run parallel to the new lines or drift across them
        shift_m, drift_m = rng.sign() * rng.uniform(0.5, 1.6), rng.sometimes(0.5, -8, 8)
        colour = scaled(asphalt, rng.choice((0.65, 0.8, 1.2)))
        for line in range(len(road.lines_d)):
            marks.append(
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
                    **dashes,
                )
            )
    for s in rng.scatter(span, rng.log_uniform(12, 400)):
        size = rng.log_uniform(0.5, 25), rng.uniform(0.4, 3.5)
        patch(
            (s, s + size[0]),
            NO_TRACK,
            rng.uniform(-1, 1) * (half_width_m - 1),
            size[1],
            rng.log_uniform(0.6, 1.35),
            softness=rng.sometimes(0.4, 0, 0.7),
        )
    for s in rng.scatter(span, rng.log_uniform(8, 500)):  # across the road
        patch(
            (s, s + rng.uniform(0.04, 0.15)),
            NO_TRACK,
            0,
            2 * half_width_m,
            rng.uniform(0.4, 1.4),
            skew=rng.gauss(0, 0.1),
            wear=0.3,
        )
    for s in rng.scatter(span, 250):
        patch(
            (s, s + rng.uniform(5, 90)),
            NO_TRACK,
            0,
            2 * half_width_m + 0.3,
            rng.log_uniform(0.65, 1.5),
            opacity=0.85,
        )
    tar = scaled(asphalt, rng.uniform(0.3, 0.65) if rng.chance(0.8) else 1.35)  # it shines against the light
    for s in rng.scatter(span, rng.log_uniform(5, 600)):
        d, length_m, width_m = rng.uniform(-1, 1) * half_width_m, rng.log_uniform(4, 70), rng.uniform(0.03, 0.12)
        wiggle = rng.log_uniform(0.01, 0.16)
        marks.append(
            Mark(
                MarkKind.PATCH,
                s,
                s + length_m,
                NO_TRACK,
                d,
                d + rng.gauss(0, 0.4),
                width_m,
                width_m,
                *tar,
                wiggle=wiggle,
            )
        )
    for s in rng.scatter(span, 500):  # skid marks
        d, swerve_m, length_m = rng.uniform(-1, 1) * half_width_m, rng.gauss(0, 1), rng.uniform(8, 30)
        for wheel in (d, d + 1.55):
            marks.append(
                Mark(
                    MarkKind.PATCH,
                    s,
                    s + length_m,
                    NO_TRACK,
                    wheel,
                    wheel + swerve_m,
                    0.2,
                    0.2,
                    *BLACK,
                    opacity=0.35,
                    wear=0.3,
                )
            )
    return marks
