"""GPX 1.0 and 1.1 tracks, with the speed and course that apps add in their extensions."""

import re
from pathlib import Path
from xml.etree import ElementTree

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.camera_clock import unix_time_s
from selfdrive_e2e.recordings.telemetry.track import NotMotion, Row, Track
from selfdrive_e2e.recordings.video import Warn

_NUMBERS = {"speed": "speed", "course": "heading", "bearing": "heading"}
_CHUNK = 2**16


def read_gpx(path: Path, text: str, warn: Warn) -> Track:
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which no GPX file needs")
    parser: ElementTree.XMLPullParser[ElementTree.Element] = ElementTree.XMLPullParser(["end"])
    rows: list[Row] = []
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text)  # it is decoded already
    try:
        for start in range(0, len(text), _CHUNK):
            parser.feed(text[start : start + _CHUNK])
            for *_, element in parser.read_events():
                if isinstance(element, ElementTree.Element) and _name(element) == "trkpt":
                    rows.append(_point(element, path, len(rows) + 1))
                    element.clear()
        parser.close()
    except ElementTree.ParseError as error:
        if not rows:
            raise InputError(f"{path} is not a readable GPX file ({error})") from None
        warn(f"{path} is damaged or cut short ({error}); its first {len(rows)} points are used")
    if not any("time" in row for row in rows):
        raise NotMotion(f"{path} has no track points with a time: a planned route says nothing of speed")
    return Track.of(path, rows, "wall")


def _point(point: ElementTree.Element, path: Path, number: int) -> Row:
    try:
        row = {"latitude": float(point.get("lat", "nan")), "longitude": float(point.get("lon", "nan"))}
        for element in point.iter():
            name, text = _name(element), (element.text or "").strip()
            if name == "time" and text:
                row["time"] = unix_time_s(text)
            elif name == "fix":
                row["fix"] = float(text != "none")
            elif name in _NUMBERS and text:
                row.setdefault(_NUMBERS[name], float(text))
    except (ValueError, OverflowError) as error:
        raise InputError(f"point {number} of {path} cannot be read: {error!s:.100}") from None
    return row


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2].lower()
