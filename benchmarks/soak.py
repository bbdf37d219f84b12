"""Run the daemon at 20 Hz beside a busy core, and report dropped frames, memory growth, latency and start-up time."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import check_json_destination, write_json

FORMAT_VERSION = 1
TARGETS = {"dropped_percent": 0.1, "invalid_percent": 0.1, "resident_growth_mb": 5.0, "first_valid_s": 2.0}
MIN_MINUTES, MAX_MINUTES = 0.01, 24 * 60

_MEMORY = {"RssAnon": "private", "RssFile": "files", "RssShmem": "shared"}
_WARM_UP_S = 3.0  # the history is full, and every camera buffer has been read
_GRACE_FRAMES = 4  # sent after the last that counts, so that its answer has time to come
_LOG_LINES = 50
# It ends with its parent, however that ends.
_BUSY = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(100_000))"


@dataclass
class Record:
    """What happened from the first valid message on."""

    first_valid_s: float = 0.0
    frames: range = range(0)
    latencies_ns: dict[int, int] = field(default_factory=dict)  # by frame ID, for each frame that was answered
    messages: int = 0
    invalid: int = 0
    memory_kb: list[dict[str, int]] = field(default_factory=list)  # once a second, after the warm-up

    def figures(self) -> dict[str, float]:
        latencies_ms = np.array([self.latencies_ns[n] for n in self.frames if n in self.latencies_ns]) / 1e6
        start, end = self.memory_kb[0], self.memory_kb[-1]
        totals_mb = [sum(sample.values()) * 1024 / 1e6 for sample in self.memory_kb]
        return {
            "frames": len(self.frames),
            "dropped_percent": 100 * (1 - len(latencies_ms) / len(self.frames)),
            "invalid_percent": 100 * self.invalid / self.messages,
            "first_valid_s": self.first_valid_s,
            **{f"latency_p{p:g}_ms": float(np.percentile(latencies_ms, p)) for p in (50, 99, 99.9)},
            "latency_max_ms": float(latencies_ms.max()),
            "resident_mb": totals_mb[-1],
            "resident_growth_mb": max(totals_mb) - totals_mb[0],
            **{f"{kind}_growth_mb": (end[kind] - start[kind]) * 1024 / 1e6 for kind in start},
        }


def soak(model: Path | None, minutes: float, *, busy: bool) -> dict[str, Any]:
    """Takes over this process's `OPENPILOT_PREFIX`: on the default rings it would displace a running openpilot."""
    from selfdrive_e2e.benchmarks.soak_feeder import Feeder
    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.firmware_shims.daemon_process import PATIENCE_S, DaemonProcess
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus, ring_folder
    from selfdrive_e2e.firmware_shims.schema import decode_event
    from selfdrive_e2e.firmware_shims.services import SUBSCRIBED

    bundle, record = load_bundle(model), Record()
    with ExitStack() as stack:
        prefix = os.environ["OPENPILOT_PREFIX"] = Path(stack.enter_context(tempfile.TemporaryDirectory())).name
        stack.callback(shutil.rmtree, ring_folder(prefix), ignore_errors=True)
        bus = stack.enter_context(closing(MsgqBus(SUBSCRIBED, ["modelV2"])))
        feeder = stack.enter_context(closing(Feeder(bus, bundle.manifest)))
        if busy:
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", _BUSY])).kill)

        start_ns, start_cpu_s = time.monotonic_ns(), time.process_time()
        daemon = DaemonProcess(["--transport=msgq", f"--model={bundle.path}"])
        stack.callback(daemon.stop)
        sample_ns = 0
        while not record.frames or len(feeder.sent_ns) < record.frames.stop + _GRACE_FRAMES:
            feeder.tick()
            if not daemon.running or (not record.frames and time.monotonic_ns() > start_ns + PATIENCE_S * 1e9):
                raise daemon.failure("sent no valid message")
            for _, data in bus.receive():
                event = decode_event(data)[1]
                frame_id, time_ns = event.modelV2.frameId, event.logMonoTime
                if event.valid and not record.frames:
                    record.first_valid_s = (time_ns - start_ns) / 1e9
                    record.frames = range(frame_id, frame_id + round(minutes * 60 * 20))
                    sample_ns = time_ns + round(min(_WARM_UP_S, minutes * 30) * 1e9)
                if frame_id in record.frames:
                    record.messages += 1
                    record.invalid += not event.valid
                    record.latencies_ns.setdefault(frame_id, time_ns - feeder.sent_ns[frame_id])
            if record.frames and time.monotonic_ns() >= sample_ns:
                record.memory_kb.append(_resident_kb(daemon.process.pid))
                sample_ns += 10**9
        record.memory_kb.append(_resident_kb(daemon.process.pid))
        figures = record.figures() | {
            "feeder_cpu_percent": 1e11 * (time.process_time() - start_cpu_s) / (time.monotonic_ns() - start_ns),
            "feeder_late_max_ms": feeder.worst_lateness_ns / 1e6,
        }
        return {
            "format_version": FORMAT_VERSION,
            "setup": {"model": bundle.manifest.sha256, "minutes": minutes, "own_busy_process": busy},
            "figures": figures,
            "met": {name: figures[name] < limit for name, limit in TARGETS.items()},
            "log": daemon.log[:_LOG_LINES],
        }


def _resident_kb(pid: int) -> dict[str, int]:
    fields = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return {kind: int(fields.get(name, "0").split()[0]) for name, kind in _MEMORY.items()}


def _run(args: argparse.Namespace) -> bool:
    if not MIN_MINUTES <= args.minutes <= MAX_MINUTES:
        raise InputError(f"--minutes must be between {MIN_MINUTES:g} and {MAX_MINUTES:g}")
    if sys.platform != "linux":
        raise InputError("VisionIPC needs Linux")
    if args.json:
        check_json_destination(args.json, [args.model])
    result = soak(args.model, args.minutes, busy=not args.already_busy)
    print(*result["log"], sep="\n")
    for name, value in result["figures"].items():
        verdict = f"  under {TARGETS[name]:g}: {'met' if result['met'][name] else 'MISSED'}" if name in TARGETS else ""
        print(f"{name:22}{value:10.3f}{verdict}")
    if args.json:
        write_json(args.json, result)
    return all(result["met"].values())


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}.soak", description=__doc__, allow_abbrev=False)
    parser.add_argument("--minutes", type=float, default=30.0, help="how long to run (default: %(default)g)")
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="the bundle to run (default: the shipped one)")
    parser.add_argument("--already-busy", action="store_true", help="start no busy process: a core is busy as it is")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    try:
        sys.exit(0 if _run(parser.parse_args()) else 1)
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
