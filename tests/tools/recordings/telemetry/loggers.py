"""A right-hand bend at a steady speed, in the south and west, as each kind of logger records it."""

import re
import struct
from datetime import UTC, datetime
from functools import reduce
from operator import xor

import numpy as np

SPEED_MPS, YAW_RATE_RPS = 20.0, 0.05
START_S = datetime(2023, 12, 31, 23, 59, 57, tzinfo=UTC).timestamp()  # so that the year ends on the way
KNOTS = SPEED_MPS * 3600 / 1852


def place_of(north_m, east_m):
    return -60 + np.degrees(north_m / 6_371_000), -70 + 2 * np.degrees(east_m / 6_371_000)


def fix(time_s):
    """Latitude, longitude and heading, in degrees."""
    heading, radius_m = 6.2 + YAW_RATE_RPS * time_s, SPEED_MPS / YAW_RATE_RPS
    return *place_of(radius_m * np.sin(heading), -radius_m * np.cos(heading)), np.degrees(heading) % 360


def clock(time_s, form):
    return datetime.fromtimestamp(START_S + time_s, UTC).strftime(form)


def packed(degrees):
    return abs(degrees) // 1 * 100 + abs(degrees) % 1 * 60


def sentence(time_s, kind="RMC", valid=True):
    latitude, longitude, heading = fix(time_s)
    place, time = f"{packed(latitude):.6f},S,{packed(longitude):012.6f},W", clock(time_s, "%H%M%S.00")
    body = f"GNRMC,{time},A,{place},{KNOTS:.3f},{heading:.2f},{clock(time_s, '%d%m%y')},,,A"
    body = f"GPGGA,{time},{place},1,08,0.9,5.0,M,,M,," if kind == "GGA" else body if valid else "GPRMC,,V,,,,,,,,,,N"
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def gpx(times_s, extra=""):
    point = '<trkpt lat="{:.8f}" lon="{:.8f}"><time>{}</time>{}</trkpt>'
    points = (point.format(*fix(t)[:2], clock(t, "%Y-%m-%dT%H:%M:%SZ"), extra) for t in times_s)
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x">'
    return f"{head}<trk><trkseg>{''.join(points)}</trkseg></trk></gpx>"


def srt(words_at):
    return "".join(f"{t + 1}\r\n00:00:{t:02d},000 --> 00:00:{t + 1:02d},000\r\n{words_at(t)}\r\n\r\n" for t in range(8))


def box(kind, content):
    return struct.pack(">I4s", 8 + len(content), kind) + content


def novatek_record(time_s, valid=True):
    latitude, longitude, heading = fix(time_s)
    time = map(int, clock(time_s, "%H %M %S %y %m %d").split())
    record = struct.pack("<6I4s4f", *time, b"ASW", packed(latitude), packed(longitude), KNOTS, heading)
    return record if valid else bytes(24) + b"V00" + bytes(17)


def with_novatek(video, records):
    """Blocks after the index, which is the file's last box and now lists them."""
    at, blocks = video.rindex(b"moov") - 4, [box(b"free", b"GPS " + bytes(36) + record) for record in records]
    starts = len(video) + 16 + 8 * len(blocks) + 8 + np.cumsum([0, *map(len, blocks)])
    index = struct.pack(">II", 257, len(blocks)) + b"".join(map(struct.Struct(">II").pack, starts, map(len, blocks)))
    return video[:at] + box(b"moov", video[at + 8 :] + box(b"gps ", index)) + box(b"mdat", b"".join(blocks))


def with_blackvue(video, times_s):
    lines = "".join(f"[{1000 * (START_S + t):.0f}]{sentence(t, kind)}" for t in times_s for kind in ("RMC", "GGA"))
    return video + box(b"free", box(b"thum", b"jpeg") + box(b"gps ", lines.encode() + bytes(100)))


def ts_packet(record):
    return (b"G\x43\0\x10\0\0\x01\xbf\0\xb2" + record).ljust(188, b"\0")


def gpmf(second, key=b"GPS5", locked=True):
    def entry(key, kind, size, content):
        return struct.pack(">4scBH", key, kind, size, len(content) // size) + content + bytes(-len(content) % 4)

    samples = b""
    for latitude, longitude, _ in map(fix, second + np.arange(10) / 10):
        samples += struct.pack(
            ">5i", round(latitude * 1e7), round(longitude * 1e7), 0, round(SPEED_MPS * 1e3) * locked, 0
        )
        samples += struct.pack(">2i2H", 0, 0, 150, 3 * locked) * (key == b"GPS9")
    stream = entry(b"STNM", b"c", 1, b"GPS") + entry(b"GPSF", b"L", 4, struct.pack(">I", 3 * locked)) * (key == b"GPS5")
    stream += entry(b"SCAL", b"l", 4, struct.pack(">5i", 10**7, 10**7, 1000, 1000, 100))
    stream += entry(key, b"l", len(samples) // 10, samples)
    return entry(
        b"DEVC",
        b"\0",
        4,
        entry(b"STRM", b"\0", 4, entry(b"ACCL", b"s", 6, bytes(6))) + entry(b"STRM", b"\0", 4, stream),
    )


def tesla_unit(time_s, gear=1):
    """Its GPS is held for a second at a time."""
    place = b"".join(map(struct.Struct("<Bd").pack, (0x59, 0x61, 0x69), fix(time_s // 1)))
    message = b"BBBi\x08\x01\x10" + bytes([gear]) + struct.pack("<Bf", 0x25, SPEED_MPS) + place + b"\x71" + bytes(8)
    unit = b"\x06\x05" + bytes([len(message)]) + re.sub(rb"\0\0(?=[\0-\3])", b"\0\0\3", message) + b"\x80"
    return struct.pack(">I", len(unit)) + unit
