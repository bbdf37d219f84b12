"""Writing a file so that it appears whole or not at all."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from selfdrive_e2e.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write to. It becomes `path` if the block succeeds, and is removed otherwise."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename == str(partial):  # name the file that the user asked for
            error.filename = str(path)
        raise
    finally:
        if partial.exists():
            partial.unlink()


def check_json_destination(path: Path, inputs: Iterable[Path | None]) -> None:
    """Fail now, not after the measurements."""
    if path.exists() and not path.is_file():
        raise InputError(f"--json {path} is not a regular file")
    if any(source is not None and source.resolve() == path.resolve() for source in inputs):
        raise InputError(f"--json {path} would overwrite an input")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"--json {path} is in a folder that cannot be written")


def write_json(path: Path, value: object) -> None:
    with replacing(path.resolve()) as partial:  # replace the file behind a link, not the link
        partial.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")
