"""`selfdrive-e2e export`: a policy's checkpoint in, a bundle out."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT", help="a policy's .safetensors file")
    parser.add_argument("--out", type=Path, required=True, metavar="BUNDLE", help="the .bundle file to write")
    parser.add_argument("--smoothing-s", type=float, metavar="S", help="the steering filter's lag (default: 0.2)")


def run(args: argparse.Namespace) -> int:
    import onnxscript  # noqa: F401  (torch imports it only once tracing is done; name a missing extra now)

    from selfdrive_e2e.export.bundling import DEFAULT_SMOOTHING_S, export_checkpoint

    smoothing_s = DEFAULT_SMOOTHING_S if args.smoothing_s is None else args.smoothing_s
    bundle = export_checkpoint(args.checkpoint, args.out, smoothing_s)
    print(f"wrote {bundle.path}: {bundle.path.stat().st_size / 1e6:.1f} MB, {bundle.manifest.precision}")
    print(f"trained on: {bundle.manifest.provenance['trained_on']}")
    print(f"largest relative difference from PyTorch: {bundle.manifest.scores['export_parity']:.1e}")
    return 0
