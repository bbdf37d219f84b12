"""`selfdrive-e2e shadow`: summarise what `daemon --shadow` recorded."""

import argparse
import os
from pathlib import Path

from selfdrive_e2e.files import check_json_destination, write_json


def default_record_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "selfdrive-e2e" / "shadow"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=default_record_folder(),
        metavar="DIR",
        help="the record (default: that of daemon --shadow)",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the summary here")


def run(args: argparse.Namespace) -> int:
    from selfdrive_e2e.firmware_shims.shadow.record import record_files
    from selfdrive_e2e.firmware_shims.shadow.summary import describe, summarise

    summary = summarise(args.folder)
    if args.json:
        check_json_destination(args.json, (path for _, path in record_files(args.folder)))
        write_json(args.json, summary)
    print(describe(summary))
    return 0
