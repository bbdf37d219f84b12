"""python -m selfdrive_e2e.benchmarks.localiser --real ../shared/real"""

import argparse
import tempfile
from pathlib import Path

import cv2

from selfdrive_e2e.benchmarks.localiser import generated, real

REAL_PARTS, GENERATED_PARTS = ("memory", "kitti", "wheel", "aim"), ("drift", "lens")
_WINDING_FOCAL_PX = 1800.0  # about; memory does not depend on it


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the poses, the lens and the aim that video alone gives.")
    parser.add_argument("--real", type=Path, metavar="DIR", help="the real footage; without it, only generated drives")
    parser.add_argument("--only", nargs="+", choices=(*REAL_PARTS, *GENERATED_PARTS))
    parser.add_argument("--seed", type=int, default=1000, help="of the first drive; tuning used some under 3000")
    parser.add_argument("--drives", type=int, default=10, help="default: %(default)s")
    parser.add_argument("--films", type=Path, metavar="DIR", help="keep the generated videos here, and reuse them")
    args = parser.parse_args()
    parts = set(args.only or (*(REAL_PARTS if args.real else ()), *GENERATED_PARTS))
    if parts & set(REAL_PARTS) and not (args.real and (args.real / "bench").is_dir()):
        parser.error("--real must name the folder that holds bench/ and train/")
    cv2.setNumThreads(1)
    if "memory" in parts:
        real.report_memory(args.real / "train/winding-road/drive.mp4", _WINDING_FOCAL_PX)
    if "kitti" in parts:
        real.report_kitti(args.real / "bench/kitti-town")
        real.report_kitti(args.real / "kitti")
    if "wheel" in parts:
        real.report_wheel(args.real / "train/winding-road/drive.mp4")
        real.report_wheel(args.real / "bench/winding-road/drive.mp4")
    if "aim" in parts:
        real.report_aims(args.real / "bench/comma-clips")
    with tempfile.TemporaryDirectory() as scratch:
        folder, seeds = args.films or Path(scratch), range(args.seed, args.seed + args.drives)
        folder.mkdir(parents=True, exist_ok=True)
        if "drift" in parts:
            generated.report_drift(seeds, folder)
        if "lens" in parts:
            generated.report_lenses(seeds, folder)


if __name__ == "__main__":
    main()
