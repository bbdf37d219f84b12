"""What openpilot commands, and what it shows the driver."""

from typing import Any

from .tree import NAMES, messaging

_SERVICES = ("carControl", "selfdriveState", "radarState", "liveCalibration", "driverAssistance")
_TAKE_OVER_SIGNS = ("steerRequired", "fcw")  # "TAKE CONTROL" and "BRAKE!"


class Dashboard:
    def __init__(self) -> None:
        self._sockets = {service: messaging.sub_sock(NAMES[service]) for service in _SERVICES}
        self._latest: dict[str, Any] = {
            service: getattr(messaging.new_message(NAMES[service]).as_reader(), NAMES[service]) for service in _SERVICES
        }
        self._alerts: dict[str, None] = {}

    @property
    def control(self) -> Any:
        return self._latest["carControl"]

    def update(self) -> None:
        """Reads every message, so that an alert of one tick is not missed."""
        for service, socket in self._sockets.items():
            for event in messaging.drain_sock(socket):
                self._latest[service] = message = getattr(event, NAMES[service])
                if service == "selfdriveState" and str(message.alertHudVisual) in _TAKE_OVER_SIGNS:
                    self._alerts[message.alertType.split("/")[0]] = None

    def read(self) -> dict[str, Any]:
        """The fields of `Controls` in ../session.py. Alerts are those since the last reading."""
        latest, alerts, self._alerts = self._latest, self._alerts, {}
        state, lead, mount = latest["selfdriveState"], latest["radarState"].leadOne, latest["liveCalibration"]
        has_lead = lead.present if hasattr(lead, "present") else lead.status  # renamed after 0.11.1
        departure = latest["driverAssistance"]
        departure_side = departure.rightLaneDeparture - departure.leftLaneDeparture
        return {
            "engaged": self.control.enabled,
            "experimental": state.experimentalMode,
            "curvature": self.control.actuators.curvature,
            "accel_mps2": self.control.actuators.accel,
            "alerts": list(alerts),
            "departure_side": departure_side * (str(state.alertHudVisual) == "ldw"),
            "lead_m": lead.dRel if has_lead else None,
            "calibrated": str(mount.calStatus) == "calibrated",
            "calibration_rpy_rad": list(mount.rpyCalib) or [0.0] * 3,
            "camera_height_m": mount.height[0] if len(mount.height) else None,
        }
