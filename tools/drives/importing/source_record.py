"""What a source's files held when it was imported, kept beside its drives to tell whether they have changed.

It stays out of the drives' provenance, which checkpoints copy.
"""

import glob
import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from selfdrive_e2e.drives.drive import MANIFEST_NAME
from selfdrive_e2e.files import write_json

RECORD_NAME = "source.v1.json"


@dataclass(frozen=True)
class SourceRecord:
    place: str  # of the folder that held its first file
    status: str  # of what the file system says of the files: while it is the same, they need not be read
    contents: tuple[str, ...]  # of each file's name and bytes, so that a copy or a new date is no change

    @classmethod
    def of(cls, files: Sequence[Path]) -> Self:
        return cls(
            digest_of(str(file.resolve().parent) for file in files[:1]),
            _status(files),
            tuple(sorted(map(_content, files))),
        )

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        try:
            stored = json.loads((folder / RECORD_NAME).read_bytes())
            return cls(str(stored["place"]), str(stored["status"]), tuple(map(str, stored["contents"])))
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            return None

    def write(self, folder: Path) -> None:
        write_json(folder / RECORD_NAME, asdict(self))


def has_changed(folder: Path, files: Sequence[Path], *, may_shrink: bool) -> bool:
    """Whether `files` differ from those that the drives in `folder` were made from.

    With `may_shrink`, files that are merely gone are no change: what is left could only make a poorer drive.
    """
    before = SourceRecord.read(folder)
    if before is None:  # 0.1.0 kept no record, so only dates can tell
        imported_ns = min(manifest.stat().st_mtime_ns for manifest in folder.rglob(MANIFEST_NAME))
        return any(file.stat().st_ctime_ns > imported_ns for file in files)
    if before.status == _status(files):
        return False
    now = SourceRecord.of(files)
    if now.contents != before.contents and not (may_shrink and set(now.contents) <= set(before.contents)):
        return True
    with suppress(OSError):  # it only saves reading them next time
        replace(now, contents=before.contents).write(folder)
    return False


def is_of_other_footage(folder: Path, record: SourceRecord) -> bool:
    """Whether the drives in `folder` share only their name with `record`: not its place, nor any file."""
    before = SourceRecord.read(folder)
    return before is not None and before.place != record.place and set(before.contents).isdisjoint(record.contents)


def earlier_namesakes(folder: Path, record: SourceRecord) -> list[Path]:
    """The imports of other footage that once had the same path. A video's folder is named by its first bytes too."""
    others = sorted(folder.parent.glob(f"{glob.escape(folder.name[:-6])}{'[0-9a-f]' * 6}"))
    return [
        other for other in others if other != folder and (it := SourceRecord.read(other)) and it.place == record.place
    ]


def digest_of(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:16]


def _status(files: Sequence[Path]) -> str:
    stats = ((file.name, file.stat()) for file in files)
    return digest_of((name, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats)


def _content(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.sha256(os.fsencode(path.name) + b"\0")).hexdigest()[:16]
