"""The GPS records of Novatek's chips (Viofo, Vantrue and many more) and of BlackVue's cameras.

ExifTool knows most of these too, but drops the records from before the first fix, and with them the track's place in
the video. It also misses those in a transport stream.
"""

import re
import struct
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from selfdrive_e2e.recordings.mp4 import Bytes, boxes, is_mp4
from selfdrive_e2e.recordings.spreadsheet import MAX_TABLE_BYTES
from selfdrive_e2e.recordings.telemetry import nmea
from selfdrive_e2e.recordings.telemetry.track import KNOT_MPS, Row, Track, degrees_of, timed_from_first_row

MAX_RECORDS = 200_000
_BLOCK_BYTES = 512  # of a block's 32 KiB, all that holds anything
_FIX = re.compile(rb"A[NS][EW]\0")
_RECORD = struct.Struct("<6Ix2sx4f")  # time and date; hemispheres; latitude, longitude, knots and course
_TS_RECORD = re.compile(rb"\0\0\x01\xbf..(.{24}[AV].{19})", re.S)  # in a packet of private stream 2
_TS_PROBE_BYTES = 32 * 2**20


def read_dashcam(path: Path, data: Bytes) -> Track | None:
    if not is_mp4(data):
        return _novatek(path, _ts_blocks(data))
    blocks, indexed = [], []
    for kind, start, end in boxes(data):
        if kind == b"free" and data[start : start + 4] == b"GPS ":
            blocks.append(data[start : min(end, start + _BLOCK_BYTES)])
        elif kind in (b"free", b"moov"):
            for inner, first, last in boxes(data, start, end):
                content = data[first : min(last, first + MAX_TABLE_BYTES)] if inner == b"gps " else b""
                if content and kind == b"free":
                    return nmea.read_nmea(path, content.decode("latin-1"))
                if content:
                    index = struct.iter_unpack(">II", content[8 : len(content) // 8 * 8])
                    indexed = [data[at : at + min(size, _BLOCK_BYTES)] for at, size in islice(index, MAX_RECORDS)]
    return _novatek(path, indexed or blocks)


def _ts_blocks(data: Bytes) -> list[bytes]:
    if data[:1] != b"G" or not _TS_RECORD.search(data, 0, _TS_PROBE_BYTES):
        return []
    return [found[1] for found in islice(_TS_RECORD.finditer(data), MAX_RECORDS)]


def _novatek(path: Path, blocks: list[bytes]) -> Track | None:
    """None if no block holds a fix in a form that is known here."""
    rows = list(map(_fix_in, blocks))
    return Track.of(path, timed_from_first_row(rows), "steady") if any("time" in row for row in rows) else None


def _fix_in(block: bytes) -> Row:
    if found := _FIX.search(block, 24):
        with suppress(struct.error, ValueError, OverflowError):
            hour, minute, second, year, month, day, sides, *numbers = _RECORD.unpack_from(block, found.start() - 24)
            moment = datetime(2000 + year % 100, month, day, hour, minute, second, tzinfo=UTC)
            latitude, longitude, knots, course = numbers
            if 0 <= latitude <= 9000 and 0 <= longitude <= 18000 and 0 <= knots < 1000:
                north, east = sides.decode()
                place = {"latitude": degrees_of(latitude, north), "longitude": degrees_of(longitude, east)}
                return place | {"time": moment.timestamp(), "speed": knots * KNOT_MPS, "heading": course}
    sentence = nmea.SENTENCE.search(block.decode("latin-1"))
    return nmea.fix_in(sentence[1]) if sentence else {"fix": 0.0}
