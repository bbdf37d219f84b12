"""Pair our answer to each frame with the stock model's."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.link import BadMessageLog, Bus, OpenpilotLink
from selfdrive_e2e.firmware_shims.releases import Release
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event
from selfdrive_e2e.firmware_shims.services import STOCK_MODEL
from selfdrive_e2e.firmware_shims.shadow.record import MAX_MAGNITUDE, Opinion, Row
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.prediction import LaneChangeState
from selfdrive_e2e.transport import Report

PATH_TIME_S = 2.0
MAX_WAITING = 40  # frames for which one model waits for the other
_LEAD_PROB = 0.5  # radard's threshold

_Key = tuple[int, int]  # a frame's ID, and its end time, because IDs start again with camerad


class ShadowLink(OpenpilotLink):
    """The loop's vehicle feed as usual; but what it is given to publish goes to `record`, and never to the bus."""

    def __init__(self, bus: Bus, release: Release, record: Callable[[Row], None]) -> None:
        super().__init__(bus)
        self._release, self._record = release, record
        self._waiting: dict[_Key, dict[str, Any]] = {}
        self._last_key: _Key = (0, 0)  # what reports carry before the first frame
        self._bad_stock = BadMessageLog()

    def publish(self, report: Report, time_ns: int) -> None:
        prediction = report.prediction
        key = (prediction.frame_id, report.end_of_frame_ns)
        if key == self._last_key:  # a report about a stall repeats the last frame's identity
            return
        self._last_key = key
        vehicle = self.state(prediction.time_ns)
        self._add(key, ours=_our_opinion(report), speed_mps=_number(vehicle.speed_mps), steering=vehicle.lateral_active)

    def close(self) -> None:
        """Record the frames that only one model has answered."""
        self.update()
        for key in list(self._waiting):
            self._finish(key)

    def _receive(self) -> Iterator[tuple[str, bytes]]:
        for service, data in super()._receive():
            if service != STOCK_MODEL:
                yield service, data
                continue
            try:
                key, opinion = _stock_opinion(data, self._release)
            except InputError as error:
                self._bad_stock.warn(service, error)
            else:
                self._add(key, stock=opinion)

    def _add(self, key: _Key, **fields: Any) -> None:
        row = self._waiting.setdefault(key, {"frame_id": key[0], "unix_s": round(time.time(), 2)})
        row.update(fields)
        if "ours" in row and "stock" in row:
            self._finish(key)
        elif len(self._waiting) > MAX_WAITING:
            self._finish(next(iter(self._waiting)))

    def _finish(self, key: _Key) -> None:
        self._record(Row(**self._waiting.pop(key)))


def _our_opinion(report: Report) -> Opinion:
    prediction, outputs = report.prediction, report.prediction.outputs
    if not prediction.valid:
        return Opinion(fault=prediction.reason[:200] or "marked invalid")
    return Opinion(
        curvature=_number(prediction.desired_curvature),
        accel_mps2=_number(prediction.desired_accel),
        path_y_m=_path_y_m(outputs["plan_position"][:, 1]),
        lead_x_m=_number(outputs["leads"][0, 0, 0]) if outputs["lead_probs"][0] > _LEAD_PROB else None,
        lane_change=prediction.lane_change_state >= LaneChangeState.STARTING,
        step_ms=_number(report.execution_time_s * 1000),
    )


def _stock_opinion(data: bytes, release: Release) -> tuple[_Key, Opinion]:
    service, event = decode_event(data)
    if service != STOCK_MODEL:
        raise InputError(f"not a {STOCK_MODEL} event")
    try:
        model = event.modelV2
        key = (model.frameId, model.timestampEof)
        curvature = _number(model.action.desiredCurvature)
        if not event.valid or curvature is None:
            return key, Opinion(fault="impossible curvature" if event.valid else "marked invalid")
        lead = model.leadsV3[0] if len(model.leadsV3) else None
        path_y = model.position.y
        return key, Opinion(
            curvature=curvature,
            accel_mps2=_number(model.action.desiredAcceleration) if release.action_accel else None,
            path_y_m=_path_y_m(list(path_y)) if len(path_y) == len(PLAN_TIMES_S) else None,
            lead_x_m=_number(lead.x[0]) if lead is not None and lead.prob > _LEAD_PROB and len(lead.x) else None,
            lane_change=model.meta.laneChangeState.raw >= LaneChangeState.STARTING,
            step_ms=_number(model.modelExecutionTime * 1000),
        )
    except READ_ERRORS as error:
        raise InputError(f"damaged {STOCK_MODEL} event") from error


def _path_y_m(plan_y_m: Any) -> float | None:
    return _number(float(np.interp(PATH_TIME_S, PLAN_TIMES_S, plan_y_m)))


def _number(value: float | None) -> float | None:
    """To five digits, which keeps rows short; None for what is not a number."""
    return float(f"{value:.5g}") if value is not None and abs(value) <= MAX_MAGNITUDE else None
