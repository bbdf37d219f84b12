"""When a video began, by its camera's clock."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from av.container import InputContainer

STAMP = re.compile(
    r"(?<!\d)(?:20)?(\d\d)[-_]?([01]\d)[-_]?([0-3]\d)[-_ T]?([0-2]\d)[-_.]?([0-5]\d)[-_.]?([0-5]\d)(?!\d)"
)


def stamp_in_name(video: Path) -> float | None:
    """In seconds, as if the camera's time zone were UTC."""
    if found := STAMP.search(video.stem):
        with suppress(ValueError):
            year, month, day, hour, minute, second = map(int, found.groups())
            return datetime(2000 + year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    return None


def stamp_in_file(container: InputContainer) -> float | None:
    """It should be UTC, but many cameras write their local time here too."""
    with suppress(ValueError):
        return unix_time_s(container.metadata.get("creation_time", ""))
    return None


def unix_time_s(iso_text: str) -> float:
    """A time that names no zone is taken as UTC."""
    moment = datetime.fromisoformat(iso_text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
