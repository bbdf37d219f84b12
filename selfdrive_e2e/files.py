"""Writing a file or a folder so that it appears whole or not at all, and clearing what a killed writer left.

A writer works inside a hidden folder of its own, and holds a lock on a file there. The kernel drops a lock when its
process dies, so a free lock marks an abandoned folder, whatever process ids are reused. Not every shared disk shows
one machine the locks of another, so a folder from another machine must also have stopped changing.
"""

import errno
import fcntl
import json
import os
import re
import secrets
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from selfdrive_e2e.errors import InputError

IDLE_S = 3600  # where a lock cannot prove that the writer is dead, nothing may have changed for this long
_NAMES_PER_WRITE = 64  # a large folder is listed less often, or filling a cache would take quadratic time
_LOCK_NAME = ".lock"
_SCRATCH = re.compile(r"\.sde2e-(?P<machine>[0-9a-f]{8})-[0-9a-f]{16}\.partial")
_SCRATCH_OF_0_1_0 = re.compile(r"\..+\.\d{1,7}\.partial|\.replay-\w{8}\.partial")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_SWEPT_FOLDERS = 1024

_writes_until_sweep: dict[Path, int] = {}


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
    prefix = str(parent / f".sde2e-{_machine()}-")
    try:
        with naming_full_disk(destination), _locked_folder(prefix) as folder:
            yield folder
    except OSError as error:
        if prefix in str(error.filename):
            raise OSError(error.errno, error.strerror, str(destination)) from error
        raise


@contextmanager
def naming_full_disk(path: Path) -> Iterator[None]:
    """The error from a write names no file, and the user must know which disk to clear."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno in _NO_ROOM:
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


def remove_abandoned(folder: Path) -> int:
    """Remove what killed writers left directly in `folder`, and never fail. Returns how many names it looked at."""
    try:
        names = os.listdir(folder)
    except OSError:
        return 0
    for name in names:
        with suppress(OSError):  # somebody else's, or somebody else was quicker
            if match := _SCRATCH.fullmatch(name):
                if match["machine"] == _machine() or _is_idle(folder / name):
                    _remove_if_unlocked(folder / name)
            elif _SCRATCH_OF_0_1_0.fullmatch(name) and _is_idle(folder / name):
                _delete(folder / name)
    return len(names)


def _sweep_if_due(folder: Path) -> None:
    folder = folder.absolute()
    if len(_writes_until_sweep) >= _MAX_SWEPT_FOLDERS:
        _writes_until_sweep.clear()
    left = _writes_until_sweep.get(folder, 0)
    _writes_until_sweep[folder] = left - 1 if left else remove_abandoned(folder) // _NAMES_PER_WRITE


@cache
def _machine() -> str:
    """Names the running kernel, whose containers all see the same locks."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        identity = os.fsencode(os.uname().nodename)
    return f"{zlib.crc32(identity):08x}"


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
        if not isinstance(error, BlockingIOError) and _is_idle(folder):  # the file system has no locks
            _delete(folder)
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


def _is_idle(path: Path) -> bool:
    return time.time() - max(part.lstat().st_mtime for part in (path, *path.glob("*"))) > IDLE_S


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
