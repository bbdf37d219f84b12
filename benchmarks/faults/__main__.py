"""Milliseconds from each fault to the first invalid message, or to the exit."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import check_json_destination, write_json

if TYPE_CHECKING:
    from selfdrive_e2e.benchmarks.faults.saboteur import Saboteur
    from selfdrive_e2e.benchmarks.faults.track import Transport

FORMAT_VERSION = 1
TARGET_MS = 100.0

_COLUMNS = ("hidden_ms", "invalid_ms", "exit_ms", "reaction_ms")


def measure(saboteur: "Saboteur", transport: "Transport") -> Iterator[dict[str, Any]]:
    from selfdrive_e2e.benchmarks.faults.catalogue import FAULTS
    from selfdrive_e2e.benchmarks.faults.track import CAMERAS, PERIOD_S, open_track
    from selfdrive_e2e.benchmarks.faults.trial import inject
    from selfdrive_e2e.stream_check import MAX_SLIP_FRAMES
    from selfdrive_e2e.transport import CAMERA_TIMEOUT_S

    with ExitStack() as stack:
        track = None
        for fault in (fault for fault in FAULTS if transport in fault.transports):
            if track is None or not track.car.daemon.running:
                stack.close()
                track = stack.enter_context(open_track(saboteur, transport, CAMERA_TIMEOUT_S, real_time=True))
            track.limits.violations.clear()
            track.cameras = CAMERAS
            track.cruise(3)
            outcome = inject(track, fault)
            # Until the third frame is due, a wait or a slow step is no different from two dropped frames.
            hidden_s = fault.hidden_s + fault.timed * MAX_SLIP_FRAMES * PERIOD_S
            first_s = outcome.exit_s if outcome.invalid_s is None else outcome.invalid_s
            reaction_s = None if first_s is None else max(first_s - hidden_s, 0.0)
            times_s = (hidden_s, outcome.invalid_s, outcome.exit_s, reaction_s)
            yield {
                "transport": transport,
                "fault": fault.name,
                **{name: None if s is None else 1e3 * s for name, s in zip(_COLUMNS, times_s, strict=True)},
                "violations": list(track.limits.violations),
                "met": reaction_s is not None and 1e3 * reaction_s <= TARGET_MS and not track.limits.violations,
            }


def _run(args: argparse.Namespace) -> bool:
    from selfdrive_e2e.benchmarks.faults.saboteur import sabotage
    from selfdrive_e2e.bundle import load_bundle

    if args.json:
        check_json_destination(args.json, [args.model])
    rows = []
    with tempfile.TemporaryDirectory(prefix="sde2e-faults") as folder:
        saboteur = sabotage(load_bundle(args.model), Path(folder, "saboteur.bundle"))
        print(f"{'':32}" + "".join(f"{name:>13}" for name in _COLUMNS))
        transports: list[Transport] = [args.transport] if args.transport else ["msgq", "zmq"]
        for transport in transports:
            for row in measure(saboteur, transport):
                times = "".join(f"{'-' if row[name] is None else round(row[name]):>13}" for name in _COLUMNS)
                verdict = "" if row["met"] else "  MISSED"
                print(f"{transport:6}{row['fault']:26}{times}{verdict}", *row["violations"][:1], flush=True)
                rows.append(row)
    print(f"{sum(row['met'] for row in rows)} of {len(rows)} within {TARGET_MS:g} ms and within the limits")
    if args.json:
        write_json(args.json, {"format_version": FORMAT_VERSION, "target_ms": TARGET_MS, "faults": rows})
    return all(row["met"] for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__, allow_abbrev=False)
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="the bundle to run (default: the shipped one)")
    parser.add_argument("--transport", choices=("msgq", "zmq"), help="only this one (default: both)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    try:
        sys.exit(0 if _run(parser.parse_args()) else 1)
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except ModuleNotFoundError as error:
        sys.exit(f'error: this needs {error.name}. In the source folder, run: pip install ".[export]"')


if __name__ == "__main__":
    main()
