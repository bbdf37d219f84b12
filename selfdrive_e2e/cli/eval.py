"""`selfdrive-e2e eval`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfdrive_e2e.files import check_json_destination, write_json

if TYPE_CHECKING:
    from selfdrive_e2e.bundle import Bundle

FORMAT_VERSION = 1
_SUITES = ("lane_center", "lane_change")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", type=Path, metavar="BUNDLE", help="default: the shipped one")
    add("--sim", choices=("builtin",), help="run the closed-loop suites here (default, unless footage is given)")
    add("--suite", choices=_SUITES, help="run only this one")
    add("--pilot", choices=("policy", "frozen", "straight", "true-state"), default="policy",
        help="who steers: the policy, or a control that tests the suites (default: %(default)s)")  # fmt: skip
    add("--seed", type=int, default=0, help="other scenery, for diagnosis; reported scores use 0")
    add("--highway", type=Path, metavar="PATH", help="check lanes, calm and mirror on footage of steady driving")
    add("--no-road", type=Path, metavar="PATH", help="check that this footage, and blank frames, show no lanes")
    add("--json", type=Path, metavar="FILE", help="also write the results here")


def run(args: argparse.Namespace) -> int:
    """A score is a result and not an error, so the exit status is 0 whatever it is."""
    from selfdrive_e2e.bundle import load_bundle

    bundle = load_bundle(args.model)
    if args.json:
        check_json_destination(args.json, (bundle.path, args.highway, args.no_road))
    results: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if args.highway or args.no_road:
        results["footage"] = _check_footage(args, bundle)
    if args.sim or args.suite or "footage" not in results:
        results |= {name: _run_suite(args, bundle, name) for name in _SUITES if args.suite in (None, name)}
    if args.json:
        write_json(args.json, results)
    return 0


def _verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def _run_suite(args: argparse.Namespace, bundle: "Bundle", name: str) -> dict[str, Any]:
    from selfdrive_e2e.trainer.eval.closed_loop import run_suite
    from selfdrive_e2e.trainer.eval.scenarios import SUITES

    scenarios = {}
    for outcome in run_suite(SUITES[name], bundle, args.pilot, args.seed):
        print(
            f"{_verdict(outcome.passed)}  {outcome.scenario.name}: ends {outcome.final_error_m:+.2f} m off", flush=True
        )
        scenarios[outcome.scenario.name] = {"passed": outcome.passed, "final_error_m": outcome.final_error_m}
    passed = sum(bool(scenario["passed"]) for scenario in scenarios.values())
    print(f"{name}: {passed}/{len(scenarios)}")
    return {"passed": passed, "total": len(scenarios), "scenarios": scenarios}


def _check_footage(args: argparse.Namespace, bundle: "Bundle") -> dict[str, Any]:
    from selfdrive_e2e.replay import Hints, open_footage
    from selfdrive_e2e.trainer.eval.real_footage import blank_footage, check_highway, check_no_road

    checks = check_highway(bundle, open_footage(args.highway, Hints())) if args.highway else []
    if args.no_road:
        checks.append(check_no_road(bundle, "footage", open_footage(args.no_road, Hints())))
        checks += [check_no_road(bundle, kind, blank_footage(kind)) for kind in ("black", "white", "noise")]
    for check in checks:
        figures = ", ".join(f"{name} {value:.3g}" for name, value in check.figures.items())
        print(f"{_verdict(check.passed)}  {check.name}: {figures}")
    return {check.name: {"passed": check.passed, **check.figures} for check in checks}
