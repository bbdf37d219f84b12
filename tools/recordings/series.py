"""Values sampled at uneven times, with holes."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Series:
    """Finite `values` (count, columns) at rising `times_s`. Samples more than `max_gap_s` apart have a hole between."""

    times_s: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty((0, 1)))
    max_gap_s: float = 0.6  # a qlog's slowest service of use comes at 2 Hz

    @classmethod
    def of(cls, rows: ArrayLike, columns: int = 1, max_gap_s: float = 0.6) -> Self:
        """From rows of a time and its values, in any order. Any that is not finite, or repeats a time, is dropped."""
        table = np.asarray(rows, np.float64).reshape(-1, 1 + columns)
        table = table[np.isfinite(table).all(axis=1)]
        times_s, first = np.unique(table[:, 0], return_index=True)
        return cls(times_s, table[first, 1:], max_gap_s)

    def __len__(self) -> int:
        return len(self.times_s)

    def then(self, later: "Series") -> "Series":
        rows = [np.column_stack([series.times_s, series.values]) for series in (self, later)]
        return Series.of(np.vstack(rows), self.values.shape[1], self.max_gap_s)

    def at(self, times_s: ArrayLike) -> Floats:
        """(..., columns), interpolated. An end is held for half the longest gap, and what lies in a hole is NaN."""
        times = np.asarray(times_s, np.float64)
        if not len(self):
            return np.full((*times.shape, self.values.shape[1]), np.nan)
        index = np.searchsorted(self.times_s, times)
        before, after = np.maximum(index - 1, 0), np.minimum(index, len(self) - 1)
        since_s, until_s = np.abs(times - self.times_s[before]), np.abs(self.times_s[after] - times)
        bridged = since_s + until_s <= self.max_gap_s
        share = np.where(bridged, since_s / np.maximum(since_s + until_s, 1e-12), since_s > until_s)[..., None]
        values = self.values[before] * (1 - share) + self.values[after] * share
        return np.where((np.minimum(since_s, until_s) <= self.max_gap_s / 2)[..., None], values, np.nan)

    def value_at(self, time_s: float) -> float | None:
        """The first column of `at`, or None in a hole. Every step asks several times, so it makes no array."""
        times_s = self.times_s
        if not len(times_s):
            return None
        index = int(times_s.searchsorted(time_s))
        before, after = max(index - 1, 0), min(index, len(times_s) - 1)
        since_s, until_s = abs(time_s - times_s.item(before)), abs(times_s.item(after) - time_s)
        if not min(since_s, until_s) <= self.max_gap_s / 2:
            return None
        bridged = since_s + until_s <= self.max_gap_s
        share = since_s / max(since_s + until_s, 1e-12) if bridged else float(since_s > until_s)
        value = float(self.values.item(before, 0) * (1 - share) + self.values.item(after, 0) * share)
        return None if math.isnan(value) else value

    def slope(self, span_s: float = 1.0, *, least_share: float = 0.25, cuts: Mask | None = None) -> "Series":
        """The change a second, over `span_s` around each sample or as much of that as has no hole.

        Between neighbouring samples, a change of speed is mostly noise. So a sample that has less than `least_share`
        of the span is dropped. The steps in `cuts` count as holes.
        """
        times_s = self.times_s
        if len(times_s) < 2:
            return Series.of([], self.values.shape[1], self.max_gap_s)
        apart = np.diff(times_s) > self.max_gap_s
        run = np.r_[0, np.cumsum(apart if cuts is None else apart | cuts)]
        first_s, last_s = times_s[run.searchsorted(run)], times_s[run.searchsorted(run, "right") - 1]
        from_s, to_s = np.maximum(times_s - span_s / 2, first_s), np.minimum(times_s + span_s / 2, last_s)
        covered_s = np.where((to_s > from_s) & (to_s - from_s >= least_share * span_s), to_s - from_s, np.nan)
        rates = [(np.interp(to_s, times_s, v) - np.interp(from_s, times_s, v)) / covered_s for v in self.values.T]
        return Series.of(np.column_stack([times_s, *rates]), len(rates), self.max_gap_s)


@dataclass(frozen=True, eq=False)
class LeadDistances:
    """From the camera to the lead, and inf where there is none. One lead is never blended with the next."""

    _nearness: Series = field(default_factory=Series)  # 1/m, which is finite for no lead too

    @classmethod
    def of(cls, rows: ArrayLike) -> Self:
        """From rows of a time and a distance, which is NaN where it is not known."""
        times_s, distances_m = np.asarray(rows, np.float64).reshape(-1, 2).T
        return cls(Series.of(np.column_stack([times_s, 1 / np.where(distances_m > 0, distances_m, np.nan)])))

    def then(self, later: "LeadDistances") -> "LeadDistances":
        return LeadDistances(self._nearness.then(later._nearness))

    def value_at(self, time_s: float) -> float | None:
        """The nearest sample, or None in a hole."""
        if self._nearness.value_at(time_s) is None:
            return None
        nearness = float(self._nearness.values[np.abs(self._nearness.times_s - time_s).argmin(), 0])
        return 1 / nearness if nearness else np.inf
