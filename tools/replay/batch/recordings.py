"""The recordings under a folder: whole routes, a dashcam's drives, clips, and the drives of data sets."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from selfdrive_e2e.drives.importing.discovery import clip_of, find_sources, source_files
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.footage import Footage, Hints
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.recordings.route import Route
from selfdrive_e2e.recordings.video import Warn

_MAX_NAME_LETTERS = 80


@dataclass(frozen=True, eq=False)
class Recording:
    name: str  # a route's, or else its path in the folder
    sources: tuple[Source, ...]  # a route has one for each segment

    @property
    def folder_name(self) -> str:
        """Safe in any file system and in a link, and its own whichever other recordings there are."""
        plain = re.sub(r"[^A-Za-z0-9_.+-]+", "_", self.name).strip("._")[-_MAX_NAME_LETTERS:].lstrip(".")
        digest = hashlib.sha256(os.fsencode(self.name) + self.sources[0].kind.encode()).hexdigest()
        return f"{plain or 'recording'}-{digest[:8]}"

    def files(self, hints: Hints) -> list[Path]:
        return sorted({file for source in self.sources for file in source_files(source, hints)})

    def open(self, hints: Hints, warn: Warn) -> Footage:
        first = self.sources[0]
        if first.kind == "openpilot":
            return Route([source.segments[0] for source in self.sources], hints, warn)
        if first.kind == "video":
            return clip_of(first, hints, warn)
        return open_footage(first.path, hints, warn)


def count_recordings(path: Path, hints: Hints) -> int:
    """How many a batch would find there."""
    try:
        return len(find_recordings(path, hints, lambda _: None)) if path.is_dir() else 0
    except (InputError, OSError):
        return 0


def find_recordings(folder: Path, hints: Hints, warn: Warn) -> list[Recording]:
    """In name order, and with absolute paths. There is at least one."""
    given, folder, recordings = folder, Path(os.path.abspath(folder)), []
    prefixes = f"{folder}/", f"{given}/" * bool(given.parts)  # warnings name files as the user did
    routes: dict[str, list[Source]] = {}
    for source in find_sources([folder], lambda message: warn(message.replace(*prefixes)), hints.stream):
        if source.kind == "openpilot":
            routes.setdefault(source.route, []).append(source)
        else:
            inside = folder in source.path.parents
            recordings.append(Recording(str(source.path.relative_to(folder)) if inside else folder.name, (source,)))
    recordings += [Recording(route, tuple(sources)) for route, sources in routes.items()]
    return sorted(recordings, key=lambda recording: recording.name)
