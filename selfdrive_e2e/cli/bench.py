"""`selfdrive-e2e bench`: speed and memory on this machine, against plain baselines."""

import argparse
import json
import os
from pathlib import Path

from selfdrive_e2e.errors import InputError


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
        _check_destination(args.json, (args.model, args.checkpoint))

    from selfdrive_e2e.benchmarks.suite import run_suite
    from selfdrive_e2e.benchmarks.targets import format_results
    from selfdrive_e2e.bundle import load_bundle

    results = run_suite(load_bundle(args.model), args.checkpoint)
    try:
        print(format_results(results), flush=True)
    finally:  # a closed pipe must not cost the file, nor a full disk the table
        if args.json is not None:
            _write_whole(args.json, json.dumps(results, indent=2) + "\n")
    return 0


def _check_destination(path: Path, inputs: tuple[Path | None, ...]) -> None:
    """Fail now, not after the measurements."""
    if path.exists() and not path.is_file():
        raise InputError(f"--json {path} is not a regular file")
    if any(source is not None and source.resolve() == path.resolve() for source in inputs):
        raise InputError(f"--json {path} would overwrite an input")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"--json {path} is in a folder that cannot be written")


def _write_whole(path: Path, text: str) -> None:
    path = path.resolve()  # replace the file behind a link, not the link
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
