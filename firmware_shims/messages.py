"""A prediction as the bytes of `modelV2`, `drivingModelData` and `cameraOdometry`.

Setting 1500 floats through pycapnp is slow. So each message is laid out once with a unique marker in place of every
output value, and each scalar is found by changing it. A step then only writes to those places.
"""

import math
import struct
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.action import CollisionWarning
from selfdrive_e2e.ego_lane import crossing_probs
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.message_fields import (
    LEAD_OUTPUTS,
    OUTPUT_SHAPES,
    STOCK_OUTPUT_SHAPES,
    Fields,
    blank_fields,
    full_fields,
)
from selfdrive_e2e.firmware_shims.schema import new_event
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.prediction import Confidence, Outputs, Prediction
from selfdrive_e2e.transport import Report

MIN_STD = 1e-4  # locationd rejects deviations of 1e-5 and less

_COEFFICIENTS_FROM_PATH = np.linalg.pinv(np.vander(PLAN_TIMES_S, 5, increasing=True))
_DERIVED_SHAPES = {"path_coefficients": (5, 3), "next_desire": (3,)}
_NO_OUTPUTS = {name: np.zeros(shape, np.float32) for name, shape in OUTPUT_SHAPES.items()}
_FIRST_MARKER = 2**23  # floats from here up count in ones, and their bits look like no pointer or constant of ours

# The scalars that change, by their path in the payload, with their `struct` codes. "?" is a single bit.
_ANY = {"frameId": "I"}
_DRIVING = _ANY | {
    "frameIdExtra": "I",
    "frameDropPerc": "f",
    "modelExecutionTime": "f",
    "action.desiredCurvature": "f",
    "action.desiredAcceleration": "f",
    "action.shouldStop": "?",
    "meta.laneChangeState": "H",
    "meta.laneChangeDirection": "H",
}
_SCALARS = {
    "modelV2": _DRIVING | {"frameAge": "I", "confidence": "H", "meta.hardBrakePredicted": "?", "timestampEof": "Q"},
    "drivingModelData": _DRIVING,
    "cameraOdometry": _ANY | {"timestampEof": "Q"},
}
_CONFIDENCE_NUMBERS = {"red": 0, "yellow": 1, "green": 2}


class _Template:
    """One message's bytes, and the places in them of its markers and scalars."""

    def __init__(self, service: str, fields: Fields) -> None:
        event = new_event(service, 0, fields, valid=False)
        self._bytes = _serialise(event)
        words = np.frombuffer(self._bytes, np.float32)
        self._places = np.flatnonzero((words >= _FIRST_MARKER) & (words < 2 * _FIRST_MARKER))
        self._sources = words[self._places].astype(np.intp) - _FIRST_MARKER

        self._numbers: list[tuple[str, struct.Struct, int]] = []
        self._bits: list[tuple[str, int, int]] = []
        for name, code in ({"logMonoTime": "Q", "valid": "?"} | _SCALARS[service]).items():
            *parents, field = name.split(".")
            owner = reduce(getattr, [service, *parents], event) if name in _SCALARS[service] else event
            setattr(owner, field, True if code == "?" else 1)
            change = np.frombuffer(_serialise(event), np.uint8) ^ np.frombuffer(self._bytes, np.uint8)
            setattr(owner, field, False if code == "?" else 0)
            byte, layout = int(np.flatnonzero(change)[0]), struct.Struct(f"<{code}")
            if code == "?":
                self._bits.append((name, byte, int(change[byte])))
            else:
                self._numbers.append((name, layout, byte - byte % layout.size))  # fields are aligned to their size

    def fill(self, scalars: Mapping[str, float], values: NDArray[np.float32]) -> bytes:
        message = bytearray(self._bytes)
        for name, layout, offset in self._numbers:
            layout.pack_into(message, offset, scalars[name])
        for name, offset, mask in self._bits:
            if scalars[name]:
                message[offset] ^= mask
        np.frombuffer(message, np.float32)[self._places] = values[self._sources]
        return bytes(message)


def _templates(payloads: dict[str, Fields]) -> dict[str, _Template]:
    return {service: _Template(service, fields) for service, fields in payloads.items()}


def _serialise(event: Any) -> bytes:
    event.clear_write_flag()  # only scalars change, so the message does not grow when it is reused
    data: bytes = event.to_bytes()
    return data


def _next_desire(outputs: Outputs) -> NDArray[np.float32]:
    """None, left, right. openpilot warns of a lane departure only if a lane change is predicted, meant or not."""
    none, left, right = outputs["lane_change_probs"][0].tolist()
    to_left, to_right = crossing_probs(outputs)
    scale = none / max(to_left + to_right, 1.0)
    return np.array([none - scale * (to_left + to_right), left + scale * to_left, right + scale * to_right], np.float32)


class _Layout:
    """The messages of a model that has these outputs."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._shapes, self.markers, floors = shapes, {}, []
        count = 0
        for name, shape in {**shapes, **_DERIVED_SHAPES}.items():
            size = math.prod(shape)
            self.markers[name] = (_FIRST_MARKER + count + np.arange(size)).astype(np.float32).reshape(shape)
            floors.append(np.full(size, MIN_STD if name.endswith("_std") else -np.inf, np.float32))
            count += size
        self._floors = np.concatenate(floors)
        self.valid = _templates(full_fields(self.markers))
        self.invalid = self.valid | {"modelV2": _Template("modelV2", full_fields(self.markers, valid=False)["modelV2"])}

    def flatten(self, outputs: Outputs, trust_lines: bool) -> NDArray[np.float32]:
        for name, shape in self._shapes.items():
            if name not in outputs or outputs[name].shape != shape:
                raise InputError(f"openpilot's messages need a model output {name} of shape {shape}")
        arrays = [*(outputs[name] for name in self._shapes), _COEFFICIENTS_FROM_PATH @ outputs["plan_position"]]
        arrays.append(_next_desire(outputs) if trust_lines else outputs["lane_change_probs"][0])
        values: NDArray[np.float32] = np.maximum(np.concatenate(arrays, axis=None, dtype=np.float32), self._floors)
        return values


class MessageBuilder:
    """Builds the three messages for each step of one drive, in order. See `blank_fields` for `drawable_blanks`."""

    def __init__(self, *, drawable_blanks: bool = False) -> None:
        self._layout, self._blank = _Layout(OUTPUT_SHAPES), _templates(blank_fields(drawable_blanks))
        with_leads = blank_fields(drawable_blanks, self._layout.markers)["modelV2"]
        self._leads_only = self._blank | {"modelV2": _Template("modelV2", with_leads)}
        self._collision_warning = CollisionWarning()

    @cached_property
    def _stock_layout(self) -> _Layout:
        """First needed at a step that has no past frame, and so is invalid anyway."""
        return _Layout(STOCK_OUTPUT_SHAPES)

    def build(
        self,
        prediction: Prediction,
        log_time_ns: int,
        *,
        end_of_frame_ns: int | None = None,
        frame_age: int = 0,
        frame_drop_percent: float = 0.0,
        execution_time_s: float = 0.0,
        carried_leads: Outputs | None = None,
    ) -> dict[str, bytes]:
        """The serialised events by service. `carried_leads` go out if the prediction has no outputs."""
        if prediction.outputs:
            layout = self._stock_layout if "disengage_probs" in prediction.outputs else self._layout
            templates = layout.valid if prediction.valid else layout.invalid
            trust_lines = prediction.valid and prediction.confidence is not Confidence.RED
            values = layout.flatten(prediction.outputs, trust_lines)
        elif carried_leads:
            templates = self._leads_only
            values = self._layout.flatten(_NO_OUTPUTS | {name: carried_leads[name] for name in LEAD_OUTPUTS}, False)
        else:
            templates, values = self._blank, np.empty(0, np.float32)
        scalars = {
            "logMonoTime": log_time_ns,
            "valid": prediction.valid,
            "frameId": prediction.frame_id,
            "frameIdExtra": prediction.wide_frame_id,
            "frameAge": frame_age,
            "frameDropPerc": frame_drop_percent,
            "modelExecutionTime": execution_time_s,
            "timestampEof": prediction.time_ns if end_of_frame_ns is None else end_of_frame_ns,
            "confidence": _CONFIDENCE_NUMBERS[prediction.confidence],
            "action.desiredCurvature": prediction.desired_curvature,
            "action.desiredAcceleration": prediction.desired_accel,
            "action.shouldStop": prediction.should_stop,
            "meta.laneChangeState": prediction.lane_change_state,
            "meta.laneChangeDirection": prediction.lane_change_direction,
            "meta.hardBrakePredicted": self._collision_warning.update(prediction),
        }
        return {service: template.fill(scalars, values) for service, template in templates.items()}

    def build_report(self, report: Report, log_time_ns: int, frame_age: int = 0) -> dict[str, bytes]:
        return self.build(
            report.prediction,
            log_time_ns,
            end_of_frame_ns=report.end_of_frame_ns,
            frame_age=frame_age,
            frame_drop_percent=report.frame_drop_percent,
            execution_time_s=report.execution_time_s,
            carried_leads=report.carried_leads,
        )
