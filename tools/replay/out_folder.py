"""The output folder: it gets a whole replay or stays as it was, and never costs anyone a recording."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from selfdrive_e2e.drives.importing.discovery import REPLAY_SUMMARY
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import scratch_folder
from selfdrive_e2e.recordings.segments import is_segment_file

NAMES = ("predictions.csv", "compared.csv", "rlog.zst", "overlay.mp4", "replay.mcap", "report.html", REPLAY_SUMMARY)
PREDICTIONS, COMPARED, LOG, OVERLAY, MCAP, REPORT, SUMMARY = NAMES
SUMMARY_FORMAT = "selfdrive-e2e replay"
MAX_JSON_BYTES = 256 * 2**20


def check_out_folder(out: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder where the outputs would replace, or be mistaken for, anything but an earlier replay."""
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"--out {out} is a file, not a folder")
    earlier = _earlier_outputs(out)
    for path in sorted(out.iterdir()):
        # Even beside a lone qlog, our rlog would pass for the car's from then on.
        if is_segment_file(path) and "--" not in path.name and path.name not in earlier:
            raise InputError(f"--out {out} holds the recording {path.name}: choose a folder of its own")
    existing = [out / name for name in NAMES if (out / name).exists()]
    for path in existing:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where replay would write a file: choose another --out")
        if any(path.samefile(source) for source in inputs):
            raise InputError(f"{path} is being replayed and would be overwritten: choose another --out")


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move to `out` together if the block succeeds."""
    with made_folder(out) as stage:
        yield stage
        earlier = _earlier_outputs(out)
        for name in NAMES:  # The summary goes last, and vouches for the rest.
            if (stage / name).exists():
                os.replace(stage / name, out / name)
            elif name in earlier:  # Another run's overlay would pass for this one's.
                (out / name).unlink(missing_ok=True)


@contextmanager
def made_folder(out: Path) -> Iterator[Path]:
    """Yield a scratch folder in `out`, which proves that it can be written. A new `out` that stays empty is removed."""
    with ExitStack() as stack:
        stack.callback(_remove_empty, [folder for folder in (out, *out.parents) if not folder.exists()])
        try:
            out.mkdir(parents=True, exist_ok=True)
            scratch = stack.enter_context(scratch_folder(out, out))
        except OSError as error:
            raise InputError(f"cannot write to --out {out}: {error.strerror}") from None
        yield scratch


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):  # It is not empty after a success.
            folder.rmdir()


def _earlier_outputs(out: Path) -> set[str]:
    """The names in `out` that its summary vouches for, and that still have the size it gives."""
    sizes = (read_own_json(out / SUMMARY, SUMMARY_FORMAT) or {}).get("outputs")
    if not isinstance(sizes, dict):
        return set()
    return {name for name in NAMES if (out / name).is_file() and (out / name).stat().st_size == sizes.get(name)}


def whole_replay(out: Path) -> dict[str, Any] | None:
    """The summary of the replay in `out`, if all of its files are still there."""
    summary, intact = read_own_json(out / SUMMARY, SUMMARY_FORMAT), _earlier_outputs(out)
    return summary if summary and intact and intact == set(summary["outputs"]) else None


def read_own_json(path: Path, format_name: str) -> dict[str, Any] | None:
    """None unless it is a file of that format: anything at all may have its name."""
    try:
        if not path.is_file() or path.stat().st_size > MAX_JSON_BYTES:
            return None
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) and content.get("format") == format_name else None
