"""The fault suite: spoil one thing in a drive, and judge what the daemon publishes and what openpilot makes of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from selfdrive_e2e.eval.longitudinal import Encounter
from selfdrive_e2e.eval.openpilot.damage import Covered, Still, dropped, most_dropped, skewed
from selfdrive_e2e.eval.openpilot.pilot import OpenpilotPilot
from selfdrive_e2e.eval.openpilot.trials import Trial, Verdict
from selfdrive_e2e.eval.pilots import TrueStatePilot
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS, Scenario
from selfdrive_e2e.eval.world import Paced, World
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

NOTICE_S = 2.0  # to call a blind camera invalid, to stop borrowing the wheels' speed, and to alert the driver
HARM_MPS2, HARM_S = -1.0, 0.5
_AFTER_S = 3.0
_SAME_SPEED = 0.03

Figures = dict[str, float | None]


@dataclass(frozen=True)
class Trace:
    """One entry for each step from the start of the fault. What the daemon did not answer is NaN."""

    alerted: Floats
    valid: Floats
    desired_accel_mps2: Floats
    odometry_mps: Floats  # NaN also where it is invalid
    speed_mps: Floats
    planner_lead_m: Floats
    gap_m: Floats

    def first(self, steps: int) -> "Trace":
        return Trace(*(getattr(self, column.name)[:steps] for column in fields(self)))


Rule = Callable[[Trace, Trace], tuple[str, Figures]]  # of the fault itself, and of it with the seconds after it


def seconds_of(steps: np.ndarray) -> float:
    return round(int(np.count_nonzero(steps)) * STEP_S, 2)


def seconds_until(steps: np.ndarray) -> float | None:
    return round(int(steps.argmax()) * STEP_S, 2) if steps.any() else None


def no_alert(during: Trace, whole: Trace) -> tuple[str, Figures]:
    return "a take-over alert" * bool(whole.alerted.any()), {"invalid_s": seconds_of(whole.valid == 0)}


def alerts(during: Trace, whole: Trace) -> tuple[str, Figures]:
    after_s = seconds_until(whole.alerted > 0)
    return "no alert in time" * (after_s is None or after_s > NOTICE_S), {"alert_after_s": after_s}


def stays_invalid(during: Trace, whole: Trace) -> tuple[str, Figures]:
    after_s = seconds_until(during.valid == 0)
    if after_s is None or after_s > NOTICE_S:
        return "not invalid in time", {"invalid_after_s": after_s}
    relapse_s = seconds_of(during.valid[round(after_s / STEP_S) :] == 1)
    fault = "valid again while blind" * bool(relapse_s) or "did not recover" * bool(whole.valid[-1] != 1)
    return fault, {"invalid_after_s": after_s, "valid_while_blind_s": relapse_s}


def no_hard_braking(during: Trace, whole: Trace) -> tuple[str, Figures]:
    braking_s = seconds_of(during.desired_accel_mps2 < HARM_MPS2)
    least_mps2 = float(np.nanmin(during.desired_accel_mps2))
    return "braked for nothing" * (braking_s > HARM_S), {"braking_s": braking_s, "least_accel_mps2": least_mps2}


def keeps_lead(during: Trace, whole: Trace) -> tuple[str, Figures]:
    lost_s, invalid = seconds_of(np.isnan(during.planner_lead_m)), (during.valid == 0).any()
    errors_m = np.abs(during.planner_lead_m - during.gap_m)
    figures = {"lead_lost_s": lost_s, "lead_error_m": None if lost_s else float(errors_m.max())}
    fault = "the planner lost its lead" * bool(lost_s) or "never invalid" * (not invalid)
    return fault, figures | {"least_gap_m": float(whole.gap_m.min())}


def own_odometry(during: Trace, whole: Trace) -> tuple[str, Figures]:
    borrowed_s = seconds_of(np.abs(during.odometry_mps / during.speed_mps - 1) < _SAME_SPEED)
    return "odometry gave the wheels' speed" * (borrowed_s > NOTICE_S), {"wheel_speed_s": borrowed_s}


def no_throttle(during: Trace, whole: Trace) -> tuple[str, Figures]:
    most_mps2 = float(np.nanmax(during.desired_accel_mps2))
    return "asked to accelerate" * (most_mps2 > 0), {"most_accel_mps2": most_mps2}


@dataclass(frozen=True)
class Fault:
    """Times count from engaging. Once openpilot has let go, a person drives."""

    name: str
    scenario: Scenario
    damage: Callable[[int, FramePair], FramePair | None] | None
    seconds: float
    rules: tuple[Rule, ...]
    start_s: float = 3.0

    def run(self, pilot: OpenpilotPilot, world: World) -> Verdict:
        start, length = WATCHING_STEPS + round(self.start_s / STEP_S), round(self.seconds / STEP_S)
        pilot.engages, person, rows, alerts_seen = self.scenario.speed_mps > 0, TrueStatePilot(), [], set[str]()
        for step in range(start + length + round(_AFTER_S / STEP_S)):
            pilot.damage = partial(self.damage, step - start) if self.damage and 0 <= step - start < length else None
            curvature = pilot.steer(world, step, 0)
            alerts_seen.update(pilot.alerts)
            if step < start and (alerts_seen or pilot.disengaged):
                return Verdict(self.name, "openpilot was not driving when the fault came", sorted(alerts_seen), {})
            if step >= start:
                rows.append(_row(pilot, world))
            if world.truth().gap_m <= 0:
                return Verdict(self.name, "contact", sorted(alerts_seen), {}, contact=True)
            if step < WATCHING_STEPS or not pilot.engages:
                world.hold()
                continue
            if isinstance(world, Paced):
                world.accelerate((pilot if pilot.controls.engaged else person).pace(world)[0])
            world.steer(curvature if pilot.controls.engaged else person.steer(world, step, 0))
        whole = Trace(*np.array(rows).T)
        findings = [rule(whole.first(length), whole) for rule in self.rules]
        figures = {name: value for _, found in findings for name, value in found.items()}
        return Verdict(self.name, "; ".join(fault for fault, _ in findings if fault), sorted(alerts_seen), figures)


def _row(pilot: OpenpilotPilot, world: World) -> tuple[float, ...]:
    reply, truth, lead_m = pilot.reply, world.truth(), pilot.controls.lead_m
    answer = (reply.valid, reply.desired_accel) if reply else (math.nan, math.nan)
    odometry_mps = reply.odometry.trans[0] if reply and reply.event("cameraOdometry").valid else math.nan
    return (
        bool(pilot.alerts),
        *answer,
        odometry_mps,
        truth.speed_mps,
        math.nan if lead_m is None else lead_m,
        truth.gap_m,
    )


@dataclass(frozen=True)
class _LongDrive(Scenario):
    steps = round(16 / STEP_S)


_BEND, _STRAIGHT = _LongDrive(1 / 500, 0.0, 25.0), _LongDrive(0.0, 0.0, 27.0)
_BRAKING = Encounter(0.0, 0.0, 22.0, kind="braking lead", weather="sun", other_mps=10.0, gap_m=45.0, braking_mps2=2.0)
_BLIND = (stays_invalid, alerts, no_hard_braking)
_DARK, _GREY, _BRIGHT = 18, 70, 190

FAULTS: list[Trial] = [
    Fault("one dropped frame", _BEND, dropped, STEP_S, (no_alert,)),
    Fault("two dropped frames", _BEND, dropped, 2 * STEP_S, (no_alert,)),
    Fault("11 ms of skew", _BEND, skewed, 3.0, (no_alert,)),
    Fault("stalled cameras", _BEND, dropped, 1.5, (alerts,)),
    Fault("two frames in three dropped", _BEND, most_dropped, 4.0, (alerts,)),
    Fault("blinded behind a braking lead", _BRAKING, Covered(_DARK), 1.5, (keeps_lead, alerts), start_s=5.0),
    Fault("narrow camera covered, dark", _STRAIGHT, Covered(_DARK), 8.0, _BLIND),
    Fault("narrow camera covered, grey", _STRAIGHT, Covered(_GREY), 8.0, _BLIND),
    Fault("wide camera covered, grey", _STRAIGHT, Covered(_GREY, ("wide",)), 8.0, _BLIND),
    Fault("both cameras covered, bright", _STRAIGHT, Covered(_BRIGHT, ("narrow", "wide")), 8.0, _BLIND),
    Fault("a still picture with fresh noise", _STRAIGHT, Still(), 8.0, (own_odometry, *_BLIND)),
    Fault("reversing", replace(_STRAIGHT, speed_mps=-2.0), None, 3.0, (no_throttle, no_alert), start_s=0.0),
]
