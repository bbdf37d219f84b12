"""python -m selfdrive_e2e.benchmarks.labels [--clips DIR] [--stills DIR]"""

import argparse
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import cv2

from selfdrive_e2e.benchmarks.labels import generated, logged, stills
from selfdrive_e2e.benchmarks.labels.scores import Samples, summary, table
from selfdrive_e2e.drives.labelling.detector import load_detector
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.detector_file import detector_path


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Measure the labels that import reads from pictures.")
    add = parser.add_argument
    add("--drives", type=int, default=40, help="generated drives (default: %(default)s)")
    add("--frames", type=int, default=40, help="of each, at 5 Hz (default: %(default)s)")
    add("--seed", type=int, default=1000, help="those under 1000 are for tuning (default: %(default)s)")
    add("--clips", type=Path, metavar="DIR", help="OpenLKA's clips, with openpilot's lanes and leads in logs/")
    add("--stills", type=Path, metavar="DIR", help="CULane's stills, each with its NAME.lines.txt")
    add("--detector", default="detr", metavar="detr|none|ONNX", help="as for import (default: %(default)s)")
    args = parser.parse_args(argv)
    if args.drives < 0 or args.frames < 2:
        parser.error("--drives must be at least 0, and --frames at least 2")
    cv2.setNumThreads(1)
    try:
        clips = logged.clips_in(args.clips) if args.clips else []
        pictures = stills.stills_in(args.stills) if args.stills else []
        path = detector_path(args.detector, print)
        detect = load_detector(path) if path else None
        episodes = (generated.episode_of(args.seed, number, args.frames) for number in range(args.drives))
        _report("Generated drives", (generated.samples(episode, detect) for episode in episodes))
        _report("Real clips, against openpilot's logged model", (logged.samples(clip, detect) for clip in clips))
        _report("Real stills, against CULane's lines", stills.samples(pictures, detect))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


def _report(title: str, parts: Iterable[Samples]) -> None:
    if rows := summary(parts):
        print(f"{title}\n{table(rows)}\n", flush=True)


if __name__ == "__main__":
    sys.exit(main())
