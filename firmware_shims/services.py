"""The services that the daemon uses, and where each transport finds them."""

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
STOCK_MODEL = "modelV2"  # what a shadow also reads
NARROW_FRAMES, WIDE_FRAMES = "roadRawFrame", "wideRoadRawFrame"  # ours, on ZMQ only: see raw_frames.py

_FIRST_PORT = 8023
_PORT_COUNT = 65535 - _FIRST_PORT
_FNV_OFFSET = 0xCBF29CE484222325
_FNV_PRIME = 0x100000001B3


def ring_bytes(service: str) -> int:
    """The size of a service's msgq ring from 0.10.3 on. Opening a ring resizes it, so both sides must agree."""
    return 10 * 2**20 if service == "modelV2" else 250 * 2**10


def zmq_port(service: str) -> int:
    """The TCP port that openpilot's bridge gives a service: a 64-bit FNV-1a hash of its name."""
    digest = _FNV_OFFSET
    for byte in service.encode():
        digest = (digest ^ byte) * _FNV_PRIME % 2**64
    return _FIRST_PORT + digest % _PORT_COUNT
