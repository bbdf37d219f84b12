"""`replay --no-video` against real time, on one segment and on a route of ten copies of it.

python -m selfdrive_e2e.benchmarks.replay_speed SEGMENT
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import zstandard

from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.recordings.log_file import read_messages
from selfdrive_e2e.recordings.segments import Segment, find_segments

COPIES = 10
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


def measure(route: Path, out: Path) -> str:
    """Of the whole command, with its start."""
    start_s = time.monotonic()
    command = [sys.executable, "-m", "selfdrive_e2e", "replay", str(route), "--out", str(out), "--no-video"]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    seconds = time.monotonic() - start_s
    if status:
        raise SystemExit("the replay failed")
    length_s = json.loads((out / "summary.json").read_text())["duration_s"]
    return f"{length_s:.0f} s in {seconds:.1f} s: {length_s / seconds:.1f}x real time, {usage.ru_maxrss / 1024:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure replay's speed, and how its memory grows.")
    parser.add_argument("segment", type=Path, help="an openpilot segment of a whole minute, with its log")
    if not (segments := find_segments(parser.parse_args().segment)):
        parser.error("that is not an openpilot segment")
    for count in (1, COPIES):
        with tempfile.TemporaryDirectory() as folder:
            write_copies(segments[0], count, Path(folder, "route"))
            print(measure(Path(folder, "route"), Path(folder, "out")), flush=True)


if __name__ == "__main__":
    main()
