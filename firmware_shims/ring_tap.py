"""Read msgq's rings without joining them.

A msgq subscriber sets the ring's size and takes one of openpilot's 15 reader slots, and a 16th evicts all the
others, over and over. openpilot has up to 14 readers of `carState`. A tap only reads the file, and disturbs nothing.
"""

import os
import struct
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from selfdrive_e2e.firmware_shims.link import MAX_BURST
from selfdrive_e2e.firmware_shims.releases import Release

_POSITION_OFFSET = 8  # the header: the count of readers, the write position, the writer's ID, then the reader slots
_POSITION = struct.Struct("<II")  # byte offset, completed laps
_SIZE = struct.Struct("<q")  # before each message
_WRAP = -1  # in place of a size: the next message is at offset 0
_MAX_HEADER = 8192  # room for 340 readers
_POLL_S = 0.005


def header_bytes(file_bytes: int, ring_bytes: int = 0) -> int:
    """Its size depends on the build's reader slots, of which a fork may have more.

    If the ring is not of the size expected, then as upstream: a header is under 1 KiB, and rings are whole KiB.
    """
    return file_bytes - ring_bytes if ring_bytes and 0 < file_bytes - ring_bytes <= _MAX_HEADER else file_bytes % 1024


class RingTap:
    """Follows one ring from the moment it is made. The ring need not exist yet."""

    def __init__(self, path: Path, ring_bytes: int = 0) -> None:
        self._path, self._ring_bytes = path, ring_bytes
        self._file: int | None = None
        self._position = (0, 0)
        if self._open():
            self._position = self._written()

    def read(self) -> list[bytes]:
        """The messages since the last call. If the writer may have overtaken us, they are dropped."""
        if not self._open():
            return []
        start, end = self._position, self._written()
        if start == end:
            return []
        assert self._file is not None
        file_bytes = os.fstat(self._file).st_size
        header = header_bytes(file_bytes, self._ring_bytes)
        capacity = file_bytes - header
        messages = self._follow(end, header, capacity)
        # The writer publishes its position after a message, which fills at most a third of the ring. So only what
        # is less than two thirds of a lap behind that position is sure to be whole.
        now = self._written()
        behind = (now[1] - start[1]) * capacity + now[0] - start[0]
        if messages is None or not 0 <= behind <= capacity * 2 // 3:
            self._position = now
            return []
        return messages

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
        self._file = None

    def _open(self) -> bool:
        if self._file is not None and os.fstat(self._file).st_nlink == 0:  # removed: follow its successor
            self.close()
            self._position = (0, 0)
        if self._file is None:
            try:
                self._file = os.open(self._path, os.O_RDONLY)
            except FileNotFoundError:
                return False
        return True

    def _follow(self, end: tuple[int, int], header: int, capacity: int) -> list[bytes] | None:
        """None if the chain of sizes does not lead to `end`."""
        messages: list[bytes] = []
        while self._position != end and len(messages) < MAX_BURST:
            offset, laps = self._position
            (size,) = _SIZE.unpack(self._bytes(header + offset, _SIZE.size))
            if size == _WRAP and laps == end[1] - 1:
                self._position = (0, end[1])
            elif 0 < size <= capacity - offset - _SIZE.size:
                messages.append(self._bytes(header + offset + _SIZE.size, size))
                self._position = (offset + (_SIZE.size + size + 7) // 8 * 8, laps)
            else:
                return None
        return messages

    def _written(self) -> tuple[int, int]:
        last = b""
        while (word := self._bytes(_POSITION_OFFSET, _POSITION.size)) != last:  # a read is not atomic
            last = word
        offset, laps = _POSITION.unpack(word)
        return offset, laps

    def _bytes(self, offset: int, count: int) -> bytes:
        """Not through a mapping, which would end this process with SIGBUS if the file shrank."""
        assert self._file is not None
        return os.pread(self._file, count, offset).ljust(count, b"\0")


class TapBus:
    """A bus that only listens."""

    def __init__(self, subscribes: Sequence[str], release: Release) -> None:
        self._taps = {name: RingTap(release.ring_path(name), release.ring_bytes(name)) for name in subscribes}

    def send(self, service: str, data: bytes) -> None:
        raise RuntimeError(f"a tap cannot publish {service}")

    def receive(self, timeout_s: float = 0.0) -> Iterator[tuple[str, bytes]]:
        deadline_s = time.monotonic() + timeout_s
        while True:
            arrived = [(service, data) for service, tap in self._taps.items() for data in tap.read()]
            if arrived or time.monotonic() >= deadline_s:
                return iter(arrived)
            time.sleep(_POLL_S)  # a writer wakes only the readers that hold a slot

    def close(self) -> None:
        for tap in self._taps.values():
            tap.close()
