"""Look around a recording for what belongs to it. A folder that cannot be listed holds nothing."""

import os
from pathlib import Path


def children(folder: Path) -> list[Path]:
    """In name order, without the hidden ones."""
    return [folder / name for name in _names(folder)]


def named(folder: Path, name: str) -> Path | None:
    """The file with this name, in any letter case."""
    if os.path.isfile(folder / name):
        return folder / name
    matches = (folder / found for found in _names(folder) if found.casefold() == name.casefold())
    return next(filter(os.path.isfile, matches), None)


def _names(folder: Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError:
        return []
