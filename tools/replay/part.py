"""The stretch of a recording that is replayed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.footage import Footage, Step

RUN_UP_S = 5.0  # the policy's history and filters fill in this time, so a part begins as the whole drive goes on
MAX_S = 1e6
_JITTER_S = 0.01  # a route's frames are not exactly 50 ms apart, and no bound should fall among them


@dataclass(frozen=True)
class Part:
    """Times count from the recording's first picture."""

    start_s: float = 0.0
    duration_s: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.start_s <= MAX_S:
            raise InputError(f"--start-s must be between 0 and {MAX_S:.0f}, not {self.start_s:g}")
        if self.duration_s is not None and not 0.05 <= self.duration_s <= MAX_S:
            raise InputError(f"--duration-s must be between 0.05 and {MAX_S:.0f}, not {self.duration_s:g}")

    def has_begun(self, step: Step) -> bool:
        return step.time_s >= self.start_s - _JITTER_S

    def length_s(self, footage: Footage) -> float | None:
        """Roughly, if it is known."""
        left_s = max(footage.duration_s - self.start_s, 0.0) if footage.duration_s else None
        return min(filter(None, [left_s, self.duration_s]), default=None)

    def steps(self, footage: Footage, run_up_s: float = RUN_UP_S) -> Iterator[Step]:
        """Its steps, after those of the run-up."""
        first_s, end_s = max(self.start_s - run_up_s, 0.0), self.start_s + (self.duration_s or math.inf)
        found = False
        for step in footage.steps_from(first_s) if first_s else footage.steps():
            if step.time_s >= end_s - _JITTER_S:
                break
            if step.time_s >= first_s - _JITTER_S:
                found = found or self.has_begun(step)
                yield step
        if not found and self.start_s:
            length = f": it holds about {footage.duration_s:.1f} s" if footage.duration_s else ""
            span = f"{self.start_s:g} s on" if self.duration_s is None else f"{self.start_s:g} to {end_s:g} s"
            raise InputError(f"{footage.name} has no picture from {span}{length}")
        if not found:
            raise InputError(f"no picture of {footage.files[0]} could be replayed")


WHOLE = Part()
