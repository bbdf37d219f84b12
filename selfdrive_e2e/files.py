"""Writing a file or a folder so that it appears whole or not at all, and clearing what a killed writer left.

A writer works inside a hidden folder of its own, and holds a lock on a file there. The system drops a lock when its
process dies, so a free lock marks an abandoned folder, whatever the process ids and clocks of the machines that share
the disk.
"""

import errno
import fcntl
import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from selfdrive_e2e.errors import InputError

UNLOCKED_AGE_S = 24 * 3600  # what has no lock to ask is abandoned once it has not changed for this long
SWEEP_INTERVAL_S = 60  # listing a folder at every write would make filling a cache quadratic
_LOCK_NAME = ".lock"
_SCRATCH = re.compile(r"\.sde2e-[0-9a-f]{16}\.partial")
_SCRATCH_OF_0_1_0 = re.compile(r"\..+\.\d{1,7}\.partial|\.replay-\w{8}\.partial")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_SWEPT_FOLDERS = 1024

_swept_s: dict[Path, float] = {}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to. It becomes `path` if the block succeeds, and is removed otherwise."""
    with scratch_folder(path.parent, path) as scratch:
        partial = scratch / "partial"
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)


@contextmanager
def scratch_folder(parent: Path, destination: Path) -> Iterator[Path]:
    """Yield a hidden folder in `parent`, removed afterwards. A failure to write there names `destination`."""
    _sweep_if_due(parent)
    prefix = str(parent / ".sde2e-")
    try:
        with _locked_folder(prefix) as folder:
            yield folder
    except OSError as error:
        if str(error.filename).startswith(prefix) or (error.filename is None and error.errno in _NO_ROOM):
            error.filename = str(destination)
        raise


def remove_abandoned(folder: Path) -> None:
    """Remove what killed writers left directly in `folder`, and nothing of a live one. It never fails."""
    try:
        names = [name for name in os.listdir(folder) if name.endswith(".partial")]
    except OSError:
        return
    for name in names:
        with suppress(OSError):  # somebody else's, or somebody else was quicker
            if _SCRATCH.fullmatch(name):
                _remove_if_unlocked(folder / name)
            elif _SCRATCH_OF_0_1_0.fullmatch(name):
                _remove_if_old(folder / name)


def _sweep_if_due(folder: Path) -> None:
    now_s, folder = time.monotonic(), folder.absolute()
    if now_s - _swept_s.get(folder, -SWEEP_INTERVAL_S) >= SWEEP_INTERVAL_S:
        if len(_swept_s) >= _MAX_SWEPT_FOLDERS:
            _swept_s.clear()
        _swept_s[folder] = now_s
        remove_abandoned(folder)


@contextmanager
def _locked_folder(prefix: str) -> Iterator[Path]:
    while True:  # again only if a sweep took the new folder before it was locked
        folder = Path(f"{prefix}{secrets.token_hex(8)}.partial")
        folder.mkdir()
        lock = None
        try:
            try:
                lock = os.open(folder / _LOCK_NAME, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:
                continue
            with suppress(OSError):  # where the file system has no locks, no sweep gets one either
                fcntl.flock(lock, fcntl.LOCK_EX)
            if (folder / _LOCK_NAME).exists():
                yield folder
                return
        finally:
            _remove(folder, lock)


def _remove_if_unlocked(folder: Path) -> None:
    if folder.is_symlink():
        return
    try:
        lock = os.open(folder / _LOCK_NAME, os.O_RDWR | os.O_NOFOLLOW)
    except FileNotFoundError:  # the lock is the first thing made and the last removed
        folder.rmdir()
        return
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(lock)
        if not isinstance(error, BlockingIOError):
            _remove_if_old(folder)
    else:
        _remove(folder, lock)


def _remove(folder: Path, lock: int | None) -> None:
    """The lock goes last, so a removal that is itself killed leaves what the next sweep recognises."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if path.name != _LOCK_NAME:
                _delete(path)
        (folder / _LOCK_NAME).unlink()
    if lock is not None:
        os.close(lock)  # first, since NFS keeps a name for a deleted file while it is open
    with suppress(OSError):
        folder.rmdir()


def _remove_if_old(path: Path) -> None:
    changed_s = max(part.lstat().st_mtime for part in (path, *path.glob("*")))
    if time.time() - changed_s > UNLOCKED_AGE_S:
        _delete(path)


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()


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
