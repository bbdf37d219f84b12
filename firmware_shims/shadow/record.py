"""The shadow's record: a folder of numbered JSON Lines files, each a header and then one row a frame."""

import contextlib
import logging
import os
import queue
import re
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, BinaryIO

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.releases import Release

FORMAT, VERSION = "selfdrive-e2e shadow", 1
FILE_BYTES, MAX_FILES = 4 * 2**20, 64
MAX_LINE_BYTES = 4096
MAX_MAGNITUDE = 1e6
_QUEUED_ROWS = 1200  # a minute of a stalled disk
_SYNC_S = 1.0
_CLOSE_S = 2.0  # the manager kills a process 5 s after asking it to stop
_NAME = re.compile(r"shadow-(\d{8,18})\.jsonl")

_log = logging.getLogger(__name__)

_Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]


class _Line(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Header(_Line):
    format: str
    version: int
    model: dict[str, JsonValue] = {}  # the manifest's identity
    bundle: str = ""  # its file name
    release: str = ""

    @classmethod
    def of(cls, bundle: Bundle, release: Release) -> "Header":
        name = os.fsencode(bundle.path.name).decode(errors="replace")
        return cls(format=FORMAT, version=VERSION, model=bundle.manifest.identity, bundle=name, release=release.version)


class Opinion(_Line):
    """One model's answer to one frame. A value that it did not give is None."""

    fault: str = ""  # why the answer is invalid
    curvature: _Number | None = None  # 1/m, positive to the right
    accel_mps2: _Number | None = None
    path_y_m: _Number | None = None  # where the plan is after 2 s, to the right
    lead_x_m: _Number | None = None
    lane_change: bool = False
    step_ms: _Number | None = None


class Row(_Line):
    frame_id: int
    unix_s: float = Field(ge=0, lt=2**37)
    speed_mps: _Number | None = None
    steering: bool = False  # openpilot was steering
    ours: Opinion | None = None  # None: that model skipped the frame
    stock: Opinion | None = None


def record_files(folder: Path) -> list[tuple[int, Path]]:
    """Oldest first. They are numbered, not dated, because a device's clock is wrong until it has a fix."""
    return sorted((int(name[1]), path) for path in folder.iterdir() if (name := _NAME.fullmatch(path.name)))


class Recorder:
    """Writes rows from a thread of its own. `add` never waits: when the disk is slow or full, rows are lost."""

    def __init__(self, folder: Path, header: Header, file_bytes: int = FILE_BYTES, max_files: int = MAX_FILES) -> None:
        self._folder, self._header = folder, header
        self._file_bytes, self._max_files = file_bytes, max_files
        self._rows: queue.Queue[Row] = queue.Queue(_QUEUED_ROWS)
        self._closing = threading.Event()
        self._file: BinaryIO | None = None  # made with the first row, so that idle starts push no record out
        self._dropped = self._unwritten = 0  # one count for each thread
        self._failing = False
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot record in {folder}: {error.strerror}") from error
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(f"cannot record in {folder}: it cannot be written")
        self._thread = threading.Thread(target=self._run, name="shadow record", daemon=True)
        self._thread.start()

    @property
    def lost_rows(self) -> int:
        return self._dropped + self._unwritten

    def add(self, row: Row) -> None:
        try:
            self._rows.put_nowait(row)
        except queue.Full:
            if not self._dropped:
                _log.warning("losing shadow rows: the disk of %s is too slow", self._folder)
            self._dropped += 1

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_S)
        if lost := self.lost_rows + self._rows.qsize():
            _log.warning("%d shadow rows were not recorded", lost)

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_SYNC_S)
            if rows := [self._rows.get() for _ in range(self._rows.qsize())]:
                self._write(rows)
        self._close_file()

    def _write(self, rows: list[Row]) -> None:
        try:
            for line in map(_encode, rows):
                if self._file is None or self._file.tell() + len(line) > self._file_bytes:
                    self._next_file()
                assert self._file is not None
                self._file.write(line)
                time.sleep(0)  # hand the interpreter back to the loop
            self._sync()
        except OSError as error:
            if not self._failing:
                _log.warning("losing shadow rows: cannot write in %s: %s", self._folder, error.strerror)
            self._failing = True
            self._unwritten += len(rows)
        else:
            self._failing = False

    def _next_file(self) -> None:
        self._sync()
        self._close_file()
        self._folder.mkdir(parents=True, exist_ok=True)
        files = record_files(self._folder)
        self._file = (self._folder / f"shadow-{files[-1][0] + 1 if files else 1:08d}.jsonl").open("xb")
        self._file.write(_encode(self._header))
        self._sync()  # on a full disk this fails, before anything older has been removed
        for _, path in files[: max(len(files) + 1 - self._max_files, 0)]:
            path.unlink(missing_ok=True)
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _sync(self) -> None:
        if self._file is not None:
            self._file.flush()
            os.fsync(self._file.fileno())

    def _close_file(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # already reported, by the write that failed
                self._file.close()
        self._file = None


def _encode(line: _Line) -> bytes:
    return line.model_dump_json(exclude_none=True).encode() + b"\n"


def read_record(folder: Path) -> Iterator[tuple[Header | None, Row | None]]:
    """Each row with its file's header. A line that cannot be read, as after a power cut, comes as a row of None."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    for _, path in record_files(folder):
        if not path.is_file():
            raise InputError(f"{path} is not a regular file")
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:  # a running daemon removes old files
            header = _read_header(path, file.readline(MAX_LINE_BYTES))
            if header is None:
                yield None, None
                continue
            while line := file.readline(MAX_LINE_BYTES):
                try:
                    yield header, Row.model_validate_json(line)
                except ValidationError:
                    yield header, None


def _read_header(path: Path, line: bytes) -> Header | None:
    try:
        header = Header.model_validate_json(line.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError:
        return None
    if (header.format, header.version) != (FORMAT, VERSION):
        raise InputError(
            f"{path} is {header.format!r} version {header.version}; this reads shadow records of {VERSION}"
        )
    return header
