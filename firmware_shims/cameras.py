"""The road cameras of comma's devices, and what any other camera must keep within."""

from dataclasses import dataclass

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera

MIN_FOCAL_PX, MAX_FOCAL_PX = 10.0, 100_000.0
MAX_TIME_NS = 2**62  # leaves room to add to a stamp and still publish it


@dataclass(frozen=True)
class DeviceCameras:
    narrow: Camera
    wide: Camera | None


def _camera(width: int, height: int, focal_px: float) -> Camera:
    # openpilot puts the principal point at (w/2, h/2), half a pixel off centre, and its UI draws our outputs with that.
    return Camera(width, height, focal_px, width / 2, height / 2)


_TWO_MEGAPIXEL = DeviceCameras(_camera(1928, 1208, 2648.0), _camera(1928, 1208, 567.0))
_BINNED = DeviceCameras(_camera(1344, 760, 1141.5), _camera(1344, 760, 425.25))
_PHONE = DeviceCameras(_camera(1164, 874, 910.0), None)

_BY_SENSOR = {"ar0231": _TWO_MEGAPIXEL, "ox03c10": _TWO_MEGAPIXEL, "os04c10": _BINNED}
_BY_DEVICE = {"neo": _PHONE, "tici": _TWO_MEGAPIXEL, "pc": _TWO_MEGAPIXEL}  # from before the sensor was logged
_BY_SIZE = {(c.narrow.width, c.narrow.height): c for c in (_TWO_MEGAPIXEL, _BINNED, _PHONE)}


def device_cameras(device_type: str, sensor: str) -> DeviceCameras:
    """By `deviceState.deviceType` and `roadCameraState.sensor`; either may be "unknown"."""
    cameras = _BY_SENSOR.get(sensor) or _BY_DEVICE.get(device_type)
    if cameras is None:
        raise InputError(f"no known cameras for device type {device_type} with sensor {sensor}")
    return cameras


def cameras_for_size(width: int, height: int) -> DeviceCameras:
    """By the size of a full frame, which no two lenses share."""
    if (width, height) not in _BY_SIZE:
        known = ", ".join(f"{w}x{h}" for w, h in _BY_SIZE)
        raise InputError(f"no known camera gives {width}x{height} frames (known: {known})")
    return _BY_SIZE[width, height]


def camera_for_size(width: int, height: int, *, wide: bool) -> Camera:
    cameras = cameras_for_size(width, height)
    camera = cameras.wide if wide else cameras.narrow
    if camera is None:
        raise InputError(f"no known wide camera gives {width}x{height} frames")
    return camera
