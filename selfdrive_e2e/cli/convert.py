"""`selfdrive-e2e convert`: openpilot's own model in, a bundle out."""

import argparse
from pathlib import Path
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source", type=Path, metavar="OPENPILOT_DIR|FILE.onnx", help="a checkout, or its driving model, split or single"
    )
    add("--out", type=Path, required=True, metavar="BUNDLE", help="the .bundle file to write")
    add("--precision", choices=("fp32", "fp16"), type=str.lower, default="fp32",
        help="fp32 (the default) suits a CPU; fp16 keeps the file's own types, for a GPU")  # fmt: skip


def run(args: argparse.Namespace) -> int:
    from selfdrive_e2e.export.stock.conversion import convert_model

    bundle = convert_model(args.source, args.out, args.precision)
    provenance: dict[str, Any] = bundle.manifest.provenance
    print(f"wrote {bundle.path}: {bundle.path.stat().st_size / 1e6:.1f} MB, {bundle.manifest.precision}")
    print(f"converted from: {', '.join(source['file'] for source in provenance['converted_from'])}")
    if provenance["rules"]["from_source"]:
        print("warp, delays and smoothing: as in the modeld.py beside it")
    else:
        print("warp, delays and smoothing: as in openpilot 0.11.1. For another release, convert from its checkout")
    print(f"status: {bundle.manifest.control_status}")
    return 0
