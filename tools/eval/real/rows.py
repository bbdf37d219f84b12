"""The open-loop rows. Each gives, for one contestant, a value at every moment that counts and NaN at the others."""

from collections.abc import Iterator

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.eval.real.answers import Answer
from selfdrive_e2e.eval.real.figures import (
    AP_BANDS_M,
    AP_THRESHOLDS_M,
    BESIDE_LOGGED,
    LOGGED,
    PLAN_HORIZONS_S,
    POLICY,
    Tallies,
)
from selfdrive_e2e.eval.real.lanes import STANDARD_CAMERA, in_picture, score_lines
from selfdrive_e2e.eval.real.open_loop import Trace
from selfdrive_e2e.eval.real.truth import Truth
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.health import MOVING_MPS

Values = Iterator[tuple[str, Array]]

MIN_STEERING_SPEED_MPS = 5.0
MIN_FITTED_MOMENTS = 15  # a gain fits one moment exactly
WRONG_MPS2, RIGHT_MPS2 = 1.0, 0.3
BRAKING_MPS2, COASTING_MPS2 = -1.0, -0.3
SLOWING_MPS = 0.3  # lost within 2 s
LEAD_RANGE_M = (4.0, 60.0)
MAX_LEAD_ERROR = 0.25


def open_loop_tallies(trace: Trace, *, steering: bool, localised: bool, route: bool) -> Tallies:
    """Unless `steering`, the driven path is no example to follow. `localised` poses come from the video alone.

    A `route`'s lanes and leads are its logged model's, which is not scored against itself.
    """

    def values(answer: Answer) -> Values:
        if steering:
            yield from (*_steering(trace, answer), *_plan(trace, answer), *_honesty(trace, answer))
        yield from _braking(trace, answer)
        if not route:
            yield from lead_values("leads", trace.logged_lead_m, answer)
        yield from lead_values("model_labelled_leads", trace.truth.lead_m, answer)
        yield from _lanes(trace, answer)
        yield from _motion("localised_motion" if localised else "motion", trace, answer)
        yield "honesty.invalid_share", _where(trace.speed_mps > MOVING_MPS, answer.invalid)

    answers = dict(trace.answers)
    answers[BESIDE_LOGGED] = answers[POLICY].only_where_said(answers[LOGGED])  # a qlog keeps few of its messages
    tallies = Tallies()
    for who, answer in answers.items():
        for key, found in values(answer):
            if not (route and who in (LOGGED, BESIDE_LOGGED) and key.startswith("model_labelled")):
                tallies.add(key, who, found)
    return tallies


def _where(counts: Array, values: Array) -> Array:
    return np.where(counts, values, np.nan)


def _steering_error_mps2(trace: Trace, answer: Answer) -> Array:
    error_mps2 = np.abs(answer.curvature - trace.driven_curvature) * trace.speed_mps**2
    return _where(trace.speed_mps > MIN_STEERING_SPEED_MPS, error_mps2)


def _steering(trace: Trace, answer: Answer) -> Values:
    error_mps2 = _steering_error_mps2(trace, answer)
    yield "steering.error_mps2", error_mps2
    yield "steering.error_without_turns_mps2", _where(trace.truth.junction == 0, error_mps2)
    yield "steering.wheel_rmse_deg", np.degrees(fitted_wheel_rad(trace, answer) - trace.wheel_angle_rad) ** 2


def fitted_wheel_rad(trace: Trace, answer: Answer) -> Array:
    """The curvature times the gain that best fits the wheel's angle. Steering the wrong way earns no gain."""
    counts = np.isfinite(trace.wheel_angle_rad + answer.curvature) & ~(trace.speed_mps <= MIN_STEERING_SPEED_MPS)
    curvature, wheel_rad = answer.curvature[counts], trace.wheel_angle_rad[counts]
    gain = max(curvature @ wheel_rad / (curvature @ curvature), 0.0) if curvature.any() else 0.0
    return _where(counts & (counts.sum() >= MIN_FITTED_MOMENTS), gain * answer.curvature)


def _at(plans: Array, seconds: float) -> Array:
    """From (moments, 33, ...)."""
    after = int(PLAN_TIMES_S.searchsorted(seconds))
    share = (seconds - PLAN_TIMES_S[after - 1]) / (PLAN_TIMES_S[after] - PLAN_TIMES_S[after - 1])
    return np.asarray(plans[:, after - 1] * (1 - share) + plans[:, after] * share)


def _plan(trace: Trace, answer: Answer) -> Values:
    error_m = _where((trace.speed_mps > MOVING_MPS)[:, None, None], answer.plan_m - trace.truth.plan_m)
    for seconds in PLAN_HORIZONS_S:
        yield f"plan.error_{seconds}s_m", np.linalg.norm(_at(error_m, seconds), axis=1)
        yield f"plan.lateral_error_{seconds}s_m", np.abs(_at(error_m, seconds)[:, 1])
    distance_m, ahead_m = np.linalg.norm(error_m, axis=2), trace.truth.plan_m[..., 0]
    for near, far in AP_BANDS_M:
        in_band = (ahead_m >= near) & (ahead_m < far) & np.isfinite(distance_m)
        for threshold in AP_THRESHOLDS_M:
            yield f"plan.ap_{near}_{far}_{threshold}", _where(in_band, distance_m < threshold)


def _honesty(trace: Trace, answer: Answer) -> Values:
    error_mps2 = _steering_error_mps2(trace, answer)
    yield "honesty.green_when_wrong_share", _where(error_mps2 > WRONG_MPS2, answer.green)
    yield "honesty.green_when_right_share", _where(error_mps2 <= RIGHT_MPS2, answer.green)


def speed_change_mps(truth: Truth, seconds: float) -> Array:
    return np.asarray(_at(truth.plan_speed_mps, seconds) - truth.plan_speed_mps[:, 0])


def _braking(trace: Trace, answer: Answer) -> Values:
    """The driver's side comes from speeds a second apart, because a difference of neighbours is mostly noise."""
    in_1_s, in_2_s = speed_change_mps(trace.truth, 1.0), speed_change_mps(trace.truth, 2.0)
    asked = (trace.speed_mps > MOVING_MPS) & np.isfinite(answer.accel_mps2)
    keeps_speed = np.minimum(in_1_s, in_2_s) > -SLOWING_MPS
    yield "braking.phantom_share", _where(asked & keeps_speed, answer.accel_mps2 < BRAKING_MPS2)
    yield "braking.missed_share", _where(asked & (in_1_s < BRAKING_MPS2), answer.accel_mps2 > COASTING_MPS2)


def lead_values(row: str, true_m: Array, answer: Answer) -> Values:
    said, seen = ~np.isnan(answer.lead_m), np.isfinite(answer.lead_m)
    present = said & (true_m >= LEAD_RANGE_M[0]) & (true_m <= LEAD_RANGE_M[1])
    error = np.abs(_where(present & seen, answer.lead_m) / _where(present, true_m) - 1)
    yield f"{row}.missed_share", _where(present, ~seen)
    yield f"{row}.false_share", _where(said & np.isposinf(true_m), answer.lead_m <= LEAD_RANGE_M[1])
    yield f"{row}.distance_error_share", error
    yield f"{row}.close_share", _where(present, error <= MAX_LEAD_ERROR)


def _lanes(trace: Trace, answer: Answer) -> Values:
    """Such labels miss lines, so a line that they lack is not called false."""
    labels = trace.truth.lane_lines
    found, error_px = np.full((2, *labels.shape[:2]), np.nan)
    for moment in np.flatnonzero(answer.says_lines & np.isfinite(labels).any(axis=(1, 2, 3))):
        both = (in_picture(lines[moment], STANDARD_CAMERA, Calibration()) for lines in (labels, answer.lane_lines))
        scores = score_lines(next(both), next(both), STANDARD_CAMERA)
        found[moment, : len(scores.found)], error_px[moment, : len(scores.found)] = scores.found, scores.error_px
    yield "model_labelled_lanes.found_share", found
    yield "model_labelled_lanes.error_px", error_px


def _motion(row: str, trace: Trace, answer: Answer) -> Values:
    moving = trace.speed_mps > MOVING_MPS
    yield f"{row}.speed_error_mps", _where(moving, np.abs(answer.travel_mps - trace.truth.travel_mps))
    yield f"{row}.yaw_rate_error_rps", _where(moving, np.abs(answer.yaw_rate_rps - trace.truth.yaw_rate_rps))
