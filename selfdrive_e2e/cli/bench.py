"""`selfdrive-e2e bench`: speed and memory on this machine, against plain baselines."""

import argparse
from pathlib import Path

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


def run(args: argparse.Namespace) -> int:
    if args.checkpoint is not None and not args.checkpoint.is_file():
        raise InputError(f"--checkpoint {args.checkpoint} is not a file")
    if args.json is not None:
        check_json_destination(args.json, (args.model, args.checkpoint))

    from selfdrive_e2e.benchmarks.suite import run_suite
    from selfdrive_e2e.benchmarks.targets import format_results
    from selfdrive_e2e.bundle import load_bundle

    results = run_suite(load_bundle(args.model), args.checkpoint)
    try:
        print(format_results(results), flush=True)
    finally:  # a closed pipe must not cost the file, nor a full disk the table
        if args.json is not None:
            write_json(args.json, results)
    return 0
