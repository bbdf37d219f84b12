"""Offset against time for a whole suite, as one SVG picture."""

import math
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from selfdrive_e2e.eval.closed_loop import Outcome
from selfdrive_e2e.eval.course import HALF_TRACK_M
from selfdrive_e2e.files import replacing
from selfdrive_e2e.roadgen.traffic import STEP_S

_LEFT, _TOP, _WIDTH, _HEIGHT = 70, 45, 800, 400
_PASSED, _FAILED, _LIMIT = "#0072b2", "#d55e00", "#444444"  # told apart with any colour vision


def write_plot(path: Path, title: str, outcomes: Sequence[Outcome]) -> None:
    """In a browser, pointing at a curve names its scenario."""
    seconds = max(outcome.scenario.steps for outcome in outcomes) * STEP_S
    widths_m = np.concatenate([outcome.lane_widths_m for outcome in outcomes])
    sides = {0} | {outcome.scenario.change_side for outcome in outcomes}
    tick_m = 1.0 if len(sides) > 1 else 0.5
    reach_m = math.ceil(widths_m.max() * (1.5 if len(sides) > 1 else 0.4) / tick_m) * tick_m

    def x(time_s: float) -> float:
        return _LEFT + _WIDTH * time_s / seconds

    def y(offset_m: float) -> float:
        return _TOP + _HEIGHT * (1 - offset_m / reach_m) / 2

    def line(points: Sequence[tuple[float, float]], colour: str, style: str = "", name: str = "") -> str:
        joined = " ".join(f"{x(time_s):.1f},{y(offset_m):.1f}" for time_s, offset_m in points)
        label = f"<title>{escape(name)}</title>" if name else ""
        return f'<polyline points="{joined}" fill="none" stroke="{colour}" {style}>{label}</polyline>'

    def text(at_x: float, at_y: float, words: str, anchor: str = "middle", style: str = "") -> str:
        return f'<text x="{at_x:.1f}" y="{at_y:.1f}" text-anchor="{anchor}" {style}>{escape(words)}</text>'

    parts = ['<rect width="900" height="500" fill="white"/>']
    for time_s in range(0, round(seconds) + 1, 2):
        parts += [line([(time_s, -reach_m), (time_s, reach_m)], "#e4e4e4"), text(x(time_s), 463, str(time_s))]
    for tick in np.arange(-reach_m, reach_m + tick_m / 2, tick_m).tolist():
        parts += [line([(0, tick), (seconds, tick)], "#e4e4e4"), text(_LEFT - 8, y(tick) + 4, f"{tick:g}", "end")]
    for width_m in sorted({round(float(widths_m.min()), 2), round(float(widths_m.max()), 2)}):
        for lane, sign in ((min(sides), -1), (0, -1), (0, 1), (max(sides), 1)):
            limit_m = lane * width_m + sign * (width_m / 2 - HALF_TRACK_M)
            parts.append(line([(0, limit_m), (seconds, limit_m)], _LIMIT, 'stroke-dasharray="6 4"'))
    for outcome in sorted(outcomes, key=lambda outcome: not outcome.passed):  # failures on top
        shown = np.clip(outcome.offsets_m, -reach_m, reach_m)
        shown = shown[: min(np.flatnonzero(np.abs(shown) == reach_m).tolist(), default=len(shown)) + 1]
        points = [((step + 1) * STEP_S, offset_m) for step, offset_m in enumerate(shown.tolist())]
        parts.append(
            line(points, _PASSED if outcome.passed else _FAILED, 'stroke-opacity="0.6"', outcome.scenario.name)
        )

    passed = sum(outcome.passed for outcome in outcomes)
    lanes = ", narrowest and widest lane" if np.ptp(widths_m) > 0.01 else ""
    parts += [
        text(_LEFT, 28, title, "start", 'font-size="16"'),
        text(780, 28, f"{passed} passed", "end", f'fill="{_PASSED}"'),
        text(_LEFT + _WIDTH, 28, f"{len(outcomes) - passed} failed", "end", f'fill="{_FAILED}"'),
        text(x(seconds / 2), 487, f"time (s). Dashed: a wheel on the line{lanes}"),
        text(-y(0), 22, "offset to the right of the lane's centre (m)", style='transform="rotate(-90)"'),
    ]
    opening = (
        '<svg xmlns="http://www.w3.org/2000/svg" width="900" height="500" font-family="sans-serif" font-size="13">'
    )
    with replacing(path) as partial:
        partial.write_text("\n".join([opening, *parts, "</svg>\n"]), encoding="utf-8")
