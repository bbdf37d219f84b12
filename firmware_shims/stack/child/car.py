"""All that openpilot expects around it: a Corolla without radar, a healthy device, and an attentive driver."""

import math
import time
from typing import Any

from .tree import NAMES, Params, VehicleModel, interfaces, messaging, new_event

Fields = dict[str, Any]

_CAR = "TOYOTA_COROLLA_TSS2"
_ANGLE_LIMIT_TIMER_S = 0.8  # openpilot's own, for those cars
_LEARNED_BLOCKS = 50  # all that calibrationd and lagd keep, as after some minutes of driving
_STANDSTILL_MPS = 0.01
_CAMERAS = ("roadCameraState", "wideRoadCameraState", "driverCameraState")
_FACE = {
    "faceProb": 1.0,
    "faceOrientation": [0.0] * 3,
    "faceOrientationStd": [0.05] * 3,
    "facePosition": [0.0] * 2,
    "facePositionStd": [0.01] * 2,
}


class Car:
    """`setup` and `state` are the fields of `CarSetup` and `CarState` in ../session.py."""

    def __init__(self, setup: Fields) -> None:
        self._setup, self._ticks = setup, 0
        self._params = params = interfaces[_CAR].get_non_essential_params(_CAR)
        params.longitudinalActuatorDelay = setup["longitudinal_delay_s"]
        params.radarUnavailable = True
        # The simulated car takes a curvature, as angle-steered Toyotas do. A Corolla's torque ends at 2 m/s^2.
        params.steerControlType, params.steerLimitTimer = "angle", _ANGLE_LIMIT_TIMER_S
        params.lateralTuning.init("pid")  # which means none, in such a car
        self._model = VehicleModel(params)
        self._store()
        self._sockets: dict[str, Any] = {}

    def _store(self) -> None:
        """What earlier drives and the settings page would have left in the params store."""
        setup, store, car_params = self._setup, Params(), self._params.to_bytes()
        self._params.clear_write_flag()
        delay = {"lateralDelayEstimate": setup["lateral_delay_s"], "status": "estimated"}
        values = {
            "CarParams": car_params,
            "CarParamsPrevRoute": car_params,
            "LiveDelay": new_event("liveDelay", delay | {"validBlocks": _LEARNED_BLOCKS}),
            "ExperimentalMode": b"%d" % setup["experimental"],
            "IsRhdDetected": b"%d" % setup["left_hand_traffic"],
            "IsLdwEnabled": b"1",
        }
        if setup["calibrated"]:
            mount = {"rpyCalib": [0.0] * 3, "wideFromDeviceEuler": [0.0] * 3, "height": [setup["camera_height_m"]]}
            values["CalibrationParams"] = new_event("liveCalibration", mount | {"validBlocks": _LEARNED_BLOCKS})
        for key, value in values.items():  # as files: `put` has changed its types, and whether it waits
            with open(store.get_param_path(key), "wb") as file:
                file.write(value)

    def tick(self, state: Fields, control: Any) -> None:
        """Publish 10 ms of messages. `control` is openpilot's latest carControl."""
        ticks, self._ticks = self._ticks, self._ticks + 1
        self._send_imu(state)
        self._send("carOutput", {"actuatorsOutput": control.actuators})
        if ticks % 5 == 0:
            for camera in _CAMERAS:
                self._send(camera, {"frameId": state["frame_id"], "sensor": "os04c10"})
            self._send("liveTracks", {})
            side = float(self._setup["left_hand_traffic"])
            self._send("driverStateV2", {"leftDriverData": _FACE, "rightDriverData": _FACE, "wheelOnRightProb": side})
        if ticks % 10 == 0:
            safety = self._params.safetyConfigs[0]
            panda = {"safetyModel": safety.safetyModel, "safetyParam": safety.safetyParam, "ignitionLine": True}
            self._send("pandaStates", [panda | {"controlsAllowed": state["cruise_on"]}])
        if ticks % 50 == 0:
            self._send("deviceState", {"started": True, "freeSpacePercent": 50.0, "memoryUsagePercent": 50})
            self._send("peripheralState", {})
            self._send("managerState", {})
        if ticks % 100 == 0:
            self._send("gpsLocation", {"hasFix": True})
            self._send("carParams", self._params)
        self._send("carState", self._car_state(state))  # last, because it wakes selfdrived

    def _car_state(self, state: Fields) -> Fields:
        speed_mps, set_mps = state["speed_mps"], self._setup["set_speed_mps"]
        # The wheel's angle is positive to the left.
        angle_rad = -self._model.get_steer_from_curvature(state["curvature"], speed_mps, 0.0)
        return {
            "canValid": True,
            "vEgo": speed_mps,
            "vEgoRaw": speed_mps,
            "aEgo": state["accel_mps2"],
            "standstill": abs(speed_mps) < _STANDSTILL_MPS,
            "gearShifter": "reverse" if state["reversing"] else "drive",
            "steeringAngleDeg": math.degrees(angle_rad),
            "steeringTorque": state["steering_torque"],
            "steeringPressed": bool(state["steering_torque"]),
            "leftBlinker": state["blinker_side"] < 0,
            "rightBlinker": state["blinker_side"] > 0,
            "vCruise": set_mps * 3.6,
            "vCruiseCluster": set_mps * 3.6,
            "cruiseState": {"available": True, "enabled": state["cruise_on"], "speed": set_mps},
        }

    def _send_imu(self, state: Fields) -> None:
        for service, kind, (x, y, z) in (
            ("accelerometer", "acceleration", state["specific_force_mps2"]),
            ("gyroscope", "gyroUncalibrated", state["rotation_rps"]),
        ):  # the chip's axes are the device's, reversed and negated
            self._send(service, {"timestamp": time.monotonic_ns(), "source": "lsm6ds3", kind: {"v": [-z, -y, -x]}})

    def _send(self, service: str, payload: Any) -> None:
        if service not in self._sockets:
            self._sockets[service] = messaging.pub_sock(NAMES[service])
        self._sockets[service].send(new_event(service, payload))
