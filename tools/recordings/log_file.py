"""Split an openpilot log into its messages, without holding it in memory."""

import bz2
import io
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

import zstandard

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.video import Warn

MAX_LOG_BYTES = 2**30  # After decompression. A minute of rlog is under 100 MiB.
MAX_MESSAGES = 2_000_000
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_MESSAGE_SEGMENTS = 512
_ZSTD_MAGIC, _BZ2_MAGIC = b"\x28\xb5\x2f\xfd", b"BZh"


class _Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class _ZstdStream:
    """Unlike zstandard's own reader, this raises EOFError when the file stops in the middle of a frame."""

    _CHUNK_BYTES = 1024  # These can expand to 32 MiB at most.

    def __init__(self, file: _Readable) -> None:
        self._file, self._context = file, zstandard.ZstdDecompressor()
        self._frame = self._context.decompressobj()
        self._ready = io.BytesIO()

    def read(self, size: int, /) -> bytes:
        while not (data := self._ready.read(size)):
            between_frames = self._frame.eof
            chunk = (between_frames and self._frame.unused_data) or self._file.read(self._CHUNK_BYTES)
            if not chunk:
                if between_frames:
                    break
                raise EOFError
            if between_frames:
                self._frame = self._context.decompressobj()
            self._ready = io.BytesIO(self._frame.decompress(chunk))
        return data


def read_messages(path: Path, warn: Warn) -> Iterator[bytes]:
    """Yield each whole Cap'n Proto message of a plain, bz2 or zstd log, whatever the file is called."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        magic = file.peek(4)[:4]
        stream: _Readable = file
        if magic == _ZSTD_MAGIC:
            stream = _ZstdStream(file)
        elif magic.startswith(_BZ2_MAGIC):
            stream = stack.enter_context(bz2.BZ2File(file))
        count = size = 0
        while True:
            try:
                message = _read_message(stream)
            except (EOFError, OSError, zstandard.ZstdError):
                warn(f"{path} is damaged or cut short; its first {count} messages are used")
                return
            if not message:
                return
            count, size = count + 1, size + len(message)
            if size > MAX_LOG_BYTES or count > MAX_MESSAGES:
                raise InputError(
                    f"{path} holds more than the {MAX_LOG_BYTES >> 20} MiB or {MAX_MESSAGES} messages allowed a segment"
                )
            yield message


def _read_message(stream: _Readable) -> bytes:
    """One framed message: a segment count less one, each segment's size in words, padding, then the words."""
    head = stream.read(8)
    if not head:
        return head
    head += _read_exactly(stream, 8 - len(head))
    segments = int.from_bytes(head[:4], "little") + 1
    if segments > MAX_MESSAGE_SEGMENTS:
        raise EOFError
    head += _read_exactly(stream, 8 * (segments // 2))
    size = 8 * sum(struct.unpack_from(f"<{segments}I", head, 4))
    if not 0 < size <= MAX_MESSAGE_BYTES:  # Power loss can leave a tail of zeros.
        raise EOFError
    return head + _read_exactly(stream, size)


def _read_exactly(stream: _Readable, size: int) -> bytes:
    pieces = []  # A compressed stream may give a large message in thousands of them.
    while size:
        if not (piece := stream.read(size)):
            raise EOFError
        pieces.append(piece)
        size -= len(piece)
    return b"".join(pieces)
