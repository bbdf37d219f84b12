"""What a log says happened: how the car moved, and what the model that ran in it saw and asked for."""

from collections import defaultdict
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from selfdrive_e2e.firmware_shims.schema import EventReader, enum_name
from selfdrive_e2e.prediction import LaneChangeState
from selfdrive_e2e.recordings.logged import Logged
from selfdrive_e2e.recordings.series import LeadDistances, Series

MAX_YAW_RATE_RPS = 2.0
MIN_LEAD_PROB = MIN_LINE_PROB = 0.5
MAX_LATERAL_ACCEL_MPS2 = 12.0  # past any tyre: such a yaw rate is in degrees, as some car ports log it
TRACKED = {
    *("carState", "carParams", "livePose", "liveLocationKalmanDEPRECATED"),
    *("modelV2", "drivingModelData", "cameraOdometry"),
}
_COLUMNS = {"localiser": 6, "car": 4, "curvature": 1, "lane_change": 1}
_UNDERSTEER_S2_PER_M2 = 0.0008  # a family car's: at 35 m/s it needs twice the steering for the same bend


@dataclass(frozen=True, eq=False)
class LogTracks:
    """Times are seconds on the log's clock, and turns are positive to the right."""

    localiser: Series  # velocity and angular velocity, in device axes
    speed_mps: Series
    yaw_rate_rps: Series
    blinker: Series  # 1 while one is on
    curvature: Series  # the logged model's command
    lane_change: Series  # the side of one that the logged model is driving: 0 none, 1 left, 2 right
    wheel_angle_rad: Series
    lead_distance_m: LeadDistances  # as the logged model saw it
    accel_mps2: Series  # the car's
    model_accel_mps2: Series
    should_stop: Series  # 1 while the logged model says so
    left_line_y_m: Series  # of our lane, while the logged model sees it
    right_line_y_m: Series
    yaw_rate_source: str = ""  # "localiser", "yaw rate sensor", "camera odometry" or "steering angle"
    models: dict[int, bytes] = field(default_factory=dict)  # valid modelV2 events, by frame id
    odometry: dict[int, bytes] = field(default_factory=dict)  # and cameraOdometry
    reverse_gear: Series = field(default_factory=Series)  # 1 while the car is in it

    def logged_at(self, taken_s: float, answered_s: float, frame_id: int) -> Logged:
        """The car as the frame was taken, and the model as it answered."""
        should_stop = self.should_stop.value_at(answered_s)
        return Logged(
            self.yaw_rate_rps.value_at(taken_s),
            self.curvature.value_at(answered_s),
            self.models.get(frame_id),
            self.wheel_angle_rad.value_at(taken_s),
            self.lead_distance_m.value_at(answered_s),
            self.accel_mps2.value_at(taken_s),
            self.model_accel_mps2.value_at(answered_s),
            None if should_stop is None else should_stop > 0.5,
            (self.left_line_y_m.value_at(answered_s), self.right_line_y_m.value_at(answered_s)),
            self.odometry.get(frame_id),
        )

    def then(self, later: "LogTracks") -> "LogTracks":
        """Continued by the next segment's."""
        names = [entry.name for entry in fields(self) if entry.type in (Series, LeadDistances)]
        joined = {name: getattr(self, name).then(getattr(later, name)) for name in names}
        models, odometry = self.models | later.models, self.odometry | later.odometry
        return LogTracks(**joined, yaw_rate_source=self.yaw_rate_source, models=models, odometry=odometry)


class TrackReader:
    """Give it a log's events of the services in `TRACKED`."""

    def __init__(self) -> None:
        self._rows: dict[str, list[tuple[float, ...]]] = defaultdict(list)
        self._models: dict[int, bytes] = {}
        self._odometry: dict[int, bytes] = {}
        self._wheel_rad_per_curvature = 0.0

    def add(self, service: str, event: EventReader, data: bytes) -> None:
        if not event.valid:
            return
        message, time_s = getattr(event, service), event.logMonoTime / 1e9
        match service:
            case "carState":
                signalling = message.leftBlinker != message.rightBlinker
                self._rows["car"].append((time_s, message.vEgo, message.yawRate, message.steeringAngleDeg, signalling))
                self._rows["accel"].append((time_s, message.aEgo))
                self._rows["reverse_gear"].append((time_s, enum_name(message.gearShifter) == "reverse"))
            case "carParams":
                self._wheel_rad_per_curvature = message.wheelbase * message.steerRatio
            case "livePose" | "liveLocationKalmanDEPRECATED":
                vectors = message.velocityDevice, message.angularVelocityDevice
                parts = [(v.x, v.y, v.z) if service == "livePose" else tuple(v.value) for v in vectors if v.valid]
                if [len(part) for part in parts] == [3, 3]:
                    self._rows["localiser"].append((time_s, *parts[0], *parts[1]))
            case "cameraOdometry":
                if len(message.rot) == 3:
                    self._rows["odometry"].append((time_s, message.rot[2]))
                    self._odometry[message.frameId] = data
            case _:
                self._add_model(message, time_s)
                if service == "modelV2":
                    self._models[message.frameId] = data
                    if len(message.leadsV3) and len((lead := message.leadsV3[0]).x):
                        self._rows["lead"].append((time_s, lead.x[0] if lead.prob > MIN_LEAD_PROB else np.inf))
                    if len(planned := message.acceleration.x):
                        self._rows["planned_accel"].append((time_s, planned[0]))
                else:
                    self._add_lane(message.laneLineMeta, time_s)

    def _add_lane(self, lane: Any, time_s: float) -> None:
        if lane.leftProb > MIN_LINE_PROB:
            self._rows["left_line"].append((time_s, lane.leftY))
        if lane.rightProb > MIN_LINE_PROB:
            self._rows["right_line"].append((time_s, lane.rightY))

    def _add_model(self, message: Any, time_s: float) -> None:
        if message._has("action"):  # older models left steering to a planner
            action = message.action
            self._rows["curvature"].append((time_s, action.desiredCurvature))
            self._rows["action"].append((time_s, action.desiredAcceleration, action.shouldStop))
        starting = message.meta.laneChangeState.raw == LaneChangeState.STARTING
        side = message.meta.laneChangeDirection.raw
        self._rows["lane_change"].append((time_s, side if starting and side in (1, 2) else 0))

    def tracks(self) -> LogTracks:
        localiser, car, curvature, lane_change = (Series.of(self._rows[name], n) for name, n in _COLUMNS.items())
        yaw_rate, source = self._yaw_rate(localiser, car)
        speed, blinker = (Series(car.times_s, car.values[:, [column]]) for column in (0, 3))
        wheel, leads = Series(car.times_s, -np.radians(car.values[:, [2]])), LeadDistances.of(self._rows["lead"])
        accel = Series.of(self._rows["accel"])
        return LogTracks(
            *(localiser, speed, yaw_rate, blinker, curvature, lane_change, wheel, leads),
            accel if accel.values.any() else speed.slope(),
            *self._longitudinal_command(),
            Series.of(self._rows["left_line"]),
            Series.of(self._rows["right_line"]),
            source,
            self._models,
            self._odometry,
            Series.of(self._rows["reverse_gear"]),
        )

    def _longitudinal_command(self) -> tuple[Series, Series]:
        """Releases that left speed to a planner log only zeros here. Their plan's acceleration stands in."""
        action = Series.of(self._rows["action"], 2)
        if not action.values.any():
            return Series.of(self._rows["planned_accel"]), Series()
        return Series(action.times_s, action.values[:, :1]), Series(action.times_s, action.values[:, 1:])

    def _yaw_rate(self, localiser: Series, car: Series) -> tuple[Series, str]:
        if len(localiser):
            return Series(localiser.times_s, localiser.values[:, 5:]), "localiser"
        speed_mps, sensed, wheel_deg, _ = car.values.T
        steered = None
        if self._wheel_rad_per_curvature > 0:
            needed = self._wheel_rad_per_curvature * (1 + _UNDERSTEER_S2_PER_M2 * speed_mps**2)
            steered = -np.radians(wheel_deg) / needed * speed_mps
        if sensed.any():
            size = np.abs(sensed)
            in_degrees = size.max() > MAX_YAW_RATE_RPS or (size * speed_mps).max() > MAX_LATERAL_ACCEL_MPS2
            if steered is not None and steered.any():
                in_degrees |= size.mean() > 10 * np.abs(steered).mean()
            return Series(car.times_s, -(np.radians(sensed) if in_degrees else sensed)[:, None]), "yaw rate sensor"
        if self._rows["odometry"]:
            return Series.of(self._rows["odometry"]), "camera odometry"
        return (Series(), "") if steered is None else (Series(car.times_s, steered[:, None]), "steering angle")
