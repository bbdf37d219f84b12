"""The benchmark's SVG pictures: the closed loop's offsets, and one recording against time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.eval.real.closed_loop import KINDS, MAX_OFFSET_M, Run
from selfdrive_e2e.eval.real.figures import LOGGED, POLICY, STRAIGHT
from selfdrive_e2e.eval.real.open_loop import Trace
from selfdrive_e2e.eval.real.rows import fitted_wheel_rad, speed_change_mps
from selfdrive_e2e.eval.real.stretches import MAX_STEPS
from selfdrive_e2e.eval.real.truth import runs as finite_runs
from selfdrive_e2e.replay.terminal import printable
from selfdrive_e2e.roadgen.traffic import STEP_S

_LEFT, _TOP, _WIDTH, _HEIGHT, _GAP = 60, 80, 810, 150, 55
_BLUE, _ORANGE, _GREEN, _GREY, _BLACK = "#0072b2", "#d55e00", "#009e73", "#bbbbbb", "#222222"  # for any colour vision


class _Curve(NamedTuple):
    times_s: Array
    values: Array
    colour: str
    name: str = ""  # shown when it is pointed at


def closed_loop_svg(named_runs: Sequence[tuple[str, Run]]) -> str:
    def curves(kind: str) -> Iterator[_Curve]:
        for who in (STRAIGHT, POLICY):
            for name, run in named_runs:
                if run.kind == kind and run.counts:
                    offsets_m = np.r_[run.start_offset_m, run.offsets_m[who]]
                    colour = _GREY if who == STRAIGHT else _BLUE if run.passed(who) else _ORANGE
                    yield _Curve(
                        STEP_S * np.arange(len(offsets_m)), offsets_m, colour, f"{name}, from {run.start_s:.1f} s"
                    )

    span_s = np.array([0.0, MAX_STEPS * STEP_S])
    limits = [_Curve(span_s, np.full(2, side * MAX_OFFSET_M), _BLACK) for side in (-1, 1)]
    panels = {
        f"{kind.replace('_', ' ')}: offset to the right of the driven path (m)": [*limits, *found]
        for kind in KINDS
        if (found := list(curves(kind)))
    }
    legend = {"policy, passed": _BLUE, "policy, failed": _ORANGE, "steering straight": _GREY}
    return _picture("Closed loop", legend, panels, span_s[1])


def trace_svg(name: str, trace: Trace) -> str:
    def beside(true: Array, policy: Array, logged: Array) -> list[_Curve]:
        return [_Curve(trace.times_s, *both) for both in ((true, _BLACK), (logged, _GREEN), (policy, _BLUE))]

    policy, logged, truth, squared = trace.answers[POLICY], trace.answers[LOGGED], trace.truth, trace.speed_mps**2
    lead_m = np.where(np.isnan(trace.logged_lead_m), truth.lead_m, trace.logged_lead_m)
    wheels_rad = trace.wheel_angle_rad, fitted_wheel_rad(trace, policy), fitted_wheel_rad(trace, logged)
    panels = {
        "lateral acceleration to the right (m/s²)": beside(
            trace.driven_curvature * squared, policy.curvature * squared, logged.curvature * squared
        ),
        "wheel angle to the right, after the fitted gain (deg)": beside(*map(np.degrees, wheels_rad)),
        "acceleration (m/s²)": beside(speed_change_mps(truth, 1.0), policy.accel_mps2, logged.accel_mps2),
        "speed (m/s)": beside(truth.travel_mps, policy.travel_mps, logged.travel_mps),
        "yaw rate to the right (rad/s)": beside(truth.yaw_rate_rps, policy.yaw_rate_rps, logged.yaw_rate_rps),
        "distance of the lead (m)": beside(lead_m, policy.lead_m, logged.lead_m),
    }
    shown = {title: curves for title, curves in panels.items() if any(np.isfinite(one.values).any() for one in curves)}
    legend = {"driven, or labelled": _BLACK, "policy": _BLUE, "logged model": _GREEN}
    return _picture(name, legend, shown, float(trace.times_s[-1]))


def _picture(title: str, legend: dict[str, str], panels: dict[str, list[_Curve]], seconds: float) -> str:
    height = _TOP + max(len(panels), 1) * (_HEIGHT + _GAP) - 10
    parts = [f'<rect width="900" height="{height}" fill="white"/>', _text(_LEFT, 24, title, "start", 'font-size="16"')]
    for place, (name, colour) in enumerate(legend.items()):
        parts.append(_text(_LEFT + 150 * place, 46, name, "start", f'fill="{colour}" font-weight="bold"'))
    for place, (name, curves) in enumerate(panels.items()):
        parts += _panel(_TOP + place * (_HEIGHT + _GAP), name, curves, seconds)
    parts.append(_text(_LEFT + _WIDTH / 2, height - 8, "time (s)" if panels else "nothing to show"))
    style = f'width="900" height="{height}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {style}>', *parts, "</svg>\n"])


def _panel(top: int, title: str, curves: Sequence[_Curve], seconds: float) -> Iterator[str]:
    values = np.concatenate([[0.0], *(curve.values[np.isfinite(curve.values)] for curve in curves)])
    tick = _tick(max(float(np.ptp(values)), 1e-3) / 4)
    lowest = math.floor(values.min() / tick)
    highest = max(math.ceil(values.max() / tick), lowest + 1)

    def x(time_s: float) -> float:
        return _LEFT + _WIDTH * time_s / seconds

    def y(value: float) -> float:
        return top + _HEIGHT * (highest - value / tick) / (highest - lowest)

    yield _text(_LEFT, top - 8, title, "start")
    for value in (count * tick for count in range(lowest, highest + 1)):
        yield f'<path d="M{_LEFT} {y(value):.1f}h{_WIDTH}" stroke="#e4e4e4"/>'
        yield _text(_LEFT - 8, y(value) + 4, f"{value:g}", "end")
    for time_s in np.arange(0, seconds + 1e-6, _tick(seconds / 10)).tolist():
        yield f'<path d="M{x(time_s):.1f} {top}v{_HEIGHT}" stroke="#e4e4e4"/>'
        yield _text(x(time_s), top + _HEIGHT + 16, f"{time_s:g}")
    for times_s, own, colour, name in curves:
        # A stroke of no length still shows as a dot, with round ends.
        strokes = (
            "M" + " ".join(f"{x(times_s[row]):.1f},{y(own[row]):.1f}" for row in (first, *range(first, end)))
            for first, end in finite_runs(np.isfinite(own))
        )
        style = f'fill="none" stroke="{colour}" stroke-width="1.5" stroke-linecap="round"'
        yield f'<path d="{"".join(strokes)}" {style}><title>{escape(printable(name))}</title></path>'


def _tick(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)


def _text(x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {style}>{escape(printable(words))}</text>'
