"""Labels from a log: the lanes and leads that its model saw, and the lane changes that it drove."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from selfdrive_e2e.drives.drive import FUTURE_TIMES_S, LABEL_SHAPES, Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event
from selfdrive_e2e.grids import LANE_CHANGE_TIMES_S, PLAN_TIMES_S
from selfdrive_e2e.recordings.log_tracks import LogTracks

MIN_PROB = 0.5  # under it, a model's line or lead is a placeholder
MAX_EDGE_DEVIATION_M = 1.0
_NEAREST_FRAMES = (0, -1, 1, -2)  # each message of a qlog's few serves the nearest frame: a line moves little in 0.1 s
_SEEN = ("lane_lines", "lane_line_probs", "road_edges", "leads", "lead_probs", "road_prob")
_BLINKER_LEAD_S = 3.0  # a driver signals this long before a lane change starts, and as long after it ends


def perception_labels(models: Mapping[int, bytes], frame_ids: Array) -> dict[str, Array]:
    labels = {name: np.full((len(frame_ids), *LABEL_SHAPES[name]), np.nan, np.float32) for name in _SEEN}
    for row, frame_id in enumerate(frame_ids.tolist()):
        if event := next((models[frame_id + shift] for shift in _NEAREST_FRAMES if frame_id + shift in models), None):
            with suppress(InputError, ValueError, IndexError, *READ_ERRORS):  # damaged, or of another shape
                for name, values in _seen(event):
                    labels[name][row] = np.where(np.isfinite(values), values, np.nan)
    return labels


def _seen(event: bytes) -> list[tuple[str, Array]]:
    model = decode_event(event)[1].modelV2

    def stacked(structs: Any, columns: str, name: str) -> Array:
        values = [[list(getattr(struct, column)) for column in columns] for struct in structs]
        return np.array(values).swapaxes(1, 2).reshape(LABEL_SHAPES[name])

    lines = stacked(list(model.laneLines)[:4], "yz", "lane_lines")  # forks append lines of their own
    probs = np.clip(list(model.laneLineProbs)[:4], 0, 1).reshape(4)
    edges = stacked(model.roadEdges, "yz", "road_edges")
    lines[~(probs > MIN_PROB)] = np.nan
    edges[~(np.array(list(model.roadEdgeStds)) < MAX_EDGE_DEVIATION_M)] = np.nan
    # A road may have no lines, so their absence says nothing.
    seen = [("lane_lines", lines), ("lane_line_probs", probs), ("road_edges", edges)]
    seen.append(("road_prob", np.array(1.0 if probs[1:3].max() > MIN_PROB else np.nan)))
    if len(model.leadsV3) == len(LABEL_SHAPES["leads"]):
        leads, lead_probs = stacked(model.leadsV3, "xyva", "leads"), np.clip([v.prob for v in model.leadsV3], 0, 1)
        leads[~(lead_probs > MIN_PROB)] = np.nan
        seen += [("leads", leads), ("lead_probs", lead_probs)]
    return seen


def lane_change_labels(tracks: LogTracks, times_s: Array, known: Mapping[str, Array]) -> dict[str, Array]:
    """An impulse is where the log's state turns to "starting".

    A blinker with no such state is the driver's own turn or lane change. The policy would get no impulse for it, so
    there the plan and the steering of `known` are masked: they would teach it to leave its lane unasked.
    """
    logged, blinker = tracks.lane_change, tracks.blinker
    sides = logged.values[:, 0]
    began = np.diff(sides, prepend=-1) != 0
    began_s = logged.times_s[np.maximum.accumulate(np.where(began, np.arange(len(logged)), 0))]

    def latest(values: Array, at_s: Array) -> Array:
        if not len(logged):
            return np.full(at_s.shape, np.nan)
        index = np.maximum(np.searchsorted(logged.times_s, at_s, side="right") - 1, 0)
        return np.where(np.isfinite(logged.at(at_s)[..., 0]), values[index], np.nan)

    signalled_s = blinker.times_s[blinker.values[:, 0] > 0]
    driven = _any_within(logged.times_s[sides > 0], signalled_s - _BLINKER_LEAD_S, signalled_s + _BLINKER_LEAD_S)

    def manual(ahead_s: Array) -> Array:
        now_s = times_s[:, None]
        return _any_within(signalled_s[~driven], now_s - _BLINKER_LEAD_S + 0 * ahead_s, now_s + ahead_s)

    side, states = latest(sides, times_s), latest(sides, times_s[:, None] + LANE_CHANGE_TIMES_S)
    return {
        "impulse_side": side,
        "impulse_age_s": np.maximum(times_s - latest(began_s, times_s), 0) * (side > 0),
        "lane_change": np.where(manual(LANE_CHANGE_TIMES_S), np.nan, states),
        "plan": np.where(manual(PLAN_TIMES_S)[..., None], np.nan, known["plan"]),
        "future_curvature": np.where(manual(FUTURE_TIMES_S), np.nan, known["future_curvature"]),
    }


def _any_within(sorted_s: Array, first_s: Array, last_s: Array) -> Array:
    return np.asarray(np.searchsorted(sorted_s, last_s, side="right") > np.searchsorted(sorted_s, first_s))
