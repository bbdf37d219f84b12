"""Replay of ten copies of a segment, with and without the overlay: against real time, one thread and another checkout.

python -m selfdrive_e2e.benchmarks.replay_speed SEGMENT [--baseline CHECKOUT]
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import zstandard

from selfdrive_e2e.benchmarks.other_checkout import build
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.jobs.workers import cores
from selfdrive_e2e.recordings.log_file import read_messages
from selfdrive_e2e.recordings.segments import Segment, find_segments

COPIES = 10
TARGET = 3  # times the speed of release 0.1.0, on two cores
_MINUTE_NS, _MINUTE_FRAMES = 60 * 10**9, 1200


def write_copies(segment: Segment, count: int, folder: Path) -> None:
    """Each a minute after the last."""
    for number in range(count):
        (copy := folder / f"route--{number}").mkdir(parents=True)
        for kind, path in segment.files.items():
            if kind.endswith("camera"):
                (copy / path.name).symlink_to(path.resolve())
            else:
                messages = (_later(message, number) for message in read_messages(path, print))
                (copy / f"{kind}.zst").write_bytes(zstandard.compress(b"".join(messages)))


def _later(message: bytes, minutes: int) -> bytes:
    service, reader = decode_event(message)
    event = reader.as_builder()
    event.logMonoTime += minutes * _MINUTE_NS
    if service and service.endswith("EncodeIdx"):
        index = getattr(event, service)
        index.frameId += minutes * _MINUTE_FRAMES
        index.timestampSof += minutes * _MINUTE_NS
    return bytes(event.to_bytes())


@dataclass(frozen=True)
class Run:
    """Of the whole command, with its start."""

    length_s: float
    wall_s: float
    cpu_s: float
    peak_mb: float
    digest: str  # of predictions.csv and rlog.zst

    def __str__(self) -> str:
        return (
            f"{self.length_s:.0f} s in {self.wall_s:.1f} s, with {self.cpu_s:.1f} s of CPU: "
            f"{self.length_s / self.wall_s:.1f}x real time, {self.peak_mb:.0f} MB"
        )


def measure(label: str, route: Path, flags: Sequence[str], package: Path | None = None) -> Run:
    """`package` is imported in place of this one."""
    with tempfile.TemporaryDirectory() as folder:
        out, start_s = Path(folder), time.monotonic()
        command = [sys.executable, "-m", "selfdrive_e2e", "replay", str(route), "--out", folder, *flags]
        with (out / "stderr").open("w") as said:
            process = subprocess.Popen(command, cwd=package, stdout=subprocess.DEVNULL, stderr=said)
            _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.monotonic() - start_s
        if status:
            raise SystemExit(f"the replay failed:\n{(out / 'stderr').read_text()}")
        length_s = json.loads((out / "summary.json").read_text())["duration_s"]
        digest = hashlib.sha256((out / "predictions.csv").read_bytes() + (out / "rlog.zst").read_bytes()).hexdigest()
    run = Run(length_s, wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, digest)
    print(f"{label + ':':<26}{run}", flush=True)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure replay's speed, and how its memory grows.")
    parser.add_argument("segment", type=Path, help="an openpilot segment of a whole minute, with its log")
    parser.add_argument("--baseline", type=Path, metavar="CHECKOUT", help="race this source tree, with its own bundle")
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="ours (default: the shipped policy)")
    parser.add_argument("--minutes", type=int, default=COPIES, help=f"the route's length (default: {COPIES})")
    args = parser.parse_args()
    if not (segments := find_segments(args.segment)):
        parser.error("that is not an openpilot segment")
    if args.minutes < 1:
        parser.error("--minutes must be 1 or more")
    model = ["--model", str(args.model)] if args.model else []
    with tempfile.TemporaryDirectory() as folder:
        route, baseline = Path(folder, "route"), args.baseline and build(args.baseline, Path(folder))
        write_copies(segments[0], args.minutes, route)
        print(f"On {cores()} cores")
        serial = measure("no overlay, one thread", route, [*model, "--no-video", "--workers", "1"])
        for name, flags in (("no overlay", ["--no-video"]), ("overlay", [])):
            ours = measure(name, route, [*model, *flags])
            if ours.digest != serial.digest:
                raise SystemExit("its rows or its log are not those of one thread")
            verdicts = ["the rows and log of one thread"]
            if args.minutes > 1:
                first = measure(f"{name}, one minute", route / "route--0", [*model, *flags])
                verdicts.append(f"{ours.peak_mb - first.peak_mb:+.0f} MB against one minute")
            if baseline:
                theirs = measure(f"{name}, baseline", route, flags, baseline)
                verdicts.append(f"{theirs.wall_s / ours.wall_s:.2f}x as fast as the baseline (target {TARGET}x)")
            print(f"  {'; '.join(verdicts)}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
