"""`selfdrive-e2e export`: a policy's checkpoint or bundle in, a bundle or a plain ONNX file out."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfdrive_e2e.cli.extras import require
from selfdrive_e2e.errors import InputError

if TYPE_CHECKING:
    from selfdrive_e2e.bundle import Bundle


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", type=Path, nargs="?", metavar="CHECKPOINT",
        help="a policy's .safetensors file, or a .bundle or .onnx to copy (default: the shipped policy)")  # fmt: skip
    add("--out", type=Path, required=True, metavar="BUNDLE", help="the .bundle or plain .onnx file to write")
    add("--precision", choices=("fp32", "fp16", "int8"), type=str.lower, help="default: fp32")
    add("--drives", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
        help="calibrate, and compare with PyTorch, on these (default: film clips with the generator)")  # fmt: skip
    add("--smoothing-s", type=float, metavar="S", help="the steering filter's lag (default: 0.25)")
    add(
        "--symmetric", action="store_true", help="steer by the mean of the picture and its mirror image: twice the time"
    )
    add("--tolerance", type=float, metavar="MPS2",
        help="how far a command may be from PyTorch's, as in `replay --compare` (default: 0.1)")  # fmt: skip
    add("--scores", type=Path, nargs="+", action="extend", default=[], metavar="JSON",
        help="record these results of `eval --json`, which must be of this very graph")  # fmt: skip


def run(args: argparse.Namespace) -> int:
    from selfdrive_e2e.bundle import SHIPPED_BUNDLE
    from selfdrive_e2e.export.validation import BUNDLE_SUFFIXES, add_scores, check_destination

    check_destination(args.out)
    new_graph = args.precision or args.drives or args.symmetric or (args.smoothing_s, args.tolerance) != (None, None)
    copying = args.checkpoint.suffix.lower() in BUNDLE_SUFFIXES if args.checkpoint else not new_graph
    if copying and new_graph:
        raise InputError(
            "--tolerance, --precision, --drives, --symmetric and --smoothing-s need a checkpoint; "
            "a bundle only takes --scores"
        )
    bundle = add_scores(args.checkpoint or SHIPPED_BUNDLE, args.out, args.scores) if copying else _export(args)
    manifest = bundle.manifest
    print(f"wrote {bundle.path}: {bundle.path.stat().st_size / 1e6:.1f} MB, {manifest.precision}")
    print(f"trained on: {manifest.trained_on}")
    print(f"validated on: {manifest.validated_on}")
    print(f"status: {manifest.control_status}")
    if not copying:
        _print_int8_share(manifest.provenance["graph"])
        _print_parity(manifest.precision, manifest.scores)
    return 0


def _export(args: argparse.Namespace) -> "Bundle":
    from selfdrive_e2e.agreement import TOLERANCE_MPS2
    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.trainer.storage.released import RELEASED, released_checkpoint

    checkpoint, symmetric = args.checkpoint, args.symmetric
    if checkpoint is None:  # the same policy as the shipped bundle, whatever else changes
        symmetric = symmetric or load_bundle().manifest.provenance.get("symmetric") is True
    if checkpoint is None or (checkpoint.parts[:-1] == RELEASED.parts and not checkpoint.exists()):
        checkpoint = released_checkpoint(checkpoint.stem if checkpoint else "policy", "CHECKPOINT")
    require("onnxscript")  # torch imports it only once tracing is done
    from selfdrive_e2e.export.bundling import DEFAULT_SMOOTHING_S, export_checkpoint

    return export_checkpoint(
        checkpoint,
        args.out,
        DEFAULT_SMOOTHING_S if args.smoothing_s is None else args.smoothing_s,
        precision=args.precision or "fp32",
        drives=args.drives,
        score_files=args.scores,
        symmetric=symmetric,
        tolerance_mps2=TOLERANCE_MPS2 if args.tolerance is None else args.tolerance,
        announce=lambda stage: print(stage, flush=True),
    )


def _print_int8_share(cost: Any) -> None:
    if cost["int8_macs"]:
        print(f"in int8: {cost['int8_macs'] / cost['macs']:.0%} of the multiply-accumulates; the rest is float32")


def _print_parity(precision: str, scores: dict[str, Any]) -> None:
    stage, parity = "" if precision == "fp32" else f" (before {precision})", scores["parity"]
    print(f"largest relative difference from PyTorch: {scores['export_parity']:.1e}{stage}")
    others = f", calibrated on {parity['calibration_steps']} others" if parity["calibration_steps"] else ""
    print(f"difference from PyTorch over {parity['steps']} steps ({parity['frames']}){others}:")
    for name, values in parity["differences"].items():
        print(f"  {name:<20}{values['rms']:>10.2g} RMS{values['max']:>10.2g} at most")
