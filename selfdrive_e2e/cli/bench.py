"""`selfdrive-e2e bench`: speed and memory on this machine, against plain baselines."""

import argparse
import tempfile
from pathlib import Path

from selfdrive_e2e.cli.backend_options import CPU_BACKENDS
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import check_json_destination, write_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures to this file")
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="the bundle to run (default: the shipped one)")
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="the bundle's weights, for the PyTorch baseline (default: checkpoints/small/policy.safetensors, if there)",
    )
    parser.add_argument(
        "--backend", type=str.lower, choices=CPU_BACKENDS, default="cpu", help="what runs our step (default: cpu)"
    )
    parser.add_argument(
        "--baseline", type=Path, metavar="CHECKOUT", help="also build and race this source tree, with its own bundle"
    )
    group = parser.add_argument_group("in place of a bundle")
    group.add_argument(
        "--preset", metavar="NAME", help="time this size of model, such as paper, with untrained weights"
    )
    group.add_argument(
        "--precision", type=str.lower, choices=("fp32", "fp16", "int8"), help="the preset's precision (default: int8)"
    )


def run(args: argparse.Namespace) -> int:
    if args.preset is not None and (args.model or args.checkpoint):
        raise InputError("--preset makes its own weights, so it cannot go with --model or --checkpoint")
    if args.precision and args.preset is None:
        raise InputError("--precision needs --preset; a bundle has its own")
    if args.checkpoint is not None and not args.checkpoint.is_file():
        raise InputError(f"--checkpoint {args.checkpoint} is not a file")
    if args.json is not None:
        check_json_destination(args.json, (args.model, args.checkpoint))

    from selfdrive_e2e.benchmarks.other_checkout import build
    from selfdrive_e2e.benchmarks.suite import run_preset, run_suite
    from selfdrive_e2e.benchmarks.targets import format_results
    from selfdrive_e2e.bundle import load_bundle

    bundle = load_bundle(args.model) if args.preset is None else None
    with tempfile.TemporaryDirectory() as folder:
        baseline = args.baseline and build(args.baseline, Path(folder), every_kernel=bundle is None)
        if bundle:
            results = run_suite(bundle, args.checkpoint, backend=args.backend, baseline=baseline)
        else:
            results = run_preset(args.preset, args.precision or "int8", args.backend, baseline=baseline)
    try:
        print(format_results(results), flush=True)
    finally:  # a closed pipe must not cost the file, nor a full disk the table
        if args.json is not None:
            write_json(args.json, results)
    return 0
