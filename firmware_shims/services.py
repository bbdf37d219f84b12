"""The services that the daemon uses, and where each transport finds them.

They go by openpilot 0.11.1's names throughout. The transports ask a `Release` what the other end calls each.
"""

PUBLISHED = ("modelV2", "drivingModelData", "cameraOdometry")
SUBSCRIBED = (
    "carState",
    "carControl",
    "carParams",
    "driverMonitoringState",
    "liveCalibration",
    "liveDelay",
    "roadCameraState",
)
VIDEO = ("roadEncodeData", "wideRoadEncodeData")  # what a companion also reads
STOCK_MODEL = "modelV2"  # what a shadow also reads
NARROW_FRAMES, WIDE_FRAMES = "roadRawFrame", "wideRoadRawFrame"  # ours, on ZMQ only: see raw_frames.py

FIRST_PORT = 8023
FNV_OFFSET = 0xCBF29CE484222325
_PORT_COUNT = 65535 - FIRST_PORT
_FNV_PRIME = 0x100000001B3


def ring_bytes(service: str) -> int:
    """The size of a service's msgq ring from 0.10.3 on. Opening a ring resizes it, so both sides must agree."""
    return 10 * 2**20 if service in ("modelV2", *VIDEO) else 250 * 2**10


def zmq_port(service: str) -> int:
    """The TCP port that openpilot's bridge gives a service: a 64-bit FNV-1a hash of its name."""
    digest = FNV_OFFSET
    for byte in service.encode():
        digest = (digest ^ byte) * _FNV_PRIME % 2**64
    return FIRST_PORT + digest % _PORT_COUNT
