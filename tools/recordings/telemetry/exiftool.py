"""Any other camera's GPS, through ExifTool, which knows about a hundred ways to store it."""

import json
import os
import re
import subprocess
from contextlib import suppress
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.camera_clock import unix_time_s
from selfdrive_e2e.recordings.telemetry.track import KMH_MPS, KNOT_MPS, MPH_MPS, Row, Track

PROGRAM = "exiftool"
TIMEOUT_S = 120
_NUMBERS = {"GPSLatitude": "latitude", "GPSLongitude": "longitude", "GPSSpeed": "speed", "GPSTrack": "heading"}
_TAGS = (*_NUMBERS, "GPSSpeedRef", "GPSDateTime", "SampleTime")
_FLAGS = ("-ee", "-n", "-json", "-G3", "-api", "LargeFileSupport=1")


def read_with_exiftool(path: Path) -> Track | None:
    command = [PROGRAM, *_FLAGS, *(f"-{tag}" for tag in _TAGS), os.path.abspath(path)]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT_S, check=False)
        (tags,) = json.loads(done.stdout.decode(errors="replace"))
    except subprocess.TimeoutExpired:
        raise InputError(f"ExifTool took over {TIMEOUT_S} s to look for GPS in {path}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"ExifTool could not look for GPS in {path} ({error})") from None
    records: dict[str, dict[str, str]] = {}
    for key, value in tags.items():
        if key.startswith("Doc"):  # the rest describe the file as a whole
            records.setdefault(key.partition(":")[0], {})[key.rpartition(":")[2]] = str(value)
    fixes = [record for record in records.values() if record.keys() & {"GPSLatitude", "GPSSpeed"}]
    if len(fixes) < 2:
        return None
    in_step = all("SampleTime" in record for record in fixes)
    return Track.of(path, [_row(record, in_step) for record in fixes], "video" if in_step else "wall")


def _row(record: dict[str, str], in_step: bool) -> Row:
    row = Row()
    for tag, name in (_NUMBERS | ({"SampleTime": "time"} if in_step else {})).items():
        with suppress(KeyError, ValueError):
            row[name] = float(record[tag])
    if "speed" in row:
        row["speed"] *= {"M": MPH_MPS, "N": KNOT_MPS}.get(record.get("GPSSpeedRef", ""), KMH_MPS)
    if not in_step:
        with suppress(KeyError, ValueError):
            row["time"] = unix_time_s(re.sub(":", "-", record["GPSDateTime"], count=2))
    return row
