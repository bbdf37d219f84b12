"""Fold openpilot's events into the policy's view of the car.

Ages are differences between the sender's own timestamps, so a log, a simulator in lock step and a peer on another
host are all judged alike.
"""

import math
from typing import Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.flat_events import read_flat_event
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, EventReader, decode_event, enum_name, service_of
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.vehicle import MAX_DELAY_S, MAX_SPEED_MPS, ROLLING_BACK_MPS, VehicleState

MAX_CAR_AGE_S = 0.2  # carState and carControl come at 100 Hz, and at 10 Hz in a qlog
MAX_CALIBRATION_AGE_S = 2.5  # ten periods, after which openpilot too calls a service dead
MAX_FRAME_LATENESS_S = 0.25  # on a device, a frame arrives some 50 ms after its timestamp
MAX_CALIBRATION_RAD = 0.5  # locationd's own limit
MAX_HEIGHT_M = 5.0  # above the roof of any road vehicle
UNESTIMATED_EXTRA_DELAY_S = 0.2  # what lagd adds to the car's nominal delay until it has measured one

_UNREADABLE = "cannot be read"
_DEFAULT_MOUNT = Calibration()


class VehicleTracker:
    """Give it every event with `update`; ask for `state` and `fault` at the time of a frame."""

    def __init__(self) -> None:
        self.device_type = "unknown"
        self.sensor = "unknown"
        self.calibrated = False  # calibrationd has converged; until then it sends its running estimate
        self.camera_frame_id = 0
        self._settings: dict[str, Any] = {"calibration": None}  # the fields that do not go stale quickly
        self._car: dict[str, Any] = {}
        self._lateral_active = False
        self._times_ns: dict[str, int] = {}
        self._rejections: dict[str, str] = {}  # why a service's latest event was not used

    def update(self, event: EventReader) -> None:
        """Take in one event, of any service. A damaged one raises InputError and changes nothing."""
        service = service_of(event)
        if service is None:
            return
        try:
            rejection = self._read(service, getattr(event, service), event.valid)
        except READ_ERRORS as error:
            raise InputError(f"damaged {service} event") from error
        self._times_ns[service] = event.logMonoTime
        self._rejections[service] = rejection

    def update_from_bytes(self, data: bytes) -> None:
        """As `update`, and sooner done than decoding the event for it."""
        if (flat := read_flat_event(data)) is None:
            self.update(decode_event(data)[1])
            return
        service, time_ns, valid, message = flat
        self._rejections[service] = self._read(service, message, valid)
        self._times_ns[service] = time_ns

    def reject(self, service: str) -> None:
        """The service's latest message could not be read, so what is known from it is out of date."""
        self._rejections[service] = f"{service} {_UNREADABLE}"

    def state(self, time_ns: int) -> VehicleState:
        """What is known at `time_ns`. Without a fresh carState the speed is None and no lane change is asked for."""
        if self._car_fault(time_ns):
            return VehicleState(**self._settings, lateral_active=False, last_speed_mps=self._car.get("speed_mps"))
        active = self._lateral_active and abs(self.age_s("carControl", time_ns)) <= MAX_FRAME_LATENESS_S
        return VehicleState(**self._settings, lateral_active=active, **self._car)

    def fault(self, time_ns: int) -> str:
        """Why a command for a frame taken at `time_ns` must not be followed; empty if nothing is wrong."""
        return self._calibration_fault(time_ns) or self._car_fault(time_ns) or self._rejections.get("liveDelay", "")

    def age_s(self, service: str, time_ns: int) -> float:
        """How long before `time_ns` the service's latest event was sent; infinite if there was none."""
        return (time_ns - self._times_ns[service]) / 1e9 if service in self._times_ns else math.inf

    def _car_fault(self, time_ns: int) -> str:
        if self.age_s("carState", time_ns) < -MAX_FRAME_LATENESS_S:
            return "frames are late, or not on carState's clock"
        return self._service_fault("carState", time_ns, MAX_CAR_AGE_S)

    def _calibration_fault(self, time_ns: int) -> str:
        # Newer than carState too, so it is not that the frames are late.
        car_ns = self._times_ns.get("carState", 0)
        if self.age_s("liveCalibration", max(car_ns, time_ns)) < -MAX_CALIBRATION_AGE_S:
            return "liveCalibration is from before the sender's clock restarted"
        return self._service_fault("liveCalibration", time_ns, MAX_CALIBRATION_AGE_S)

    def _service_fault(self, service: str, time_ns: int, max_age_s: float) -> str:
        if self._rejections.get(service, "").endswith(_UNREADABLE):  # which is then why it is missing, or stale
            return self._rejections[service]
        if service not in self._times_ns:
            return f"no {service} yet"
        if self.age_s(service, time_ns) > max_age_s:
            return f"{service} is stale (over {max_age_s:g} s older than the frame)"
        return self._rejections[service]

    def _read(self, service: str, message: Any, valid: bool) -> str:
        # Only the car's `valid` flags are heeded. calibrationd and lagd mark their events invalid while ours are,
        # so waiting for valid ones would be a deadlock.
        match service:
            case "carState":
                return self._read_car(message) if valid else "carState is marked invalid"
            case "carControl":
                self._lateral_active = valid and message.latActive
            case "liveCalibration":
                return self._read_calibration(message)
            case "liveDelay":
                if not 0 <= message.lateralDelay <= MAX_DELAY_S:
                    return f"liveDelay is not between 0 and {MAX_DELAY_S:g} s"
                self._settings["lateral_delay_s"] = message.lateralDelay
            case "carParams":
                self._read_nominal_delays(message)
            case "driverMonitoringState" | "driverMonitoringStateV2":
                self._settings["left_hand_traffic"] = message.isRHD
            case "deviceState" | "initData":
                if (device_type := enum_name(message.deviceType)) != "unknown":
                    self.device_type = device_type
            case "roadCameraState":
                self.sensor, self.camera_frame_id = enum_name(message.sensor), message.frameId
        return ""

    def _read_car(self, car: Any) -> str:
        speed_mps, torque = car.vEgo, car.steeringTorque
        if not (abs(speed_mps) <= MAX_SPEED_MPS and math.isfinite(torque)):
            return "carState holds a non-finite or impossible speed or torque"
        self._car = {
            "speed_mps": speed_mps if speed_mps < -ROLLING_BACK_MPS else max(speed_mps, 0.0),
            "reverse_gear": enum_name(car.gearShifter) == "reverse",
            "left_blinker": car.leftBlinker,
            "right_blinker": car.rightBlinker,
            "steering_torque": torque,
            "steering_pressed": car.steeringPressed,
            "left_blind_spot": car.leftBlindspot,
            "right_blind_spot": car.rightBlindspot,
        }
        return ""

    def _read_calibration(self, message: Any) -> str:
        rpy, wide, height = message.rpyCalib, message.wideFromDeviceEuler, message.height
        if len(rpy) != 3:
            return "liveCalibration does not hold three angles"
        # Older logs have neither the wide camera's angles nor the height.
        calibration = Calibration(
            (rpy[0], rpy[1], rpy[2]),
            (wide[0], wide[1], wide[2]) if len(wide) == 3 else _DEFAULT_MOUNT.wide_from_device_rad,
            height[0] if len(height) == 1 else _DEFAULT_MOUNT.height_m,
        )
        angles = (*calibration.rpy_rad, *calibration.wide_from_device_rad)
        height_is_possible = 0 < calibration.height_m <= MAX_HEIGHT_M
        if not (height_is_possible and all(abs(angle) <= MAX_CALIBRATION_RAD for angle in angles)):
            return "liveCalibration holds a non-finite or impossible angle or height"
        self._settings["calibration"] = calibration
        self.calibrated = enum_name(message.calStatus) == "calibrated"
        self._settings["calibrating"] = not self.calibrated
        return ""

    def _read_nominal_delays(self, params: Any) -> None:
        lateral_s = params.steerActuatorDelay + UNESTIMATED_EXTRA_DELAY_S
        if "liveDelay" not in self._times_ns and 0 < lateral_s <= MAX_DELAY_S:
            self._settings["lateral_delay_s"] = lateral_s
        if 0 < params.longitudinalActuatorDelay <= MAX_DELAY_S:
            self._settings["longitudinal_delay_s"] = params.longitudinalActuatorDelay
