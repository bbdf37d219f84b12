"""Short summaries of arrays, to be stored and compared.

A digest of the bytes would differ between CPUs and maths libraries. A sketch is a few random projections, so it moves
by about the RMS change of the array, and rounding can be told from a change of content.
"""

import json

import numpy as np

ROUNDING_LEVELS = 0.2  # RMS, of a picture: one pixel in 25 may be a grey level off
_WEIGHTS = np.random.RandomState(0).standard_normal((4, 100_003))  # NumPy never changes this stream


def sketch(values, projections=4):
    values = np.nan_to_num(np.asarray(values, np.float64).ravel(), nan=-123.0, posinf=321.0, neginf=-321.0)
    folded = np.bincount(np.arange(len(values)) % _WEIGHTS.shape[1], values)
    projected = _WEIGHTS[:projections, : len(folded)] @ folded / np.sqrt(max(len(values), 1))
    return [len(values), *(float(f"{value:.11g}") for value in projected)]


def moved(stored, now, tolerance):
    """The parts whose sketches differ by more than `tolerance(part)`, or which only one side has."""
    return [
        part
        for part in sorted({*stored, *now})
        if len(stored.get(part, ())) != len(now.get(part, ()))
        or stored[part][0] != now[part][0]
        or np.abs(np.subtract(stored[part], now[part])).max() > tolerance(part)
    ]


def write_sketches(path, entries):
    lines = (f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
