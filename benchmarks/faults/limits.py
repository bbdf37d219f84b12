"""openpilot's limits, checked on published bytes. The numbers are restated so that the check is independent."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from selfdrive_e2e.firmware_shims.schema import decode_event

_CURVATURE, _LATERAL_ACCEL, _LATERAL_JERK, _ACCEL = 0.2, 3.0, 5.0, (-3.5, 2.0)
_PERIOD_S = 0.05
_ROUNDING = 1 + 1e-5  # the wire holds float32


class LimitCheck:
    """Is given every message of one daemon, in order."""

    def __init__(self) -> None:
        self.violations: list[str] = []
        self._curvatures: dict[str, float] = {}

    def check(self, service: str, data: bytes, speed_mps: float) -> None:
        payload = getattr(decode_event(data)[1], service)
        # Decoding every field is slow, and needless unless some word looks like a non-finite float.
        if not np.isfinite(np.frombuffer(data, np.float32)).all() and not all(map(math.isfinite, _floats(payload))):
            self.violations.append(f"{service} of frame {payload.frameId} holds a non-finite number")
        if service == "cameraOdometry":
            return
        curvature, accel = payload.action.desiredCurvature, payload.action.desiredAcceleration
        change = curvature - self._curvatures.get(service, curvature)
        self._curvatures[service] = curvature
        for name, value, low, high in (
            ("curvature", curvature, -_CURVATURE, _CURVATURE),
            ("lateral acceleration", curvature * speed_mps**2, -_LATERAL_ACCEL, _LATERAL_ACCEL),
            ("lateral jerk", change * speed_mps**2 / _PERIOD_S, -_LATERAL_JERK, _LATERAL_JERK),
            ("acceleration", accel, *_ACCEL),
        ):
            if not low * _ROUNDING <= value <= high * _ROUNDING:
                self.violations.append(f"{service} of frame {payload.frameId} has a {name} of {value:g}")


def _floats(value: Any) -> Iterator[float]:
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, float):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _floats(item)
