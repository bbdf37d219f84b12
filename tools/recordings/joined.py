"""A dashcam's short files, played as one video."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace

from selfdrive_e2e.recordings.picture import check_same_shape
from selfdrive_e2e.recordings.timing import Shot
from selfdrive_e2e.recordings.video import VideoFile

_STAMP_S = 0.99  # a name gives whole seconds, so a smaller difference from it means nothing


class JoinedVideo:
    """Each part starts where the last one ends, unless the times in their names show a gap or an overlap."""

    def __init__(self, parts: Sequence[VideoFile], stamps_s: Sequence[float | None]) -> None:
        self.parts, first = parts, parts[0]
        self.fps, self.size, self.timestamped = first.fps, first.size, first.timestamped
        self.starts_s: list[float] = []
        end_s = 0.0
        for part, stamp_s in zip(parts, stamps_s, strict=True):
            check_same_shape(part.path, part.size, self.size)
            named_s = end_s if stamp_s is None or stamps_s[0] is None or not self.timestamped else stamp_s - stamps_s[0]
            self.starts_s.append(named_s if abs(named_s - end_s) > _STAMP_S else end_s)
            end_s = self.starts_s[-1] + (part.duration_s or sum(1 for _ in part.packets()) / part.fps)
        self.duration_s: float = end_s

    def shots(self, skip_share: float = 0.0) -> Iterator[Shot]:
        """Numbered through the whole drive. Pictures that a file repeats from the one before are left out."""
        skip_s, number, last_ns = skip_share * self.duration_s, 0, -(10**9)
        first = bisect_right(self.starts_s, skip_s) - 1
        for part, start_s in zip(self.parts[first:], self.starts_s[first:], strict=True):
            share = max(skip_s - start_s, 0.0) / (part.duration_s or self.duration_s)
            seam_ns = last_ns + 0.5e9 / self.fps
            for shot in part.shots(min(share, 1.0)):
                if (time_ns := shot.time_ns + round(start_s * 1e9)) > seam_ns:
                    yield replace(shot, number=number, time_ns=time_ns)
                    number, last_ns = number + 1, time_ns
