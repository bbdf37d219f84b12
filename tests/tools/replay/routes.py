"""Small openpilot routes whose every frame and message can be told apart."""

import bz2

import zstandard

from selfdrive_e2e.firmware_shims.schema import encode_event
from tests.tools.replay.scenes import numbered, write_video

ROUTE = "0000002a--0123456789"
SIZE = (192, 120)
START_NS = 500 * 10**9
PACKERS = {"plain": bytes, "bz2": bz2.compress, "zst": zstandard.compress}


def log_events(number=0, frame_ids=range(12), wide_ids=None, status="calibrated"):
    """Frame `i` is taken i x 50 ms into its segment, when the car does 10 + i m/s."""

    def time_of(frame_id):
        return START_NS + number * 60 * 10**9 + frame_id * 50_000_000

    calibration = {"calStatus": status, "rpyCalib": [0.0, 0.03, -0.02], "height": [1.4]}
    events = [
        (time_of(0), "roadCameraState", {"sensor": "ox03c10"}),
        (time_of(5), "liveCalibration", calibration),
        *((time_of(i) + 10**7, "carState", {"vEgo": 10.0 + i}) for i in range(max(frame_ids) + 1)),
    ]
    for service, ids in (("roadEncodeIdx", frame_ids), ("wideRoadEncodeIdx", wide_ids or frame_ids)):
        for place, i in enumerate(ids):
            entry = {"frameId": 1200 * number + i, "segmentNum": number, "segmentId": place, "timestampSof": time_of(i)}
            events.append((time_of(i) + 35_000_000, service, entry))
    return [encode_event(service, time_ns, fields) for time_ns, service, fields in sorted(events, key=lambda e: e[0])]


def write_segment(folder, number=0, frame_ids=range(12), wide_ids=None, *, prefix="", video="fcamera.hevc", **options):
    """A picture's brightness gives its frame id within the segment."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{prefix}rlog.zst").write_bytes(
        zstandard.compress(b"".join(log_events(number, frame_ids, wide_ids, **options)))
    )
    for name, ids in ((video, frame_ids), ("ecamera.hevc", wide_ids)):
        if ids:
            pictures = [numbered(1, SIZE, start=i)[0] for i in ids]
            write_video(folder / (prefix + name), pictures, codec="libx265" if name.endswith("hevc") else "libx264")
    return folder
