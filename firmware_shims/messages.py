"""A prediction as the bytes of `modelV2`, `drivingModelData` and `cameraOdometry`.

Setting 1500 floats through pycapnp is slow. So each message is laid out once with a unique marker in place of every
output value; a step then sets a few scalars, and scatters the outputs to where their markers landed.
"""

import math

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.message_fields import OUTPUT_SHAPES, Fields, blank_fields, full_fields
from selfdrive_e2e.firmware_shims.schema import new_event
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.prediction import Outputs, Prediction

MIN_STD = 1e-4  # locationd rejects deviations of 1e-5 and less
HARD_BRAKE_MPS2 = -3.5  # openpilot cannot brake harder, so the driver has to
HARD_BRAKE_HORIZON_S = 2.0
HARD_BRAKE_STEPS = 5  # one noisy plan must not sound the collision warning

_COEFFICIENTS_FROM_PATH = np.linalg.pinv(np.vander(PLAN_TIMES_S, 5, increasing=True))
_HARD_BRAKE_POINTS = int(np.searchsorted(PLAN_TIMES_S, HARD_BRAKE_HORIZON_S))
_SHAPES = {**OUTPUT_SHAPES, "path_coefficients": (5, 3)}
_FIRST_MARKER = 2**23  # floats from here up count in ones, and their bits look like no pointer or constant of ours


class _Template:
    """One message, and the places of the markers in its bytes."""

    def __init__(self, service: str, fields: Fields) -> None:
        self.event = new_event(service, 0, fields)
        self.payload = getattr(self.event, service)
        words = np.frombuffer(self._serialise(), np.float32)
        self._places = np.flatnonzero((words >= _FIRST_MARKER) & (words < 2 * _FIRST_MARKER))
        self._sources = words[self._places].astype(np.intp) - _FIRST_MARKER

    def fill(self, values: NDArray[np.float32]) -> bytes:
        words = np.frombuffer(self._serialise(), np.float32).copy()
        words[self._places] = values[self._sources]
        return words.tobytes()

    def _serialise(self) -> bytes:
        self.event.clear_write_flag()  # only scalars change, so the message does not grow when it is reused
        data: bytes = self.event.to_bytes()
        return data


class MessageBuilder:
    """Builds the three messages for each step of one drive, in order."""

    def __init__(self) -> None:
        markers, floors = {}, []
        count = 0
        for name, shape in _SHAPES.items():
            size = math.prod(shape)
            markers[name] = (_FIRST_MARKER + count + np.arange(size)).astype(np.float32).reshape(shape)
            floors.append(np.full(size, MIN_STD if name.endswith("_std") else -np.inf, np.float32))
            count += size
        self._floors = np.concatenate(floors)
        self._full = {service: _Template(service, fields) for service, fields in full_fields(markers).items()}
        self._blank = {service: _Template(service, fields) for service, fields in blank_fields().items()}
        self._hard_brake_steps = 0

    def build(
        self,
        prediction: Prediction,
        log_time_ns: int,
        *,
        end_of_frame_ns: int | None = None,
        frame_age: int = 0,
        odometry_valid: bool = True,
        frame_drop_percent: float = 0.0,
        execution_time_s: float = 0.0,
    ) -> dict[str, bytes]:
        """The serialised events by service. `odometry_valid` is false when dropped frames spoil the motion."""
        templates = self._full if prediction.outputs else self._blank
        model, summary, odometry = templates.values()
        for template in templates.values():
            template.event.logMonoTime = log_time_ns
            template.payload.frameId = prediction.frame_id
        for template in (model, summary):
            template.event.valid = prediction.valid
            payload, action, meta = template.payload, template.payload.action, template.payload.meta
            payload.frameIdExtra = prediction.wide_frame_id
            payload.frameDropPerc = frame_drop_percent
            payload.modelExecutionTime = execution_time_s
            action.desiredCurvature = float(prediction.desired_curvature)
            action.desiredAcceleration = float(prediction.desired_accel)
            action.shouldStop = bool(prediction.should_stop)
            meta.laneChangeState = int(prediction.lane_change_state)
            meta.laneChangeDirection = int(prediction.lane_change_direction)
        model.payload.frameAge = frame_age
        model.payload.confidence = prediction.confidence.value
        model.payload.meta.hardBrakePredicted = self._hard_brake(prediction)
        end_of_frame_ns = prediction.time_ns if end_of_frame_ns is None else end_of_frame_ns
        model.payload.timestampEof = odometry.payload.timestampEof = end_of_frame_ns
        odometry.event.valid = prediction.valid and odometry_valid

        values = self._flatten(prediction.outputs) if prediction.outputs else np.empty(0, np.float32)
        return {service: template.fill(values) for service, template in templates.items()}

    def _flatten(self, outputs: Outputs) -> NDArray[np.float32]:
        for name, shape in OUTPUT_SHAPES.items():
            if name not in outputs or outputs[name].shape != shape:
                raise InputError(f"openpilot's messages need a model output {name} of shape {shape}")
        arrays = [*(outputs[name] for name in OUTPUT_SHAPES), _COEFFICIENTS_FROM_PATH @ outputs["plan_position"]]
        values: NDArray[np.float32] = np.maximum(np.concatenate(arrays, axis=None, dtype=np.float32), self._floors)
        return values

    def _hard_brake(self, prediction: Prediction) -> bool:
        braking = (
            prediction.valid and prediction.outputs["plan_acceleration"][:_HARD_BRAKE_POINTS, 0].min() < HARD_BRAKE_MPS2
        )
        self._hard_brake_steps = self._hard_brake_steps + 1 if braking else 0
        return self._hard_brake_steps >= HARD_BRAKE_STEPS
