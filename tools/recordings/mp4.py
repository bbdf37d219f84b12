"""Walk the boxes of an MP4 or QuickTime file."""

import mmap
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

Bytes = bytes | mmap.mmap

_MAX_BOXES = 100_000


@contextmanager
def mapped(path: Path) -> Iterator[Bytes]:
    """A file's bytes, read only as they are used."""
    if not path.stat().st_size:
        yield b""
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def is_mp4(data: Bytes) -> bool:
    return data[4:8] in (b"ftyp", b"mdat", b"wide", b"moov")


def boxes(data: Bytes, start: int = 0, end: int | None = None) -> Iterator[tuple[bytes, int, int]]:
    """The kind of each box, and the start and end of its content, up to the first that is not whole."""
    end = len(data) if end is None else end
    for _ in range(_MAX_BOXES):
        size, kind, long_size = struct.unpack(">I4sQ", data[start : start + 16].ljust(16, b"\0"))
        size, header = (long_size, 16) if size == 1 else (size, 8)
        if size < header or start + size > end:
            return
        yield kind, start + header, start + size
        start += size
