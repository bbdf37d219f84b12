"""Real clips, imported from their video alone, against the lanes and leads that openpilot logged.

A log spans a minute, and the clip's place in it is not given. It is found from turning and speed, and the log's value
counts only where all the places that fit agree on it.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from selfdrive_e2e.benchmarks.labels.generated import CAMERAS
from selfdrive_e2e.benchmarks.labels.scores import Samples, label, lead_samples
from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.assembly import assemble
from selfdrive_e2e.drives.importing.job import read_recording
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.drives.labelling.labeller import label_frames
from selfdrive_e2e.drives.labelling.tracking import Detect
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M
from selfdrive_e2e.recordings.footage import Hints

FOCAL_PX = 722.0
_YAW_RATE_ERROR_RPS, _SPEED_ERROR = 0.005, 0.02
_SCALES = (0.7, 1.7)  # of the log's speed over ours: cameras from 0.9 to 2.1 m high
_MAX_MISFIT, _NEARLY_AS_GOOD = 4.0, 1.5
_LEAD_SPREAD, _LINE_SPREAD_M = 0.15, 0.4
_LINE_POINT = 5  # 4.7 m ahead: the log's lines are at the car, where ours are seldom seen


def clips_in(folder: Path) -> list[Path]:
    if not (clips := [clip for clip in sorted(folder.glob("*.mp4")) if _log_of(clip).is_file()]):
        raise InputError(f"{folder} holds no NAME.mp4 with a logs/NAME.csv")
    return clips


def samples(clip: Path, detect: Detect | None) -> Samples:
    try:
        recording = read_recording(Source("video", clip.name, 0, clip), Hints(focal_px=FOCAL_PX), lambda _: None)
        arrays, views = next(assemble(recording, CAMERAS), ({}, None))
    except InputError:
        views = None
    counts = {"clips: imported with labels": np.array([views is not None])}
    if views is None:
        return counts
    log = placed(np.genfromtxt(_log_of(clip), delimiter=",", names=True, dtype=None, encoding="utf-8"), arrays)
    counts["imported clips: placed in their log"] = np.array([bool(len(log["vEgo"]))])
    if not len(log["vEgo"]):
        return counts
    found = label_frames(arrays, views, DEFAULT_HEIGHT_M, detect, height_is_known=False).arrays | {
        "time_s": arrays["time_s"]
    }
    has_lead, lead_m = log["has_lead"] > 0.5, log["lead1_spacing"]
    present = has_lead.all(axis=0) & (np.ptp(lead_m, axis=0) < _LEAD_SPREAD * lead_m[0])
    agreed, true_m = present | ~has_lead.any(axis=0), np.where(present, lead_m[0], np.nan)
    # The camera's height is not given, and every distance scales with it. The log's speed says by how much.
    scale = float(log["vEgo"][0].mean() / arrays["speed_mps"].mean())
    leads, probs = label(found, "leads")[agreed], label(found, "lead_probs")[agreed]
    at_scale = {"time_s": arrays["time_s"][agreed], "leads": scale * leads, "lead_probs": probs}
    return {
        **counts,
        "scale of the assumed height, %": np.array([100 / scale - 100]),
        "lead distance at the assumed height, %": 100 * (leads[:, 0, 0, 0] / true_m[agreed] - 1),
        **lead_samples(at_scale, true_m[agreed], log["vLead1"][0, agreed]),
        **_line_samples(found, log, scale),
    }


def placed(log: Array, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Each of the log's columns as (places, frames), the best place first. There is none if nothing fits."""
    log_s, times_s = log["Time"], arrays["time_s"]
    at_s = log_s[log_s + times_s[-1] <= log_s[-1], None] + times_s
    columns = {name: np.interp(at_s, log_s, log[name].astype(float)) for name in log.dtype.names or ()}
    turning_rps = columns["op_curvature_actual"] * columns["vEgo"] - arrays["rotation_rps"][:, 2]
    scales = np.log(np.maximum(columns["vEgo"], 0.1) / np.maximum(arrays["speed_mps"], 0.1))
    misfits = np.hypot(
        np.sqrt(np.nanmean(turning_rps**2, axis=1)) / _YAW_RATE_ERROR_RPS, scales.std(axis=1) / _SPEED_ERROR
    )
    misfits[(scales.mean(axis=1) < np.log(_SCALES[0])) | (scales.mean(axis=1) > np.log(_SCALES[1]))] = np.inf
    best = misfits.min(initial=np.inf)
    fitting = np.argsort(misfits)[: np.count_nonzero((misfits <= _NEARLY_AS_GOOD * best) & (best < _MAX_MISFIT))]
    return {name: values[fitting] for name, values in columns.items()}


def _line_samples(found: Mapping[str, Array], log: Mapping[str, Array], scale: float) -> Samples:
    lines_m = np.stack([log["op_left_laneline"], log["op_right_laneline"]], axis=-1)
    sure = (np.stack([log["op_lane_left_prob"], log["op_lane_right_prob"]], axis=-1) > 0.5).all(axis=0)
    apart_m = scale * label(found, "lane_lines")[:, 1:3, _LINE_POINT, 0] - lines_m[0]
    return {
        "own lane's logged lines: labelled": (label(found, "lane_line_probs")[:, 1:3] == 1)[sure],
        "own lane's lines at the car, m": apart_m[sure & (np.ptp(lines_m, axis=0) < _LINE_SPREAD_M)],
    }


def _log_of(clip: Path) -> Path:
    return clip.parent / "logs" / f"{clip.stem}.csv"
