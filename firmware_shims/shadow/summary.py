"""What a shadow record says: how far the two models are apart, and the moments when they were furthest."""

from array import array
from collections import Counter, defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.shadow.record import Header, Opinion, Row, read_record

SUMMARY_VERSION = 1
WORST_MOMENTS = 10
MOMENT_S = 5.0  # one bend is one moment, however many of its frames disagree

_DIFFERENCES = {
    "lateral_accel_mps2": "lateral acceleration (m/s^2)",
    "accel_mps2": "acceleration (m/s^2)",
    "path_y_m": "path at 2 s (m)",
    "lead_x_m": "lead distance (m)",
}
_COUNTS = {
    "compared": "compared",
    "only_stock": "skipped by ours",
    "only_ours": "skipped by stock",
    "ours_invalid": "ours invalid",
    "stock_invalid": "stock invalid",
}


class _Tally:
    """The rows of one model."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._counts = dict.fromkeys(_COUNTS, 0)
        self._faults: Counter[str] = Counter()
        self._one_sees_a_lead = 0
        self._series: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._moments: list[tuple[float, Row]] = []

    def add(self, row: Row) -> None:
        if row.ours is None or row.stock is None:
            self._counts["only_stock" if row.ours is None else "only_ours"] += 1
        elif row.ours.fault:
            self._counts["ours_invalid"] += 1
            self._faults[row.ours.fault] += 1
        elif row.stock.fault:
            self._counts["stock_invalid"] += 1
        else:
            self._counts["compared"] += 1
            self._compare(row, row.ours, row.stock)

    def _compare(self, row: Row, ours: Opinion, stock: Opinion) -> None:
        for name in ("accel_mps2", "path_y_m", "lead_x_m"):
            if getattr(ours, name) is not None and getattr(stock, name) is not None:
                self._series[name].append(getattr(ours, name) - getattr(stock, name))
        for name, opinion in (("ours", ours), ("stock", stock)):
            if opinion.step_ms is not None:
                self._series[name].append(opinion.step_ms)
        self._one_sees_a_lead += (ours.lead_x_m is None) != (stock.lead_x_m is None)
        if row.speed_mps is not None and ours.curvature is not None and stock.curvature is not None:
            lateral_mps2 = (ours.curvature - stock.curvature) * row.speed_mps**2
            self._series["lateral_accel_mps2"].append(lateral_mps2)
            self._consider(lateral_mps2, row)

    def _consider(self, lateral_mps2: float, row: Row) -> None:
        if self._moments and abs(row.unix_s - self._moments[-1][1].unix_s) < MOMENT_S:
            if abs(lateral_mps2) > abs(self._moments[-1][0]):
                self._moments[-1] = (lateral_mps2, row)
        else:
            self._moments.append((lateral_mps2, row))

    def result(self) -> dict[str, Any]:
        worst = sorted(self._moments, key=lambda moment: -abs(moment[0]))[:WORST_MOMENTS]
        return {
            **self._header.model_dump(include={"model", "bundle", "release"}),
            "frames": self._counts,
            "our_faults": dict(self._faults.most_common()),
            "frames_where_one_sees_a_lead": self._one_sees_a_lead,
            "ours_minus_stock": {name: _spread(self._series[name]) for name in _DIFFERENCES if self._series[name]},
            "step_ms": {name: _spread(self._series[name]) for name in ("ours", "stock") if self._series[name]},
            "worst_moments": [{"lateral_accel_mps2": lateral, **row.model_dump()} for lateral, row in worst],
        }


def _spread(values: "array[float]") -> dict[str, float]:
    """The mean keeps its sign, and so shows a bias. The rest are of the magnitude."""
    percentiles = np.percentile(np.abs(values), (50, 95, 99, 100)).tolist()
    return {"mean": float(np.mean(values)), **dict(zip(("p50", "p95", "p99", "max"), percentiles, strict=True))}


def summarise(folder: Path) -> dict[str, Any]:
    """One entry for each model and openpilot release in the record."""
    tallies: dict[tuple[str, str], _Tally] = {}
    damaged = 0
    for header, row in read_record(folder):
        if header is None or row is None:
            damaged += 1
            continue
        if (key := (str(header.model), header.release)) not in tallies:
            tallies[key] = _Tally(header)
        tallies[key].add(row)
    if not tallies:
        raise InputError(f"{folder} holds no shadow record" + (" that can be read" if damaged else ""))
    return {"version": SUMMARY_VERSION, "damaged_lines": damaged, "models": [t.result() for t in tallies.values()]}


def describe(summary: dict[str, Any]) -> str:
    parts = ["\n".join(_describe_model(model)) for model in summary["models"]]
    if summary["damaged_lines"]:
        parts.append(f"Damaged lines skipped: {summary['damaged_lines']}")
    text = "\n\n".join(parts)
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in text)  # names come from the files


def _describe_model(model: dict[str, Any]) -> list[str]:
    lines = [
        f"{model['bundle']} ({str(model['model'].get('sha256'))[:12]}) beside openpilot {model['release']}",
        "Frames: " + ", ".join(f"{model['frames'][name]} {label}" for name, label in _COUNTS.items()),
        *(f"  {count} x {fault}" for fault, count in model["our_faults"].items()),
    ]
    if not model["frames"]["compared"]:
        return [*lines, "No frame has a valid answer from both models."]
    spreads = {_DIFFERENCES[name]: spread for name, spread in model["ours_minus_stock"].items()}
    lines += ["", f"{'Ours minus stock':<30}" + "".join(f"{name:>9}" for name in ("mean", "p50", "p95", "p99", "max"))]
    lines += [f"{label:<30}" + "".join(f"{x:9.3f}" for x in spread.values()) for label, spread in spreads.items()]
    lines.append(f"Only one model saw a lead in {model['frames_where_one_sees_a_lead']} frames")
    lines += [f"Step, {name}: {spread['p99']:.1f} ms at p99" for name, spread in model["step_ms"].items()]
    lines += ["", f"{'Worst moments (UTC)':<21}{'frame':>8}{'m/s':>7}{'ours 1/m':>11}{'stock 1/m':>11}{'m/s^2':>8}"]
    return lines + [_describe_moment(moment) for moment in model["worst_moments"]]


def _describe_moment(moment: dict[str, Any]) -> str:
    ours, stock = moment["ours"], moment["stock"]
    notes = ["lane change"] * (ours["lane_change"] or stock["lane_change"]) + ["not engaged"] * (not moment["steering"])
    return (
        f"{datetime.fromtimestamp(moment['unix_s'], UTC):%Y-%m-%d %H:%M:%S}  {moment['frame_id']:8d}"
        f"{moment['speed_mps']:7.1f}{ours['curvature']:11.5f}{stock['curvature']:11.5f}"
        f"{moment['lateral_accel_mps2']:+8.2f}  {', '.join(notes)}"
    ).rstrip()
