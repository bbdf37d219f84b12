"""NMEA 0183 sentences, as a receiver sends them and as dashcams store them among their own lines."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np

from selfdrive_e2e.recordings.telemetry.track import KNOT_MPS, Row, Track, degrees_of, timed_from_first_row, unwrapped

SENTENCE = re.compile(r"((?:G[A-Z]|BD)(RMC|GGA),[-\w.,]{4,120})(?:\*([0-9A-Fa-f]{2}))?", re.A)


def read_nmea(path: Path, text: str) -> Track:
    """Its RMC sentences, or else its GGA ones, which have no speed."""
    found = SENTENCE.findall(text)
    found = [sentence for sentence in found if sentence[1] == "RMC"] or found
    whole = [not checksum or int(checksum, 16) == reduce(xor, body.encode()) for body, _, checksum in found]
    trusted = sum(whole) > len(whole) / 2  # some cameras get every checksum wrong
    rows = [
        fix_in(body) if good or not trusted else {"fix": 0.0} for (body, _, _), good in zip(found, whole, strict=True)
    ]
    timed = [row for row in rows if "time" in row]
    if not all(row["time"] > 1e8 for row in timed):  # without dates
        for row, time_s in zip(timed, unwrapped(np.array([row["time"] % 86_400 for row in timed])), strict=True):
            row["time"] = time_s
    return Track.of(path, timed_from_first_row(rows), "wall")


def fix_in(sentence: str) -> Row:
    """One without a fix has no time either, since a receiver's clock may be far off until then."""
    kind, clock, *cells = [*sentence.split(","), *[""] * 10]
    if kind.endswith("RMC"):
        valid, (latitude, north, longitude, east, knots, course, date) = cells[0] == "A", cells[1:8]
    else:
        valid, (latitude, north, longitude, east), knots, course, date = (
            cells[4] not in ("", "0"),
            cells[:4],
            "",
            "",
            "",
        )
    with suppress(ValueError, OverflowError):
        if valid and north in ("N", "S") and east in ("E", "W"):
            row = {"latitude": degrees_of(float(latitude), north), "longitude": degrees_of(float(longitude), east)}
            row["time"] = 3600 * int(clock[:2]) + 60 * int(clock[2:4]) + float(clock[4:])
            if date:
                row["time"] += datetime(2000 + int(date[4:]), int(date[2:4]), int(date[:2]), tzinfo=UTC).timestamp()
            return row | {"speed": float(knots or "nan") * KNOT_MPS, "heading": float(course or "nan")}
    return {"fix": 0.0}
