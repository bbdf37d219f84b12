"""From outcomes to the figures that are reported. A figure with nothing to measure is None."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from selfdrive_e2e.eval.closed_loop import Outcome
from selfdrive_e2e.eval.expert import run_expert
from selfdrive_e2e.eval.junctions import JunctionScenario
from selfdrive_e2e.eval.leads import lead_figures
from selfdrive_e2e.eval.longitudinal import STOPPED_MPS, Encounter
from selfdrive_e2e.eval.stress import StressScenario
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

HANDOVER_STEPS = round(1 / STEP_S)  # taking the wheel jolts every pilot alike, which would pull the ratio toward 1


def suite_scores(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    scenarios = {
        outcome.scenario.name: {
            "passed": outcome.passed,
            "disengaged": outcome.disengaged,
            "alerts": outcome.alerts,
            "final_error_m": outcome.final_error_m,
            "seconds": round(outcome.scored_steps * STEP_S, 2),
            "rms_position_error_m": _position_error_m([outcome]),
            **(
                {"fault": outcome.longitudinal_fault, **longitudinal_figures([outcome])} if outcome.longitudinal else {}
            ),
        }
        for outcome in outcomes
    }
    contacts = sum(_impact_mps(outcome) is not None for outcome in outcomes)
    alerts = alert_figures([outcome.alerts for outcome in outcomes])
    return _tally(outcomes) | {"contacts": contacts, **alerts, "scenarios": scenarios}


def alert_figures(runs: Sequence[Sequence[str]]) -> dict[str, Any]:
    """From the names of each scenario's take-over alerts: how many scenarios had any, and how many had each."""
    return {"alerts": sum(map(bool, runs)), "by_alert": dict(Counter(name for names in runs for name in names))}


def stress_scores(outcomes: Sequence[Outcome], cameras: tuple[Camera, Camera], seed: int) -> dict[str, Any]:
    """What the stress suite reports beyond `suite_scores`. The expert's jerk is taken over the same steps."""
    groups: dict[str, dict[str, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
    jerks, expert_jerks = [], []
    for outcome in outcomes:
        scenario, steps = outcome.scenario, slice(HANDOVER_STEPS, outcome.scored_steps)
        assert isinstance(scenario, StressScenario)
        jerks.append(outcome.jerks_mps3[steps])
        expert_jerks.append(run_expert(scenario, scenario.build(cameras, seed)).jerks_mps3[steps])
        for condition, value in scenario.conditions.items():
            groups[condition][value].append(outcome)
    departures = sum(not outcome.passed for outcome in outcomes)
    km = sum(float(outcome.speeds_mps[: outcome.scored_steps].sum()) for outcome in outcomes) * STEP_S / 1000
    jerk, expert_jerk = _rms(jerks), _rms(expert_jerks)
    return {
        "share_passed": 1 - departures / len(outcomes),
        "km": km,
        "km_per_departure": km / departures if departures else None,
        "rms_offset_m": _rms(outcome.offsets_m[: outcome.scored_steps] for outcome in outcomes),
        "rms_jerk_mps3": jerk,
        "expert_rms_jerk_mps3": expert_jerk,
        "jerk_ratio": jerk / expert_jerk if jerk is not None and expert_jerk else None,
        "by_condition": {
            condition: {value: _tally(values[value]) for value in sorted(values)}
            for condition, values in groups.items()
        },
    }


def longitudinal_scores(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """What the longitudinal suite reports beyond `suite_scores`."""
    kinds: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in outcomes:
        assert isinstance(outcome.scenario, Encounter)
        kinds[outcome.scenario.kind].append(outcome)
    by_kind = {kind: _tally(group) | longitudinal_figures(group) for kind, group in kinds.items()}
    return longitudinal_figures(outcomes) | {"by_condition": {"kind": by_kind}}


def junction_scores(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """What the junction suite reports beyond `suite_scores`."""
    kinds: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in outcomes:
        assert isinstance(outcome.scenario, JunctionScenario)
        kinds[outcome.scenario.kind].append(outcome)
    return {"by_condition": {"kind": {kind: _tally(group) for kind, group in kinds.items()}}}


def longitudinal_figures(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Jerk is taken while the car rolls: coming to rest ends any braking at once."""
    traces = [outcome.longitudinal for outcome in outcomes if outcome.longitudinal]
    speeds = [np.where(one.speeds_mps > STOPPED_MPS, one.speeds_mps, np.nan)[: one.scored_steps] for one in outcomes]

    def least(runs: Iterable[Floats]) -> float | None:
        return found if np.isfinite(found := min(float(run.min()) for run in runs)) else None

    impacts_mps = [impact for impact in map(_impact_mps, outcomes) if impact is not None]
    leads = [(trace.true_leads, trace.seen_leads) for trace in traces]
    return {
        "least_gap_m": least(trace.gaps_m for trace in traces),
        "least_to_line_m": least(trace.stop_lines_m for trace in traces),
        "rms_jerk_mps3": _rms(np.diff(run, 2)[HANDOVER_STEPS:] / STEP_S**2 for run in speeds),
        "hard_brake_warnings": sum(bool(trace.hard_braking.any()) for trace in traces),
        "contacts": len(impacts_mps),
        "worst_impact_mps": max(impacts_mps, default=None),
        "lead": lead_figures(*(np.concatenate(runs) for runs in zip(*leads, strict=True))),
    }


def _impact_mps(outcome: Outcome) -> float | None:
    """How fast the car was closing on what it hit, if it hit anything."""
    if outcome.longitudinal is None or outcome.longitudinal.gaps_m.min() > 0:
        return None
    last = outcome.scored_steps - 1
    return float(outcome.speeds_mps[last] - np.nan_to_num(outcome.longitudinal.true_leads[last, 1]))


def _tally(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    passed = sum(outcome.passed for outcome in outcomes)
    return {"passed": passed, "total": len(outcomes), "rms_position_error_m": _position_error_m(outcomes)}


def _position_error_m(outcomes: Sequence[Outcome]) -> float | None:
    return _rms(outcome.position_errors_m[: outcome.scored_steps] for outcome in outcomes)


def _rms(runs: Iterable[Floats]) -> float | None:
    values = np.concatenate(list(runs))
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else None
