"""Read a checkout's files as text, within a limit of size. Nothing in them is run."""

import ast
from pathlib import Path

from selfdrive_e2e.errors import InputError

MAX_SOURCE_BYTES = 2**20


def read_source(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is missing, or is not a file")
    if path.stat().st_size > MAX_SOURCE_BYTES:
        raise InputError(f"{path} is over {MAX_SOURCE_BYTES} bytes")
    return path.read_bytes()


def optional_text(path: Path) -> str:
    """Empty if there is no such file: releases move them, and a prebuilt fork may leave its C++ out."""
    return read_source(path).decode(errors="replace") if path.is_file() else ""


def parse_source(source: bytes, path: Path) -> ast.Module:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{path} is not Python that can be read: {error}") from error
