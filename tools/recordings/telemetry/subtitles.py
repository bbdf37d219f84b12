"""Positions and speeds written as subtitles, in an SRT file or in a stream of the video."""

import re
from pathlib import Path

from selfdrive_e2e.recordings.telemetry import nmea
from selfdrive_e2e.recordings.telemetry.track import KMH_MPS, KNOT_MPS, MPH_MPS, NotMotion, Row, Track

CUE = re.compile(r"^(\d{1,3}):(\d\d):(\d\d[.,]\d{1,3}) *-->.*$", re.M)
_NUMBER = r"(?<![\d.,])([-+]?\d{1,4}(?:[.,]\d{1,20})?)"
_DECIMALS = r"(\d{1,3}\.\d{3,20})"
_SIDES = {"latitude": "NS", "longitude": "EW"}
_LABELLED = {
    name: re.compile(rf"\b{label} ?[:=]? ?{_NUMBER}(?:°? ?([{_SIDES[name]}])\b)?", re.I)
    for name, label in (("latitude", "lat(?:itude)?"), ("longitude", "lon(?:g|gt?itude)?"))  # DJI has "longtitude"
}
_SIDE_FIRST = re.compile(rf"\b([NS])[: ]?{_DECIMALS}[°, ]{{1,4}}([EW])[: ]?{_DECIMALS}")
_SIDE_LAST = re.compile(rf"(?<![\d.]){_DECIMALS}°? ?([NS])[, ]{{1,3}}{_DECIMALS}°? ?([EW])\b")
_SPEED = re.compile(rf"(?<!V\.S )(?<!V\.S:){_NUMBER} ?(km/?h|kph|mph|m/s|knots|kn)(?![\w^²])", re.I)  # V.S is vertical
_UNITS = {"mph": MPH_MPS, "m/s": 1.0, "knots": KNOT_MPS, "kn": KNOT_MPS}
_MAX_CUE = 2000


def read_srt(path: Path, text: str) -> Track:
    cues, rows = CUE.split(text.replace("\r", "\n"))[1:], []
    for hours, minutes, seconds, words in zip(*[iter(cues)] * 4, strict=True):
        if row := fix_in(words):
            rows.append(row | {"time": 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))})
    if len(rows) <= len(cues) / 4 / 2:  # captions may mention a speed
        raise NotMotion(f"the subtitles in {path} give no speed with its unit, nor a named latitude and longitude")
    return Track.of(path, rows, "video")


def fix_in(words: str) -> Row:
    """DJI's `GPS(a, b)` is not read, because its models disagree on which of the two is the latitude."""
    words, row = words[:_MAX_CUE], Row()
    if sentences := nmea.SENTENCE.findall(words):
        return nmea.fix_in(max(sentences, key=lambda sentence: sentence[1] == "RMC")[0])
    for name, pattern in _LABELLED.items():
        if found := pattern.search(words):
            row[name] = _signed(found[1], found[2] or "")
    if found := _SIDE_FIRST.search(words):
        row = {"latitude": _signed(found[2], found[1]), "longitude": _signed(found[4], found[3])}
    elif found := _SIDE_LAST.search(words):
        row = {"latitude": _signed(found[1], found[2]), "longitude": _signed(found[3], found[4])}
    if found := _SPEED.search(words):
        row["speed"] = _signed(found[1], "") * _UNITS.get(found[2].lower(), KMH_MPS)
    return row


def _signed(text: str, side: str) -> float:
    value = float(text.replace(",", "."))
    return -abs(value) if side.upper() in ("S", "W") else value
