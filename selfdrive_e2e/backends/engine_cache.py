"""TensorRT's engines take minutes to build, so they are kept: one file each, whole and checked, or built again."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing

_MAGIC = b"selfdrive-e2e engine 1\n"  # the format's version; raise it too when engines are built another way
_HEADER_BYTES = len(_MAGIC) + hashlib.sha256().digest_size
_MAX_BYTES = 2 << 30

_Loaded = TypeVar("_Loaded")

_log = logging.getLogger(__name__)


def default_folder() -> Path:
    if for_service := os.environ.get("CACHE_DIRECTORY"):  # systemd's, which may list several
        return Path(for_service.split(":")[0], "engines")
    if os.path.isabs(for_user := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(for_user, "selfdrive-e2e", "engines")
    try:
        return Path.home() / ".cache" / "selfdrive-e2e" / "engines"
    except RuntimeError as error:
        raise InputError("there is no home folder to keep engines in; name one with --engine-cache") from error


def load_or_build(
    folder: Path | None, key: Mapping[str, str], build: Callable[[], bytes], load: Callable[[bytes], _Loaded]
) -> _Loaded:
    """`load` of the engine that `key` names, which is everything that the engine depends on.

    `load` raises `InputError` for an engine that does not work. Such an engine is never kept.
    """
    name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:32]
    path = (folder or default_folder()) / f"{name}.engine"
    try:
        return load(_read(path))
    except (FileNotFoundError, NotADirectoryError):
        reason = "there is none yet"
    except (InputError, OSError) as error:
        reason = f"the one there is unusable: {error}"
    _require_writable(path.parent)
    _log.warning("building the engine %s, which can take minutes; %s", path, reason)
    engine = build()
    loaded = load(engine)
    try:
        with replacing(path) as partial:
            partial.write_bytes(_header(path, engine) + engine)
    except OSError as error:  # a full disk is no reason not to drive
        _log.warning("the engine runs, but could not be kept: %s", error)
    return loaded


def _header(path: Path, engine: bytes) -> bytes:
    """The sum covers the name too, so that an entry copied over another is not taken for it."""
    digest = hashlib.sha256(path.name.encode())
    digest.update(engine)
    return _MAGIC + digest.digest()


def _read(path: Path) -> bytes:
    """TensorRT trusts what it is given: a damaged engine can crash it, or steer with the wrong weights."""
    if path.stat().st_size > _MAX_BYTES or not path.is_file():
        raise InputError(f"it is not a regular file of at most {_MAX_BYTES >> 30} GiB")
    with path.open("rb") as file:
        header, engine = file.read(_HEADER_BYTES), file.read()
    if header != _header(path, engine):
        raise InputError("it does not match its checksum")
    return engine


def _require_writable(folder: Path) -> None:
    """Fail now, not after the build."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # an engine is code
        reason = "" if os.access(folder, os.W_OK | os.X_OK) else "it cannot be written"
    except OSError as error:
        reason = error.strerror or str(error)
    if reason:
        raise InputError(f"cannot keep engines in {folder}: {reason}. Name another folder with --engine-cache")
