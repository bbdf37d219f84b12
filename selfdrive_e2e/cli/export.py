"""`selfdrive-e2e export`: a policy's checkpoint in, a bundle out."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.errors import InputError

if TYPE_CHECKING:
    from selfdrive_e2e.bundle import Bundle


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", type=Path, metavar="CHECKPOINT", help="a policy's .safetensors file; with --scores, or a .bundle")
    add("--out", type=Path, required=True, metavar="BUNDLE", help="the .bundle file to write")
    add("--precision", choices=("fp32", "fp16", "int8"), type=str.lower, help="default: fp32")
    add("--drives", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
        help="calibrate, and compare with PyTorch, on these (default: film clips with the generator)")  # fmt: skip
    add("--smoothing-s", type=float, metavar="S", help="the steering filter's lag (default: 0.25)")
    add(
        "--symmetric", action="store_true", help="steer by the mean of the picture and its mirror image: twice the time"
    )
    add("--scores", type=Path, nargs="+", action="extend", default=[], metavar="JSON",
        help="record these results of `eval --json`, which must be of this very graph")  # fmt: skip


def run(args: argparse.Namespace) -> int:
    scoring = args.scores and args.checkpoint.suffix.lower() == ".bundle"
    bundle = _add_scores(args) if scoring else _export(args)
    manifest = bundle.manifest
    print(f"wrote {bundle.path}: {bundle.path.stat().st_size / 1e6:.1f} MB, {manifest.precision}")
    print(f"trained on: {manifest.trained_on}")
    print(f"validated on: {manifest.validated_on}")
    print(f"status: {manifest.control_status}")
    if not scoring:
        _print_parity(manifest.precision, manifest.scores)
    return 0


def _add_scores(args: argparse.Namespace) -> "Bundle":
    from selfdrive_e2e.export.validation import add_scores

    if args.precision or args.drives or args.symmetric or args.smoothing_s is not None:
        raise InputError(
            "--precision, --drives, --symmetric and --smoothing-s need a checkpoint; a bundle only takes --scores"
        )
    return add_scores(args.checkpoint, args.out, args.scores)


def _export(args: argparse.Namespace) -> "Bundle":
    require("onnxscript")  # torch imports it only once tracing is done
    from selfdrive_e2e.export.bundling import DEFAULT_SMOOTHING_S, export_checkpoint

    return export_checkpoint(
        args.checkpoint,
        args.out,
        DEFAULT_SMOOTHING_S if args.smoothing_s is None else args.smoothing_s,
        precision=args.precision or "fp32",
        drives=args.drives,
        score_files=args.scores,
        symmetric=args.symmetric,
        announce=lambda stage: print(stage, flush=True),
    )


def _print_parity(precision: str, scores: dict[str, Any]) -> None:
    stage, parity = "" if precision == "fp32" else f" (before {precision})", scores["parity"]
    print(f"largest relative difference from PyTorch: {scores['export_parity']:.1e}{stage}")
    others = f", calibrated on {parity['calibration_steps']} others" if parity["calibration_steps"] else ""
    print(f"difference from PyTorch over {parity['steps']} steps ({parity['frames']}){others}:")
    for name, values in parity["differences"].items():
        print(f"  {name:<20}{values['rms']:>10.2g} RMS{values['max']:>10.2g} at most")
