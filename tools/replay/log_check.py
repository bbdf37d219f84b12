"""Prove a converted bundle: replay a route that the same model drove, and compare our messages with those it logged.

The device's model saw the pictures before they were compressed, so the two never agree exactly.
"""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfdrive_e2e.action import Action, limit_action
from selfdrive_e2e.bundle import Bundle, load_bundle, write_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event
from selfdrive_e2e.manifest import LogCheck
from selfdrive_e2e.recordings.footage import Footage, Step
from selfdrive_e2e.recordings.read_ahead import read_ahead
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.replay.part import WHOLE, Part
from selfdrive_e2e.supervisor import Supervisor

MIN_SPEED_MPS = 5.0
MIN_DRIVING_S = 30.0
MIN_EVIDENCE_S = 3.0  # for each row
BEND_MPS2 = 0.5  # on a straight road, even steering the wrong way would agree
PERCENTILE = 95
MAX_INVALID_SHARE = 0.05

_AHEAD = 16  # of the 33 points: 2.5 s along the plan
_NEAR = 8  # 12 m along a line


@dataclass(frozen=True)
class Row:
    label: str
    unit: str
    tolerance: float
    needs: str = ""  # what the route must show, for it to be judged


ROWS = {
    "steering": Row("steering", "m/s^2", 0.2),
    "steering_in_bends": Row("steering in bends", "m/s^2", 0.25, "a bend"),
    "acceleration": Row("acceleration", "m/s^2", 0.3),
    "path": Row("path, 2.5 s ahead", "m", 0.4),
    "planned_speed": Row("planned speed", "m/s", 1.0),
    "lane_lines": Row("lane lines, 12 m ahead", "m", 0.2, "both lane lines"),
    "lane_line_probs": Row("lane line probability", "", 0.25),
    "lead_prob": Row("lead probability", "", 0.25),
    "lead_distance": Row("lead distance", "of it", 0.1, "a car ahead"),
    "lead_speed": Row("lead speed", "m/s", 1.5, "a car ahead"),
    "gas_press_prob": Row("throttle probability", "", 0.2),
    "translation": Row("odometry: speed", "m/s", 1.0, "cameraOdometry"),
    "rotation": Row("odometry: rotation", "rad/s", 0.01, "cameraOdometry"),
}


@dataclass(frozen=True)
class Verdict:
    driving_s: float
    differences: dict[str, float]  # at `PERCENTILE`, by the keys of `ROWS`; without those that the route cannot judge
    invalid_share: float  # of the moving steps that the logged model answered

    @property
    def failures(self) -> list[str]:
        failed = [ROWS[name].label for name, value in self.differences.items() if not value <= ROWS[name].tolerance]
        return failed + ["validity"] * (self.invalid_share > MAX_INVALID_SHARE)

    def lines(self) -> list[str]:
        lines = [
            f"Over {math.floor(self.driving_s)} s of driving, {PERCENTILE}% of steps differ from the log by at most:"
        ]
        for name, value in self.differences.items():
            row = ROWS[name]
            lines.append(f"  {row.label:<24}{value:>9.3g} {row.unit:<6} (limit {row.tolerance:g})")
        return [
            *lines,
            f"  {'steps that are invalid':<24}{self.invalid_share:>9.1%} {'':<6} (limit {MAX_INVALID_SHARE:.0%})",
        ]


class LogComparison:
    """Give it each step's messages, in order."""

    def __init__(self, settling_steps: int) -> None:
        self._settling_steps = settling_steps
        self._found: dict[str, list[float]] = {name: [] for name in ROWS}
        self._unbroken = self._moving = self._invalid = 0
        self._frame_id = -1
        self._logged_action = Action()

    def add(self, step: Step, ours: dict[str, bytes]) -> None:
        frame_id, speed_mps = step.frames.narrow.frame_id, step.vehicle.speed_mps or 0.0
        # After a break, the two histories differ until all that came before it has left them.
        unbroken, self._unbroken = self._unbroken if frame_id == self._frame_id + 1 else 0, 0
        self._frame_id = frame_id
        if step.logged.model_event is None:
            return
        event, moving = decode_event(ours["modelV2"])[1], speed_mps >= MIN_SPEED_MPS and not step.vehicle.reversing
        self._moving += moving
        self._invalid += moving and not event.valid
        if not event.valid:
            return
        self._unbroken = unbroken + 1
        with suppress(IndexError, *READ_ERRORS):  # a damaged or partial message is no evidence
            logged = decode_event(step.logged.model_event)[1].modelV2
            # controlsd limits the logged action later, and the daemon limits ours at once.
            wanted = logged.action.desiredCurvature, logged.action.desiredAcceleration
            if all(map(math.isfinite, wanted)):
                self._logged_action = limit_action(self._logged_action, *wanted, speed_mps, 1 / RATE_HZ)
            if moving and self._unbroken > self._settling_steps:
                found = _model_differences(event.modelV2, logged, self._logged_action, speed_mps)
                if odometry := step.logged.odometry_event:
                    found |= _odometry_differences(ours["cameraOdometry"], odometry)
                for name, value in found.items():
                    self._found[name].append(value if math.isfinite(value) else 1e30)

    def verdict(self) -> Verdict:
        """A route that can show neither a pass nor a failure is an error."""
        enough = {name: values for name, values in self._found.items() if len(values) >= MIN_EVIDENCE_S * RATE_HZ}
        differences = {name: float(np.percentile(values, PERCENTILE)) for name, values in enough.items()}
        verdict = Verdict(len(self._found["steering"]) / RATE_HZ, differences, self._invalid / max(self._moving, 1))
        if verdict.failures and self._moving >= MIN_DRIVING_S * RATE_HZ:
            return verdict
        if verdict.driving_s < MIN_DRIVING_S:
            raise InputError(
                f"only {math.floor(verdict.driving_s)} s of this route can be compared, and the check needs "
                f"{MIN_DRIVING_S:g} s: above {MIN_SPEED_MPS:g} m/s, calibrated, and with modelV2 in its rlog"
            )
        if lacking := dict.fromkeys(row.needs for name, row in ROWS.items() if name not in differences):
            needs = ", and with ".join(lacking)
            raise InputError(
                f"nothing differs too much, but the check also needs {MIN_EVIDENCE_S:g} s with {needs}. "
                "Give it more of the route, or another"
            )
        return verdict


def require_converted(bundle: Bundle) -> None:
    if bundle.manifest.modeld is None:
        raise InputError("--check-log needs --model with a bundle that `selfdrive-e2e convert` made")


def check_log(
    footage: Footage, bundle: Bundle, part: Part = WHOLE, on_step: Callable[[], None] = lambda: None
) -> Verdict:
    require_converted(bundle)
    if footage.kind != "route":
        raise InputError("--check-log needs an openpilot route, which holds what its model said")
    for needed in ("rlog", "fcamera", "ecamera"):
        if not any(needed in path.name.lower() for path in footage.files):
            raise InputError(
                f"--check-log needs the route's rlog, fcamera.hevc and ecamera.hevc, and it has no {needed}"
            )
    manifest = bundle.manifest
    history_s = manifest.inputs["feature_history"].shape[1] * manifest.history_spacing_s + manifest.frame_gap_s
    comparison, messages = LogComparison(round(history_s * RATE_HZ)), MessageBuilder()
    supervisor = Supervisor(Driver(bundle), recording=True)
    with closing(read_ahead(part.steps(footage), 4)) as steps:
        for step in steps:
            comparison.add(step, messages.build_report(supervisor.step(step.frames, step.vehicle), 0))
            on_step()
    return comparison.verdict()


def record(bundle: Bundle, verdict: Verdict) -> Bundle:
    """Write the verdict into the bundle's own file, in place of any earlier one."""
    stored = load_bundle(bundle.path)  # a check takes minutes
    if stored.manifest.identity != bundle.manifest.identity:
        raise InputError(f"{bundle.path} was replaced during the check, so nothing was recorded in it")
    check = LogCheck(passed=not verdict.failures, driving_s=verdict.driving_s, differences=verdict.differences)
    manifest = stored.manifest.model_copy(update={"log_check": check})
    return write_bundle(bundle.path.resolve(), manifest, stored.model, stored.reference)


def _model_differences(ours: Any, logged: Any, logged_action: Action, speed_mps: float) -> dict[str, float]:
    def apart(value: Callable[[Any], float]) -> float:
        return abs(value(ours) - value(logged))

    found = {
        "steering": abs(ours.action.desiredCurvature - logged_action.curvature) * speed_mps**2,
        "acceleration": abs(ours.action.desiredAcceleration - logged_action.accel),
        "path": apart(lambda model: model.position.y[_AHEAD]),
        "planned_speed": apart(lambda model: model.velocity.x[_AHEAD]),
        "lane_line_probs": max(apart(lambda m: m.laneLineProbs[1]), apart(lambda m: m.laneLineProbs[2])),
        "lead_prob": apart(lambda model: model.leadsV3[0].prob),
        "gas_press_prob": apart(lambda model: model.meta.disengagePredictions.gasPressProbs[1]),
    }
    if abs(logged_action.curvature) * speed_mps**2 >= BEND_MPS2:
        found["steering_in_bends"] = found["steering"]
    if min(logged.laneLineProbs[1], logged.laneLineProbs[2]) > 0.5:
        found["lane_lines"] = max(apart(lambda m: m.laneLines[1].y[_NEAR]), apart(lambda m: m.laneLines[2].y[_NEAR]))
    if (lead := logged.leadsV3[0]).prob > 0.5:
        found["lead_distance"] = apart(lambda model: model.leadsV3[0].x[0]) / max(lead.x[0], 1.0)
        found["lead_speed"] = apart(lambda model: model.leadsV3[0].v[0])
    return found


def _odometry_differences(our_event: bytes, logged_event: bytes) -> dict[str, float]:
    ours, logged = (decode_event(event)[1].cameraOdometry for event in (our_event, logged_event))
    return {
        "translation": math.hypot(*(ours.trans[axis] - logged.trans[axis] for axis in range(3))),
        "rotation": math.hypot(*(ours.rot[axis] - logged.rot[axis] for axis in range(3))),
    }
