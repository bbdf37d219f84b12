"""Run a bundle over a recording as it was driven, and keep its answers at five moments a second."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import MAX_FRAME_INTERVAL_S, PIPELINE_DELAY_S, Driver
from selfdrive_e2e.drives.drive import FUTURE_TIMES_S, Array
from selfdrive_e2e.drives.frames import GAP_S, GAP_TOLERANCE_S
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real.answers import Answer, logged_answer, policy_answer, straight_answer
from selfdrive_e2e.eval.real.figures import LOGGED, POLICY, STRAIGHT
from selfdrive_e2e.eval.real.material import Material
from selfdrive_e2e.eval.real.truth import Truth
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.prediction import Prediction
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.supervisor import Supervisor
from selfdrive_e2e.vehicle import VehicleState

SETTLING_S = 1.0  # after each start, the policy's history and steering filter fill


@dataclass(frozen=True, eq=False)
class Trace:
    """Arrays have a row for each moment that is scored."""

    seconds: float  # of all the footage
    times_s: Array
    speed_mps: Array  # what the policy was told; NaN if nothing
    driven_curvature: Array  # when the moment's command takes effect
    wheel_angle_rad: Array  # likewise
    logged_lead_m: Array
    truth: Truth
    answers: Mapping[str, Answer]


class _Overheard(Driver):
    """Keeps what it told the supervisor, which publishes less."""

    said: Prediction | None = None

    def step(self, frames: FramePair, vehicle: VehicleState) -> Prediction:
        self.said = super().step(frames, vehicle)
        return self.said


def run_open_loop(bundle: Bundle, material: Material, truths: Sequence[Truth]) -> Trace:
    """Where the footage has no speed of its own, the policy is told the drives', as a car would tell it."""
    frame_times_s = np.concatenate([np.empty(0), *material.frame_times_s])
    speeds = Series.of(np.c_[frame_times_s, np.concatenate([np.empty(0), *(truth.speed_mps for truth in truths)])])
    driver, uninformed = _Overheard(bundle), Driver(bundle)
    supervisor = Supervisor(driver, recording=True)
    moments, wheel, answers = [], [], dict[str, list[Answer]]({POLICY: [], STRAIGHT: [], LOGGED: []})
    steps, picture, last_s, settled_s, scored_s = 0, None, -math.inf, 0.0, -math.inf
    for step in material.steps():
        time_s, vehicle, logged = step.time_s, step.vehicle, step.logged
        if time_s - last_s > MAX_FRAME_INTERVAL_S:
            settled_s = time_s + SETTLING_S - GAP_TOLERANCE_S
        if vehicle.speed_mps is None:
            vehicle = replace(vehicle, speed_mps=speeds.value_at(time_s))
        held, picture = picture == (step.segment, step.source_frame), (step.segment, step.source_frame)
        steps, last_s, driver.said = steps + 1, time_s, None
        published = supervisor.step(step.frames, vehicle, held_picture=held).prediction
        seen = uninformed.step(step.frames, replace(vehicle, speed_mps=None)) if truths else None
        wheel.append((time_s, _or_nan(logged.wheel_angle_rad)))

        row, apart_s = _nearest(frame_times_s, time_s)
        labelled = apart_s <= GAP_TOLERANCE_S
        waited_s = time_s - scored_s + GAP_TOLERANCE_S
        if time_s >= settled_s and (waited_s > GAP_S * 0.8 if labelled else waited_s > GAP_S and apart_s > GAP_S):
            scored_s, speed_mps = time_s, _or_nan(vehicle.speed_mps) * (-1 if vehicle.reverse_gear else 1)
            delay_s = vehicle.lateral_delay_s + PIPELINE_DELAY_S
            moments.append((time_s, speed_mps, delay_s, _or_nan(logged.lead_distance_m), row if labelled else -1))
            answers[POLICY].append(policy_answer(driver.said or published, published, seen))
            answers[STRAIGHT].append(straight_answer(speed_mps, material.height_m))
            answers[LOGGED].append(logged_answer(logged))
    if not moments:
        raise InputError(f"it is too short to score: it must last more than {SETTLING_S:g} s")
    times_s, speed_mps, delays_s, lead_m, rows = np.array(moments).T
    truth = Truth.gather(truths, rows.astype(int))
    driven = [
        np.interp(delay_s, FUTURE_TIMES_S, row) for delay_s, row in zip(delays_s, truth.future_curvature, strict=True)
    ]
    wheel_rad = Series.of(wheel).at(times_s + delays_s)[:, 0]
    stacked = {who: Answer.stacked(own) for who, own in answers.items()}
    return Trace(steps / RATE_HZ, times_s, speed_mps, np.array(driven), wheel_rad, lead_m, truth, stacked)


def _nearest(times_s: Array, time_s: float) -> tuple[int, float]:
    after = int(np.searchsorted(times_s, time_s))
    near = ((abs(float(times_s[row]) - time_s), row) for row in (after - 1, after) if 0 <= row < len(times_s))
    apart_s, row = min(near, default=(math.inf, -1))
    return row, apart_s


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value
