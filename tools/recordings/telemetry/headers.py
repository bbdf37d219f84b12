"""What a table's header says of each column: its quantity, and the size of its unit in SI."""

import math
import re

from selfdrive_e2e.recordings.telemetry.track import KMH_MPS, KNOT_MPS, MPH_MPS

_DEG = math.pi / 180
_PLAIN = {"": 1.0}
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "utc": 1.0}
_SPEED = {"": 1.0, "ms": 1.0, "mps": 1.0, "meterssecond": 1.0, "mph": MPH_MPS, "fts": 0.3048}
_SPEED |= dict.fromkeys(("kmh", "kph", "kmph"), KMH_MPS) | dict.fromkeys(("kn", "kt", "kts", "knots"), KNOT_MPS)
_METRES, _DEGREES = {"": 1.0, "m": 1.0}, {"": _DEG, "deg": _DEG, "degrees": _DEG}
_RADIANS = _DEGREES | {"": 1.0, "rad": 1.0}
WHEEL_SPEEDS = ("vego", "carstatevego", "vehiclespeed")
# Each quantity's names, and the units that may follow one. "carstate" is PlotJuggler's prefix for an openpilot log.
_QUANTITIES = (
    ("time", ("time", "t", "timestamp", "seconds", "elapsed", "elapsedtime", "secondselapsed", "sampletime"), _SECONDS),
    ("time", ("datetime", "gpsdatetime", "gpstime", "utc", "utctime"), _SECONDS),
    ("time", ("cts",), {"": 1e-3}),  # GoPro's time in the video
    ("date", ("date",), _PLAIN),
    ("frame", ("frame", "frameid", "framenumber", "frameseqno"), _PLAIN),
    ("speed", ("speed", "v", "velocity", "gpsspeed", "gps2dspeed", "groundspeed", *WHEEL_SPEEDS), _SPEED),
    ("speed_unit", ("gpsspeedref", "speedunit", "speedunits"), _PLAIN),
    ("yaw_rate", ("yawrate",), {"": 1.0, "rads": 1.0, "rps": 1.0, "degs": _DEG, "dps": _DEG}),
    ("yaw_rate", ("carstateyawrate",), {"": -1.0}),
    ("yaw", ("yaw",), _RADIANS),
    # Logs disagree on the sign of a steering angle, so its name must say which side is positive.
    ("wheel", ("wheelangleright", "steeringangleright"), _RADIANS),
    ("wheel", ("wheelangleleft", "steeringangleleft"), {unit: -size for unit, size in _RADIANS.items()}),
    ("wheel", ("carstatesteeringangledeg",), {"": -_DEG}),
    ("heading", ("heading", "bearing", "course", "gpstrack", "gpsheading"), _DEGREES | {"rad": 1.0}),
    ("x", ("x", "north", "northing"), _METRES),
    ("y", ("y", "east", "easting"), _METRES),
    ("latitude", ("latitude", "lat", "gpslatitude", "gpslat"), _DEGREES),
    ("longitude", ("longitude", "lon", "lng", "long", "gpslongitude", "gpslong", "gpslon"), _DEGREES),
    ("latitude_side", ("ns", "gpslatituderef", "latref", "latdir"), _PLAIN),
    ("longitude_side", ("ew", "gpslongituderef", "lonref", "londir"), _PLAIN),
    ("fix", ("fix", "gpsfix", "fixtype", "fixquality", "gpsstatus", "gpsmeasuremode", "status"), _PLAIN),
    ("reverse", ("gear", "gearstate", "gearshifter", "carstategearshifter"), _PLAIN),
)
_HEADERS = {
    name + unit: (quantity, size)
    for quantity, names, units in _QUANTITIES
    for name in names
    for unit, size in units.items()
}


def key_of(header: str) -> str:
    return re.sub(r"[^a-z0-9]", "", header.lower().replace("°", "deg").replace("\u00b5", "u"))


def names_unit(speed_header: str) -> bool:
    """openpilot's own name for it stands for m/s."""
    key = key_of(speed_header)
    return key.endswith("vego") or any(key.endswith(unit) for unit in _SPEED if unit)


def places_in(header: list[str]) -> dict[str, tuple[int, float]]:
    """Each quantity's first column, and the size of its unit."""
    places: dict[str, tuple[int, float]] = {}
    for place, key in enumerate(map(key_of, header)):
        if key in _HEADERS:
            places.setdefault(_HEADERS[key][0], (place, _HEADERS[key][1]))
    return places
