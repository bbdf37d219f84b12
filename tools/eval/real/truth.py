"""What the driver did and what lay ahead, at each of a drive's frames. NaN is unknown, and right is positive."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from selfdrive_e2e.carried_leads import MIN_LEAD_PROB
from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array, Drive
from selfdrive_e2e.drives.importing.trajectory import Trajectory
from selfdrive_e2e.geometry import rotation_from_euler

MIN_LINE_PROB = 0.5
JUNCTION_CURVATURE = 1 / 40  # 1/m
JUNCTION_TURN_RAD = math.radians(30)
JUNCTION_MARGIN_S = 1.0
_FROM_POSES = ("plan", "future_curvature", "translation_mps", "rotation_rps")


@dataclass(frozen=True, eq=False)
class Truth:
    """One row a moment."""

    speed_mps: Array  # as the car reported it
    travel_mps: Array  # the camera's, over the last 0.2 s
    yaw_rate_rps: Array
    future_curvature: Array  # (moments, 21)
    plan_m: Array  # (moments, 33, 3)
    plan_speed_mps: Array  # (moments, 33)
    lead_m: Array  # infinite if there is none
    lane_lines: Array  # (moments, 4, 33, 2)
    junction: Array  # 1 in a junction turn

    @classmethod
    def of(cls, drive: Drive) -> Self:
        labels = _labels(drive)
        # The policy is never sent the impulse, so it cannot be blamed for keeping its lane.
        changing = (labels["impulse_side"] > 0) | (labels["lane_change"][:, 0] > 0)
        labels["future_curvature"][changing] = labels["plan"][changing] = np.nan
        lead_prob, lines = labels["lead_probs"][:, 0], labels["lane_lines"]
        lines[labels["lane_line_probs"] <= MIN_LINE_PROB] = np.nan
        travel_mps, yaw_rate_rps = np.linalg.norm(labels["translation_mps"], axis=1), labels["rotation_rps"][:, 2]
        times_s = drive.arrays["time_s"]
        turns = [junction_turns(times_s[clip], travel_mps[clip], yaw_rate_rps[clip]) for clip in clips(drive)]
        return cls(
            np.array(drive.arrays["speed_mps"], np.float64),
            travel_mps,
            yaw_rate_rps,
            labels["future_curvature"],
            labels["plan"][..., :3],
            np.linalg.norm(labels["plan"][..., 3:6], axis=-1),
            np.where(lead_prob <= MIN_LEAD_PROB, np.inf, labels["leads"][:, 0, 0, 0]),
            lines,
            np.concatenate(turns).astype(np.float64),
        )

    @classmethod
    def gather(cls, truths: Sequence["Truth"], rows: Array) -> Self:
        """Those `rows` of the `truths` laid end to end. Row -1 is a moment of which nothing is known."""
        future, plan, lines = (LABEL_SHAPES[name] for name in ("future_curvature", "plan", "lane_lines"))
        shapes = {"future_curvature": future, "plan_m": (plan[0], 3), "plan_speed_mps": plan[:1], "lane_lines": lines}

        def column(name: str) -> Array:
            unknown = np.full((1, *shapes.get(name, ())), np.nan, np.float32)
            return np.asarray(np.concatenate([*(getattr(truth, name) for truth in truths), unknown])[rows])

        return cls(*(column(field.name) for field in fields(cls)))


def has_measured_poses(drive: Drive) -> bool:
    """A policy scored against its own odometry would be marking its own work."""
    return drive.provenance.get("poses") not in ("policy", "guess")


def clips(drive: Drive) -> list[Array]:
    return np.split(np.arange(len(drive)), np.flatnonzero(np.diff(drive.arrays["clip"])) + 1)


def camera_from_body(drive: Drive) -> Array:
    """(frames, 3, 3). The body's axes are the calibrated ones, had the calibration been right."""
    rotation = rotation_from_euler(drive.arrays["calibration_rpy"])
    if "misalignment_rad" in drive.arrays:
        rotation = rotation @ rotation_from_euler(np.nan_to_num(drive.arrays["misalignment_rad"]))
    return rotation


def body_trajectory(drive: Drive, clip: Array) -> Trajectory:
    """Its origin is the clip's first position."""
    poses = drive.arrays["world_from_camera"][clip]
    rotations = poses[:, :3, :3] @ camera_from_body(drive)[clip]
    return Trajectory.from_poses(drive.arrays["time_s"][clip], poses[:, :3, 3], rotations)


def junction_turns(times_s: Array, speed_mps: Array, yaw_rate_rps: Array) -> Array:
    """Where the car turns too tightly and too far for a bend, which no policy can foresee without a route."""
    tight = np.abs(yaw_rate_rps) > JUNCTION_CURVATURE * speed_mps
    turned_rad = np.nan_to_num(yaw_rate_rps) * np.diff(times_s, prepend=times_s[0])
    inside = np.zeros(len(times_s), bool)
    for first, end in runs(tight):
        if abs(turned_rad[first:end].sum()) > JUNCTION_TURN_RAD:
            inside |= (times_s >= times_s[first] - JUNCTION_MARGIN_S) & (
                times_s <= times_s[end - 1] + JUNCTION_MARGIN_S
            )
    return inside


def runs(holds: Array) -> Iterator[tuple[int, int]]:
    """The first index and the end of each unbroken run in which it `holds`."""
    edges = np.flatnonzero(np.diff(np.r_[False, holds, False])).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def _labels(drive: Drive) -> dict[str, Array]:
    """The stored labels. Those that follow from the poses are worked out if the drive lacks them."""
    labels = {
        name: np.array(drive.arrays[name]) if name in drive.arrays else np.full((len(drive), *shape), np.nan, "f4")
        for name, shape in LABEL_SHAPES.items()
    }
    if missing := [name for name in _FROM_POSES if name not in drive.arrays]:
        for clip in clips(drive):
            derived = body_trajectory(drive, clip).labels(drive.arrays["time_s"][clip])
            for name in missing:
                labels[name][clip] = derived[name]
    return labels
