"""What someone who has watched a recording says of it: the part to use, what it shows, and what not to learn from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import ConfigDict

from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array, Light
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.grids import LEAD_OFFSETS_S
from selfdrive_e2e.recordings.poses import MAX_SPAN_S

RATES_HZ = (5, 10, 20)
MAX_CREDIT_CHARACTERS = 200
_MIN_SPAN_S = 1.0
_STEERING = ("plan", "future_curvature", "future_acceleration")
_LABELS = {"lanes": ("lane_lines", "lane_line_probs"), "leads": ("leads", "lead_probs"), "speed": ("translation_mps",)}


@dataclass(frozen=True)
class Curation:
    __pydantic_config__: ClassVar[ConfigDict] = ConfigDict(extra="forbid")  # for a list's tables

    start_s: float = 0.0
    end_s: float | None = None
    rate_hz: int = RATES_HZ[0]
    steering: bool = True  # False: the driven path is no example to follow
    on_road: bool = False  # each of these three holds in every frame
    no_lead: bool = False
    no_light: bool = False
    without: tuple[Literal["lanes", "leads", "speed", "surface"], ...] = ()  # labels that are wrong, or in doubt
    credit: str = ""  # the footage's source and licence

    def __post_init__(self) -> None:
        if not 0 <= self.start_s <= (MAX_SPAN_S if self.end_s is None else self.end_s) - _MIN_SPAN_S <= MAX_SPAN_S:
            raise InputError(f"--start-s and --end-s must be from 0 to {MAX_SPAN_S:.0f}, and 1 s or more apart")
        if self.rate_hz not in RATES_HZ:
            raise InputError(f"--rate-hz must be one of {', '.join(map(str, RATES_HZ))}")
        if len(self.credit) > MAX_CREDIT_CHARACTERS or not self.credit.isprintable():
            raise InputError(f"--credit takes one line of at most {MAX_CREDIT_CHARACTERS} characters")
        if self.no_lead and "leads" in self.without:
            raise InputError("no_lead labels the leads, so it cannot go without them")

    @property
    def span_s(self) -> tuple[float, float]:
        return self.start_s, math.inf if self.end_s is None else self.end_s

    @property
    def provenance(self) -> dict[str, Any]:
        declared = [name for name in ("on_road", "no_lead", "no_light") if getattr(self, name)]
        about = {"credit": self.credit, "non_expert": not self.steering, "declared": declared}
        return {name: value for name, value in about.items() if value}

    def part_of(self, source: Source) -> Source:
        """A part is a route of its own, so that it can be held out from the rest."""
        if self.span_s == Curation().span_s:
            return source
        if source.kind not in ("video", "udacity"):
            raise InputError(f"--start-s and --end-s go with videos and Udacity's drives, and {source} is neither")
        end = "end" if self.end_s is None else f"{self.end_s:g}"
        return replace(source, route=f"{source.route} {self.start_s:g}-{end} s")

    def labels(self, arrays: Mapping[str, Array]) -> dict[str, Array]:
        """A drive's arrays, with what is declared in place of what was found."""
        dropped = [name for kind in self.without for name in _LABELS.get(kind, ())] + ["leads"] * self.no_lead
        kept = {name: values for name, values in arrays.items() if name not in dropped}
        times_s = arrays["time_s"]
        if not self.steering:
            kept = {name: values for name, values in kept.items() if name not in _STEERING}
            # As around a driver's own manoeuvre, this keeps rollouts out, which would follow the poses.
            kept["lane_change"] = np.full((len(times_s), *LABEL_SHAPES["lane_change"]), np.nan)
        if self.on_road:
            kept["road_prob"] = np.ones(len(times_s))
        if self.no_light:
            kept["light"] = np.full(len(times_s), float(Light.NONE))
        if self.no_lead:  # nothing is declared of the time after the last frame
            kept["lead_probs"] = np.where(times_s[:, None] + LEAD_OFFSETS_S <= times_s[-1] + 1e-6, 0.0, np.nan)
        return kept
