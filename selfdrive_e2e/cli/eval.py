"""`selfdrive-e2e eval`."""

import argparse
import os
import sys
from pathlib import Path

from selfdrive_e2e.cli import footage_options
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import check_json_destination, write_json

MAX_WORKERS = 256
SOME_SKIPPED = 3  # the exit status, if --real could not read every recording
_SUITES = {
    "builtin": ("lane_center", "lane_change", "stress", "longitudinal", "leads"),
    "metadrive": ("lane_center", "lane_change"),
}
_NAMED_SUITES = ("junctions", "people")
_WIRE_SUITES = ("lane_center", "lane_change")  # the stress suite has cameras that no comma device has
_OPENPILOT_SUITES = (*_WIRE_SUITES, "longitudinal")
_TRIALS = ("lane_departure", "faults")  # only openpilot can say how these went
_CALIBRATION, _DAMAGE = "calibration", "damage"
_NOT_WITH_DAMAGE = ("wire", "openpilot", "tokenizer", "plots", "video")
_NOT_WITH_REAL = ("sim", "suite", "wire", "tokenizer", "seed", "ray_address", "video", "openpilot")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", type=Path, metavar="BUNDLE", help="default: the shipped one")
    add("--sim", choices=tuple(_SUITES), help="run the suites here (default: builtin, unless footage is given)")
    add("--set-up", action="store_true", help="with --sim metadrive: install it in an environment of its own, and stop")
    add("--suite", choices=(*_SUITES["builtin"], *_NAMED_SUITES, _CALIBRATION, _DAMAGE, *_TRIALS),
        help="run only this one; the last six run only if named, and the last two need --openpilot")  # fmt: skip
    add("--wire", action="store_true", help="drive through a daemon process, over VisionIPC and msgq")
    add("--pilot", choices=("policy", "frozen", "straight", "true-state"), default="policy",
        help="who steers: the policy, or a control that tests the suites (default: %(default)s)")  # fmt: skip
    add("--tokenizer", type=Path, metavar="PATH", help="show the policy every frame as this tokenizer rebuilds it")
    add("--seed", type=int, default=0, help="other scenery: under 1000 for diagnosis, and from 1000 to publish")
    add("--workers", type=int, default=1, metavar="N", help="processes that drive scenarios (default: %(default)s)")
    add("--ray-address", metavar="HOST:PORT", help="drive them on this Ray cluster instead")
    add("--limit", type=int, metavar="N", help="only N scenarios of each suite, evenly spread")
    add("--plots", type=Path, metavar="DIR", help="draw offset against time for each suite, as SUITE.svg")
    add("--video", metavar="SCENARIO", help="run and film only this one: its name, or its number in --suite")
    add("--out", type=Path, metavar="FILE", help="the .mp4 file for --video, or for the closed loop of --real")
    add("--highway", type=Path, metavar="PATH", help="check lanes, calm, mirror and recovery on steady driving")
    add("--no-road", type=Path, metavar="PATH", help="check that this footage, and blank frames, show no lanes")
    add("--kitti", type=Path, metavar="DIR", help="report speed and yaw-rate error on a KITTI odometry sequence")
    add("--json", type=Path, metavar="FILE", help="also write the results here")
    add = parser.add_argument_group("the real benchmark").add_argument
    add("--real", type=Path, nargs="+", action="extend", default=[], metavar="PATH",
        help="score on recordings, imported drives, labelled stills, or a .toml list of them")  # fmt: skip
    add("--imports", type=Path, metavar="DIR", help="keep the recordings' imports here, and use them again")
    add("--detector", metavar="detr|none|ONNX", help="labels their leads (default: detr, if it can be had)")
    footage_options.add_arguments(parser)
    add = parser.add_argument_group("through openpilot").add_argument
    add("--openpilot", type=Path, metavar="DIR", help="put this built checkout's processes between daemon and car")
    add("--experimental", action="store_true", help="switch its Experimental Mode on")
    add("--real-time", action="store_true", help="run them as separate processes at their real pace, not in lock step")
    add("--openpilot-python", type=Path, metavar="PATH", help="the Python that runs it (default: DIR/.venv's, or ours)")


def run(args: argparse.Namespace) -> int:
    """A score is a result and not an error, so the exit status is 0 whatever it is."""
    _check_flags(args)
    if args.set_up:
        from selfdrive_e2e.eval.metadrive.environment import set_up

        set_up()
        return 0
    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.cli.eval_real import score_real
    from selfdrive_e2e.cli.eval_runs import calibrate, check_footage, drive, find_stack, spoil, try_out
    from selfdrive_e2e.eval.real.listing import find_entries
    from selfdrive_e2e.eval.real.table import benchmark_tables
    from selfdrive_e2e.eval.results import conditions, header
    from selfdrive_e2e.recordings.footage import Hints

    stack, hints = find_stack(args), footage_options.hints(args)
    if hints != Hints() and not args.real:
        raise InputError("the flags that describe footage go with --real")
    bundle, entries = load_bundle(args.model), find_entries(args.real, hints) if args.real else []
    recordings = (*args.real, *(entry.path for entry in entries), *(entry.hints.motion for entry in entries))
    _check_destinations(args, (bundle.path, args.highway, args.no_road, args.kitti, args.tokenizer, *recordings))
    results = header(bundle)
    if args.highway or args.no_road or args.kitti:
        results["footage"] = check_footage(args, bundle)
    wire = args.wire or stack is not None
    if entries:
        results["real"] = score_real(args, bundle, entries)
    elif args.sim or args.suite or wire or args.limit or args.plots or args.video or "footage" not in results:
        results |= conditions(args.sim or "builtin", args.pilot, args.seed, wire)
        if stack:
            results["openpilot"] = stack.checkout.version
            results |= {"experimental": stack.experimental, "real_time": stack.real_time}
            results |= {"limit": args.limit} if args.limit else {}  # so that a part cannot pass for the whole
        results |= {"tokenizer": args.tokenizer.name} if args.tokenizer else {}
        if args.suite == _CALIBRATION:
            results[_CALIBRATION] = calibrate(args, bundle, stack)
        elif args.suite == _DAMAGE:
            results |= {"limit": args.limit} if args.limit else {}
            results[_DAMAGE] = spoil(args, bundle)
        elif stack and args.suite in _TRIALS:
            results[args.suite] = try_out(args, bundle, stack)
        else:
            results |= drive(args, bundle, _suite_names(args), stack)
    if args.json:
        write_json(args.json, results)
    if entries:  # last, so that a closed pipe loses no results
        print(benchmark_tables(results["real"]))
    return SOME_SKIPPED if entries and results["real"]["skipped"] else 0


def _suite_names(args: argparse.Namespace) -> tuple[str, ...]:
    if args.suite:
        return (args.suite,)
    available = _SUITES[args.sim or "builtin"]
    usual = _OPENPILOT_SUITES if args.openpilot else _WIRE_SUITES if args.wire else available
    # The leads suite has the longitudinal one's names, so --video could not tell them apart.
    return tuple(name for name in usual if name in available and not (args.video and name == "leads"))


def _check_openpilot_flags(args: argparse.Namespace) -> None:
    if not args.openpilot:
        if args.experimental or args.real_time or args.openpilot_python:
            raise InputError("--experimental, --real-time and --openpilot-python need --openpilot DIR")
        if args.suite in _TRIALS:
            raise InputError(f"the {args.suite} suite needs --openpilot DIR")
        return
    if sys.platform != "linux":
        raise InputError("--openpilot needs Linux")
    if args.tokenizer or args.ray_address:
        raise InputError("--openpilot starts daemons on this machine, so it takes no --tokenizer or --ray-address")
    if args.pilot not in ("policy", "true-state") or (args.suite == "faults" and args.pilot != "policy"):
        raise InputError("with --openpilot the pilot is the policy or, except in the faults suite, true-state")
    if args.suite == "leads":
        raise InputError("the leads suite stands in for openpilot: with --openpilot, run --suite longitudinal")
    if args.suite in _TRIALS and (args.plots or args.video):
        raise InputError(f"the {args.suite} suite takes no --plots or --video")
    if args.real_time and (args.workers > 1 or args.video or args.sim == "metadrive"):
        raise InputError("--real-time needs the machine to itself, so it takes no --workers, --video or MetaDrive")


def _check_real_flags(args: argparse.Namespace) -> None:
    if not args.real:
        if args.imports or args.detector:
            raise InputError(f"--{'imports' if args.imports else 'detector'} goes with --real")
        return
    if given := [name for name in _NOT_WITH_REAL if getattr(args, name)] + ["pilot"] * (args.pilot != "policy"):
        advice = {"video": ": --out alone films its closed loop", "pilot": ": it always runs its controls"}
        raise InputError(f"--real takes no --{given[0].replace('_', '-')}{advice.get(given[0], '')}")
    if args.out and args.workers > 1:
        raise InputError("--real films from one process, so --out cannot go with --workers")


def _check_damage_flags(args: argparse.Namespace) -> None:
    given = [name for name in _NOT_WITH_DAMAGE if getattr(args, name)] + ["pilot"] * (args.pilot != "policy")
    if args.suite == _DAMAGE and given:
        raise InputError(f"the damage suite shows the policy a recorded drive, so it takes no --{given[0]}")


def _check_flags(args: argparse.Namespace) -> None:
    _check_real_flags(args)
    _check_damage_flags(args)
    _check_openpilot_flags(args)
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
    if bool(args.video) != bool(args.out) and not args.real:
        raise InputError("--video SCENARIO and --out FILE go together")
    if args.out and (args.out.suffix.lower() != ".mp4" or (args.out.exists() and not args.out.is_file())):
        raise InputError(f"--out {args.out} must be a file whose name ends in .mp4")


def _check_destinations(args: argparse.Namespace, inputs: tuple[Path | None, ...]) -> None:
    if args.json:
        check_json_destination(args.json, (*inputs, args.out, args.plots, args.imports))
    if args.out and any(source and source.resolve() == args.out.resolve() for source in inputs):
        raise InputError(f"--out {args.out} would overwrite an input")
    for folder in filter(None, (args.plots, args.imports, args.out and args.out.parent)):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder} is a folder that cannot be written")
