"""What `eval` runs and prints, once its flags have been checked."""

import argparse
from collections.abc import Sequence
from typing import Any

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.eval.calibration.drives import COLD_STARTS
from selfdrive_e2e.eval.calibration.run import run_cold_starts
from selfdrive_e2e.eval.calibration.scores import calibration_scores
from selfdrive_e2e.eval.closed_loop import BuiltIn, OpenSimulator, Outcome, run_suite
from selfdrive_e2e.eval.damage.cases import DAMAGE
from selfdrive_e2e.eval.damage.rules import damage_scores
from selfdrive_e2e.eval.damage.run import run_damage
from selfdrive_e2e.eval.kitti import motion_report
from selfdrive_e2e.eval.longitudinal import WITHOUT_LIGHTS
from selfdrive_e2e.eval.openpilot.cold_start import run_through_calibrationd
from selfdrive_e2e.eval.openpilot.faults import FAULTS
from selfdrive_e2e.eval.openpilot.lane_departure import LANE_DEPARTURE
from selfdrive_e2e.eval.openpilot.trials import run_trials, trial_scores
from selfdrive_e2e.eval.plots import write_plot
from selfdrive_e2e.eval.real_footage import check_highway, check_no_road_anywhere, check_recovery
from selfdrive_e2e.eval.results import further_scores
from selfdrive_e2e.eval.scores import suite_scores
from selfdrive_e2e.eval.suites import ALL_SUITES, find_scenario, spread
from selfdrive_e2e.eval.video import render_scenario
from selfdrive_e2e.firmware_shims.stack.process import Stack
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage


def _verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def _figures(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values.items() if isinstance(value, int | float))


def _simulator(name: str | None) -> OpenSimulator:
    if name != "metadrive":
        return BuiltIn
    from selfdrive_e2e.eval.metadrive.simulator import MetaDrive

    return MetaDrive


def find_stack(args: argparse.Namespace) -> Stack | None:
    if args.openpilot is None:
        return None
    return Stack.find(args.openpilot, args.openpilot_python, experimental=args.experimental, real_time=args.real_time)


def drive(args: argparse.Namespace, bundle: Bundle, names: Sequence[str], stack: Stack | None) -> dict[str, Any]:
    simulator, wire = _simulator(args.sim), stack or args.wire
    if args.tokenizer:
        from selfdrive_e2e.trainer.world_model.evaluation.reconstructed import Reconstructed

        simulator = Reconstructed(simulator, args.tokenizer.absolute())
    if args.video:
        name, scenario = find_scenario(args.video, names)
        outcome = render_scenario(args.out, scenario, bundle, args.pilot, args.seed, simulator, wire=wire)
        return {name: _summarise(args, bundle, name, [_announced(outcome)])}
    # One run for all suites, because a simulator may be slow to start.
    # Outside Experimental Mode openpilot does not stop for lights, and is not meant to.
    whole = ALL_SUITES | ({"longitudinal": WITHOUT_LIGHTS} if stack and not stack.experimental else {})
    suites = {name: spread(whole[name], args.limit) for name in names}
    scenarios = [scenario for suite in suites.values() for scenario in suite]
    options = {"simulator": simulator, "workers": args.workers, "finish": bool(args.plots), "wire": wire}
    options["ray_address"] = args.ray_address
    outcomes = [_announced(outcome) for outcome in run_suite(scenarios, bundle, args.pilot, args.seed, **options)]
    results = {
        name: _summarise(args, bundle, name, [outcome for outcome in outcomes if outcome.scenario in suite])
        for name, suite in suites.items()
    }
    if stack and args.pilot == "policy" and "longitudinal" in results:
        failed = [outcome.scenario for outcome in outcomes if outcome.longitudinal and not outcome.passed]
        controls = run_suite(failed, bundle, "true-state", args.seed, workers=args.workers, wire=stack)
        beyond = results["longitudinal"]["beyond_openpilot"] = [one.scenario.name for one in controls if not one.passed]
        print(f"  given the truth, openpilot too fails {len(beyond)} of these {len(failed)}", *beyond, sep="\n    ")
    return results


def try_out(args: argparse.Namespace, bundle: Bundle, stack: Stack) -> dict[str, Any]:
    trials, verdicts = spread(FAULTS if args.suite == "faults" else LANE_DEPARTURE, args.limit), []
    for verdict in run_trials(trials, stack, bundle, args.pilot, args.seed, args.workers):
        findings = "; ".join(filter(None, (verdict.fault, _figures(verdict.figures), ", ".join(verdict.alerts))))
        print(f"{_verdict(verdict.passed)}  {verdict.name}: {findings}", flush=True)
        verdicts.append(verdict)
    scores = trial_scores(verdicts)
    print(f"{args.suite}: {scores['passed']}/{scores['total']}")
    return scores


def spoil(args: argparse.Namespace, bundle: Bundle) -> dict[str, Any]:
    results = []
    for case, finding in run_damage(spread(DAMAGE, args.limit), bundle, args.seed, args.workers, args.ray_address):
        figures = {name: getattr(finding, name) for name in ("harm_s", "invalid_after_s", "valid_share", "green_share")}
        findings = "; ".join(filter(None, (finding.fault, _figures(figures))))
        print(f"{_verdict(not finding.fault)}  {case.name}: {findings}", flush=True)
        results.append((case, finding))
    scores = damage_scores(results)
    print(f"damage: {scores['passed']}/{scores['total']}\n  {_figures(scores)}")
    for kind, figures in scores["by_kind"].items():
        print(f"  {kind:<15}{_figures(figures)}")
    return scores


def _announced(outcome: Outcome) -> Outcome:
    ending = f"ends {outcome.final_error_m:+.2f} m off" + ", disengaged" * outcome.disengaged
    if outcome.longitudinal:
        room_m = min(outcome.longitudinal.gaps_m.min(), outcome.longitudinal.stop_lines_m.min())
        ending += f", at {outcome.speeds_mps[-1]:.1f} m/s" + f", with {room_m:.1f} m to spare" * bool(0 < room_m < 1e9)
        ending += f": {outcome.longitudinal_fault}" * bool(outcome.longitudinal_fault)
    ending += f"; alerts: {', '.join(outcome.alerts)}" * bool(outcome.alerts)
    print(f"{_verdict(outcome.passed)}  {outcome.scenario.name}: {ending}", flush=True)
    return outcome


def _summarise(args: argparse.Namespace, bundle: Bundle, name: str, outcomes: list[Outcome]) -> dict[str, Any]:
    def tally(scores: dict[str, Any]) -> str:
        error_m = scores["rms_position_error_m"]
        seen = "" if error_m is None else f" (lane position seen to {error_m:.2f} m RMS)"
        return f"{scores['passed']}/{scores['total']}{seen}"

    scores = suite_scores(outcomes)
    incidents = f"; {scores['contacts']} with contact, {scores['alerts']} with a take-over alert"
    print(f"{name}: {tally(scores)}{incidents * bool(args.openpilot or name == 'leads')}")
    if extra := further_scores(name, outcomes, bundle, args.seed):
        print(f"  {_figures(extra)}")
        if "lead" in extra:
            print(f"  lead: {_figures(extra['lead'])}")
        for condition, groups in extra["by_condition"].items():
            for value, group in groups.items():
                print(f"  {condition:<12}{value:<14}{tally(group)}")
        scores |= extra
    if args.plots:
        title = f"{name}: {args.pilot} in {args.sim or 'builtin'}, seed {args.seed}"
        write_plot(args.plots / f"{name}.svg", title, outcomes)
    return scores


def calibrate(args: argparse.Namespace, bundle: Bundle, stack: Stack | None) -> dict[str, Any]:
    starts, outcomes = spread(COLD_STARTS, args.limit), []
    if stack:
        runs = run_through_calibrationd(starts, stack, bundle, args.seed, args.workers)
    else:
        options = {"workers": args.workers, "wire": args.wire, "ray_address": args.ray_address}
        runs = run_cold_starts(starts, bundle, args.seed, **options)
    for outcome in runs:
        when = "and never calibrated" if outcome.seconds is None else f"after {outcome.seconds:.0f} s"
        when += ", and openpilot did not engage" * (outcome.engaged is False) + "".join(
            f", {a}" for a in outcome.alerts
        )
        print(f"{_verdict(outcome.passed)}  {outcome.start.name}: {outcome.error_deg:.2f} deg off {when}", flush=True)
        outcomes.append(outcome)
    scores = calibration_scores(outcomes)
    print(f"calibration: {scores['passed']}/{scores['total']}")
    rules = {f"{name} rules": figures for name, figures in scores["by_rules"].items()}
    for name, figures in (rules | {"share passing gates": scores["gates"]} | scores["deviations"]).items():
        print(f"  {name:<21}{_figures(figures)}")
    return scores


def check_footage(args: argparse.Namespace, bundle: Bundle) -> dict[str, Any]:
    checks = []
    if args.highway:
        highway = open_footage(args.highway, Hints())
        checks += check_highway(bundle, highway) + check_recovery(bundle, highway)
    if args.no_road:
        checks += check_no_road_anywhere(bundle, open_footage(args.no_road, Hints()))
    for check in checks:
        verdict, why = ("n/a ", "; it holds by construction") if check.by_construction else (_verdict(check.passed), "")
        print(f"{verdict}  {check.name}: {_figures(check.figures)}{why}")
    results: dict[str, Any] = {check.name: check.result for check in checks}
    if args.kitti:
        results["motion"] = motion_report(bundle, args.kitti)
        print(f"motion: {_figures(results['motion'])}")
    return results
