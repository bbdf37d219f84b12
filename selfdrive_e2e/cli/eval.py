"""`selfdrive-e2e eval`."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import check_json_destination, write_json

if TYPE_CHECKING:
    from selfdrive_e2e.bundle import Bundle
    from selfdrive_e2e.trainer.eval.closed_loop import OpenSimulator, Outcome

FORMAT_VERSION = 1
MAX_WORKERS = 256
_SUITES = {
    "builtin": ("lane_center", "lane_change", "stress", "longitudinal"),
    "metadrive": ("lane_center", "lane_change"),
}
_WIRE_SUITES = ("lane_center", "lane_change")  # the stress suite has cameras that no comma device has
_CALIBRATION = "calibration"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", type=Path, metavar="BUNDLE", help="default: the shipped one")
    add("--sim", choices=tuple(_SUITES), help="run the suites here (default: builtin, unless footage is given)")
    add("--set-up", action="store_true", help="with --sim metadrive: install it in an environment of its own, and stop")
    add(
        "--suite", choices=(*_SUITES["builtin"], _CALIBRATION), help="run only this one; calibration runs only if named"
    )
    add("--wire", action="store_true", help="drive through a daemon process, over VisionIPC and msgq")
    add("--pilot", choices=("policy", "frozen", "straight", "true-state"), default="policy",
        help="who steers: the policy, or a control that tests the suites (default: %(default)s)")  # fmt: skip
    add("--tokenizer", type=Path, metavar="PATH", help="show the policy every frame as this tokenizer rebuilds it")
    add("--seed", type=int, default=0, help="other scenery, for diagnosis; reported scores use 0")
    add("--workers", type=int, default=1, metavar="N", help="processes that drive scenarios (default: %(default)s)")
    add("--ray-address", metavar="HOST:PORT", help="drive them on this Ray cluster instead")
    add("--limit", type=int, metavar="N", help="only N scenarios of each suite, evenly spread")
    add("--plots", type=Path, metavar="DIR", help="draw offset against time for each suite, as SUITE.svg")
    add("--video", metavar="SCENARIO", help="run and film only this one: its name, or its number in --suite")
    add("--out", type=Path, metavar="FILE", help="the .mp4 file for --video")
    add("--highway", type=Path, metavar="PATH", help="check lanes, calm, mirror and recovery on steady driving")
    add("--no-road", type=Path, metavar="PATH", help="check that this footage, and blank frames, show no lanes")
    add("--kitti", type=Path, metavar="DIR", help="report speed and yaw-rate error on a KITTI odometry sequence")
    add("--json", type=Path, metavar="FILE", help="also write the results here")


def run(args: argparse.Namespace) -> int:
    """A score is a result and not an error, so the exit status is 0 whatever it is."""
    from selfdrive_e2e.bundle import load_bundle

    _check_flags(args)
    if args.set_up:
        from selfdrive_e2e.trainer.eval.metadrive.environment import set_up

        set_up()
        return 0
    bundle = load_bundle(args.model)
    _check_destinations(args, (bundle.path, args.highway, args.no_road, args.kitti, args.tokenizer))
    model = bundle.manifest.identity | {"precision": bundle.manifest.precision}
    results: dict[str, Any] = {"format_version": FORMAT_VERSION, "model": model}
    if args.highway or args.no_road or args.kitti:
        results["footage"] = _check_footage(args, bundle)
    if args.sim or args.suite or args.wire or args.limit or args.plots or args.video or "footage" not in results:
        results |= {"sim": args.sim or "builtin", "pilot": args.pilot, "seed": args.seed, "wire": args.wire}
        results |= {"tokenizer": args.tokenizer.name} if args.tokenizer else {}
        results |= _calibrate(args, bundle) if args.suite == _CALIBRATION else _drive(args, bundle)
    if args.json:
        write_json(args.json, results)
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    if args.set_up and args.sim != "metadrive":
        raise InputError("--set-up goes with --sim metadrive")
    if args.suite and args.sim == "metadrive" and args.suite not in _SUITES[args.sim]:
        raise InputError(f"the {args.suite} suite runs only with --sim builtin")
    if args.suite == _CALIBRATION and (args.pilot != "policy" or args.plots or args.video):
        raise InputError("nothing steers in the calibration suite, so it takes no --pilot, --plots or --video")
    if args.tokenizer and (args.wire or args.suite == _CALIBRATION or args.highway or args.no_road or args.kitti):
        raise InputError("--tokenizer goes only with the driving suites, without --wire")
    if args.wire and args.pilot != "policy":
        raise InputError("with --wire the daemon steers, so it cannot go with --pilot")
    if args.wire and args.suite == "stress":
        raise InputError("the stress suite has cameras that no comma device has, so it cannot go with --wire")
    if args.wire and sys.platform != "linux":
        raise InputError("--wire needs Linux")
    if args.wire and args.ray_address:
        raise InputError("--wire starts daemons on this machine, so it cannot go with --ray-address")
    if not 1 <= args.workers <= MAX_WORKERS:
        raise InputError(f"--workers must be between 1 and {MAX_WORKERS}, not {args.workers}")
    if args.limit is not None and args.limit < 1:
        raise InputError(f"--limit must be at least 1, not {args.limit}")
    if bool(args.video) != bool(args.out):
        raise InputError("--video SCENARIO and --out FILE go together")
    if args.out and (args.out.suffix.lower() != ".mp4" or (args.out.exists() and not args.out.is_file())):
        raise InputError(f"--out {args.out} must be a file whose name ends in .mp4")


def _check_destinations(args: argparse.Namespace, inputs: tuple[Path | None, ...]) -> None:
    if args.json:
        check_json_destination(args.json, (*inputs, args.out, args.plots))
    if args.out and any(source and source.resolve() == args.out.resolve() for source in inputs):
        raise InputError(f"--out {args.out} would overwrite an input")
    for folder in filter(None, (args.plots, args.out and args.out.parent)):
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder} is a folder that cannot be written")


def _verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def _figures(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values.items() if isinstance(value, int | float))


def _simulator(name: str | None) -> "OpenSimulator":
    from selfdrive_e2e.trainer.eval.closed_loop import BuiltIn

    if name != "metadrive":
        return BuiltIn
    from selfdrive_e2e.trainer.eval.metadrive.simulator import MetaDrive

    return MetaDrive


def _drive(args: argparse.Namespace, bundle: "Bundle") -> dict[str, Any]:
    from selfdrive_e2e.trainer.eval.closed_loop import run_suite
    from selfdrive_e2e.trainer.eval.suites import ALL_SUITES, find_scenario, spread
    from selfdrive_e2e.trainer.eval.video import film_scenario

    names = [args.suite] if args.suite else _WIRE_SUITES if args.wire else _SUITES[args.sim or "builtin"]
    simulator = _simulator(args.sim)
    if args.tokenizer:
        from selfdrive_e2e.trainer.eval.reconstructed import Reconstructed

        simulator = Reconstructed(simulator, args.tokenizer.absolute())
    if args.video:
        name, scenario = find_scenario(args.video, names)
        outcome = film_scenario(args.out, scenario, bundle, args.pilot, args.seed, simulator, wire=args.wire)
        return {name: _summarise(args, bundle, name, [_announced(outcome)])}
    # One run for all suites, because a simulator may be slow to start.
    suites = {name: spread(ALL_SUITES[name], args.limit) for name in names}
    scenarios = [scenario for suite in suites.values() for scenario in suite]
    options = {"simulator": simulator, "workers": args.workers, "finish": bool(args.plots), "wire": args.wire}
    options["ray_address"] = args.ray_address
    outcomes = [_announced(outcome) for outcome in run_suite(scenarios, bundle, args.pilot, args.seed, **options)]
    return {
        name: _summarise(args, bundle, name, [outcome for outcome in outcomes if outcome.scenario in suite])
        for name, suite in suites.items()
    }


def _announced(outcome: "Outcome") -> "Outcome":
    ending = f"ends {outcome.final_error_m:+.2f} m off" + ", on an invalid message" * outcome.disengaged
    if outcome.pacing:
        room_m = min(outcome.pacing.gaps_m.min(), outcome.pacing.stop_lines_m.min())
        ending += f", at {outcome.speeds_mps[-1]:.1f} m/s" + f", with {room_m:.1f} m to spare" * bool(0 < room_m < 1e9)
        ending += f": {outcome.pace_fault}" * bool(outcome.pace_fault)
    print(f"{_verdict(outcome.passed)}  {outcome.scenario.name}: {ending}", flush=True)
    return outcome


def _summarise(args: argparse.Namespace, bundle: "Bundle", name: str, outcomes: list["Outcome"]) -> dict[str, Any]:
    from selfdrive_e2e.trainer.eval.closed_loop import cameras_of
    from selfdrive_e2e.trainer.eval.plots import write_plot
    from selfdrive_e2e.trainer.eval.scores import longitudinal_scores, stress_scores, suite_scores

    def tally(scores: dict[str, Any]) -> str:
        error_m = scores["rms_position_error_m"]
        seen = "" if error_m is None else f" (lane position seen to {error_m:.2f} m RMS)"
        return f"{scores['passed']}/{scores['total']}{seen}"

    scores = suite_scores(outcomes)
    print(f"{name}: {tally(scores)}")
    if name in ("stress", "longitudinal"):
        extra = (
            stress_scores(outcomes, cameras_of(bundle), args.seed)
            if name == "stress"
            else longitudinal_scores(outcomes)
        )
        print(f"  {_figures(extra)}")
        for condition, groups in extra["by_condition"].items():
            for value, group in groups.items():
                print(f"  {condition:<12}{value:<14}{tally(group)}")
        scores |= extra
    if args.plots:
        title = f"{name}: {args.pilot} in {args.sim or 'builtin'}, seed {args.seed}"
        write_plot(args.plots / f"{name}.svg", title, outcomes)
    return scores


def _calibrate(args: argparse.Namespace, bundle: "Bundle") -> dict[str, Any]:
    from selfdrive_e2e.trainer.eval.calibration.drives import COLD_STARTS
    from selfdrive_e2e.trainer.eval.calibration.run import run_cold_starts
    from selfdrive_e2e.trainer.eval.calibration.scores import calibration_scores
    from selfdrive_e2e.trainer.eval.suites import spread

    starts, outcomes = spread(COLD_STARTS, args.limit), []
    for outcome in run_cold_starts(
        starts, bundle, args.seed, workers=args.workers, wire=args.wire, ray_address=args.ray_address
    ):
        when = "and never calibrated" if outcome.seconds is None else f"after {outcome.seconds:.0f} s"
        print(f"{_verdict(outcome.passed)}  {outcome.start.name}: {outcome.error_deg:.2f} deg off {when}", flush=True)
        outcomes.append(outcome)
    scores = calibration_scores(outcomes)
    print(f"{_CALIBRATION}: {scores['passed']}/{scores['total']}")
    rules = {f"{name} rules": figures for name, figures in scores["by_rules"].items()}
    for name, figures in (rules | {"share passing gates": scores["gates"]} | scores["deviations"]).items():
        print(f"  {name:<21}{_figures(figures)}")
    return {_CALIBRATION: scores}


def _check_footage(args: argparse.Namespace, bundle: "Bundle") -> dict[str, Any]:
    from selfdrive_e2e.replay import Hints, open_footage
    from selfdrive_e2e.trainer.eval.kitti import motion_report
    from selfdrive_e2e.trainer.eval.real_footage import blank_footage, check_highway, check_no_road, check_recovery

    checks = []
    if args.highway:
        highway = open_footage(args.highway, Hints())
        checks += check_highway(bundle, highway) + check_recovery(bundle, highway)
    if args.no_road:
        checks.append(check_no_road(bundle, "footage", open_footage(args.no_road, Hints())))
        checks += [check_no_road(bundle, kind, blank_footage(kind)) for kind in ("black", "white", "noise")]
    for check in checks:
        print(f"{_verdict(check.passed)}  {check.name}: {_figures(check.figures)}")
    results: dict[str, Any] = {check.name: {"passed": check.passed, **check.figures} for check in checks}
    if args.kitti:
        results["motion"] = motion_report(bundle, args.kitti)
        print(f"motion: {_figures(results['motion'])}")
    return results
