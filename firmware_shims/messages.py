"""A prediction as the bytes of `modelV2`, `drivingModelData` and `cameraOdometry`.

Setting 1500 floats through pycapnp is slow. So each message is laid out once with a unique marker in place of every
output value, and each scalar is found by changing it. A step then only writes to those places.
"""

import math
import struct
from array import array
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from selfdrive_e2e.action import CollisionWarning
from selfdrive_e2e.csrc.step import MessageTemplate, join_floats, weigh_rows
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

_COEFFICIENTS_FROM_PATH = np.linalg.pinv(np.vander(PLAN_TIMES_S, 5, increasing=True)).astype(np.float64, order="C")
_DERIVED_SHAPES = {"path_coefficients": (5, 3), "next_desire": (3,)}
_NO_OUTPUTS = {name: np.zeros(shape, np.float32) for name, shape in OUTPUT_SHAPES.items()}
_FIRST_MARKER = 2**23  # floats from here up count in ones, and their bits look like no pointer or constant of ours

# The scalars that change, by their path in the event or its payload, with their `struct` codes. "?" is a single bit.
_EVENT = {"logMonoTime": "Q", "valid": "?"}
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
_ALL_SCALARS = _EVENT | _SCALARS["modelV2"]  # a step packs them once, in this order
_PACKED_SCALARS = struct.Struct("<" + "".join(_ALL_SCALARS.values()))
_CONFIDENCE_NUMBERS = {"red": 0, "yellow": 1, "green": 2}


def _template(service: str, fields: Fields) -> MessageTemplate:
    """One message's bytes, and the places in them of its markers and scalars."""
    event = new_event(service, 0, fields, valid=False)
    message = _serialise(event)
    words = np.frombuffer(message, np.float32)
    places = np.flatnonzero((words >= _FIRST_MARKER) & (words < 2 * _FIRST_MARKER))
    float_moves = np.column_stack([places, words[places].astype(np.intp) - _FIRST_MARKER]).tolist()

    byte_moves, start = [], 0
    for name, code in _ALL_SCALARS.items():
        size = struct.calcsize(f"<{code}")
        if name in _EVENT or name in _SCALARS[service]:
            *parents, field = name.split(".")
            owner = event if name in _EVENT else reduce(getattr, [service, *parents], event)
            setattr(owner, field, True if code == "?" else 1)
            change = np.frombuffer(_serialise(event), np.uint8) ^ np.frombuffer(message, np.uint8)
            setattr(owner, field, False if code == "?" else 0)
            byte = int(np.flatnonzero(change)[0])
            factor = int(change[byte]) if code == "?" else 1
            # Fields are aligned to their size.
            byte_moves += [(byte - byte % size + part, start + part, factor) for part in range(size)]
        start += size
    return MessageTemplate(message, float_moves, byte_moves)


def _templates(payloads: dict[str, Fields]) -> dict[str, MessageTemplate]:
    return {service: _template(service, fields) for service, fields in payloads.items()}


def _serialise(event: Any) -> bytes:
    event.clear_write_flag()  # only scalars change, so the message does not grow when it is reused
    data: bytes = event.to_bytes()
    return data


def _next_desire(outputs: Outputs) -> list[float]:
    """None, left, right. openpilot warns of a lane departure only if a lane change is predicted, meant or not."""
    none, left, right = outputs["lane_change_probs"][0].tolist()
    to_left, to_right = crossing_probs(outputs)
    scale = none / max(to_left + to_right, 1.0)
    return [none - scale * (to_left + to_right), left + scale * to_left, right + scale * to_right]


class _Layout:
    """The messages of a model that has these outputs."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._joined = tuple(
            (name, shape, MIN_STD if name.endswith("_std") else -math.inf) for name, shape in shapes.items()
        )
        self.markers, count = {}, 0
        for name, shape in {**shapes, **_DERIVED_SHAPES}.items():
            size = math.prod(shape)
            self.markers[name] = (_FIRST_MARKER + count + np.arange(size)).astype(np.float32).reshape(shape)
            count += size
        self.valid = _templates(full_fields(self.markers))
        self.invalid = self.valid | {"modelV2": _template("modelV2", full_fields(self.markers, valid=False)["modelV2"])}

    def flatten(self, outputs: Outputs, trust_lines: bool) -> bytes:
        """The float32 value of each marker."""
        try:
            values = join_floats(outputs, self._joined)
        except (KeyError, ValueError):
            outputs = self._as_float32(outputs)
            values = join_floats(outputs, self._joined)
        derived = weigh_rows(_COEFFICIENTS_FROM_PATH, outputs["plan_position"])
        derived += _next_desire(outputs) if trust_lines else outputs["lane_change_probs"][0].tolist()
        return values + array("f", derived).tobytes()

    def _as_float32(self, outputs: Outputs) -> Outputs:
        """For outputs that no driver made."""
        for name, shape, _ in self._joined:
            if name not in outputs or outputs[name].shape != shape:
                raise InputError(f"openpilot's messages need a model output {name} of shape {shape}")
        return {name: np.array(outputs[name], np.float32, order="C") for name, _, _ in self._joined}


class MessageBuilder:
    """Builds the three messages for each step of one drive, in order. See `blank_fields` for `drawable_blanks`."""

    def __init__(self, *, drawable_blanks: bool = False) -> None:
        self._layout, self._blank = _Layout(OUTPUT_SHAPES), _templates(blank_fields(drawable_blanks))
        with_leads = blank_fields(drawable_blanks, self._layout.markers)["modelV2"]
        self._leads_only = self._blank | {"modelV2": _template("modelV2", with_leads)}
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
            templates, values = self._blank, b""
        scalars = _PACKED_SCALARS.pack(
            log_time_ns,
            prediction.valid,
            prediction.frame_id,
            prediction.wide_frame_id,
            frame_drop_percent,
            execution_time_s,
            prediction.desired_curvature,
            prediction.desired_accel,
            prediction.should_stop,
            prediction.lane_change_state,
            prediction.lane_change_direction,
            frame_age,
            _CONFIDENCE_NUMBERS[prediction.confidence],
            self._collision_warning.update(prediction),
            prediction.time_ns if end_of_frame_ns is None else end_of_frame_ns,
        )
        return {service: template.fill(values, scalars) for service, template in templates.items()}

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
