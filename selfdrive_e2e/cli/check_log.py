"""`selfdrive-e2e replay --check-log`: prove a converted bundle on a route that the same model drove."""

import argparse

from selfdrive_e2e.cli import footage_options
from selfdrive_e2e.errors import InputError


def run(args: argparse.Namespace, failed_status: int) -> int:
    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.recordings.reader import open_footage
    from selfdrive_e2e.replay.log_check import check_log, record, require_converted
    from selfdrive_e2e.replay.part import Part
    from selfdrive_e2e.replay.terminal import Terminal, printable

    if args.compare or args.reward:
        raise InputError("--compare and --reward go with --out, and not with --check-log")
    hints, part = footage_options.hints(args), Part(args.start_s, args.duration_s)
    bundle = load_bundle(args.model)
    require_converted(bundle)
    with Terminal() as terminal:
        footage = open_footage(args.path, hints, terminal.warn)
        terminal.introduce(footage, part)
        verdict = check_log(footage, bundle, part, terminal.advance)
    print(*verdict.lines(), sep="\n")
    print(f"Failed on: {'; '.join(verdict.failures)}. Did this very model drive it?" if verdict.failures else "Passed")
    status = record(bundle, verdict).manifest.control_status
    print(f"Recorded in {printable(str(bundle.path))}\nstatus: {status}")
    return failed_status if verdict.failures else 0
