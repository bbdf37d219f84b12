"""The model's memory of earlier steps, looked up by frame time so that a dropped frame shifts nothing."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from selfdrive_e2e.manifest import Manifest


def nanoseconds(seconds: float) -> int:
    return round(seconds * 1e9)


class TimeRing:
    """Equal-sized arrays covering the last `span_ns`, in memory that is allocated once."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, span_ns: int, period_ns: int) -> None:
        self._half_period_ns = period_ns // 2
        self._tolerance_ns = period_ns + self._half_period_ns  # a neighbour stands in for a dropped frame
        capacity = math.ceil((span_ns + self._tolerance_ns) / self._half_period_ns) + 1
        self._slots: list[NDArray[Any]] = list(np.zeros((capacity, *shape), dtype))
        self._times_ns: list[int] = []  # ascending; the first slots hold these moments, in the same order

    def clear(self) -> None:
        self._times_ns.clear()

    def push(self, time_ns: int, value: NDArray[Any]) -> None:
        """Copy in a value later than all the others. One that comes within half a period of the last is skipped."""
        times = self._times_ns
        if times and time_ns - times[-1] < self._half_period_ns:
            return
        if len(times) == len(self._slots):
            del times[0]
            self._slots.append(self._slots.pop(0))
        self._slots[len(times)][...] = value
        times.append(time_ns)

    def nearest(self, time_ns: int) -> tuple[int, NDArray[Any]] | None:
        """The closest entry and its time; None if none is close, or the ring does not reach back that far."""
        times = self._times_ns
        if not times or time_ns < times[0] - self._half_period_ns:
            return None
        index = bisect_left(times, time_ns)
        if index == len(times) or (index > 0 and time_ns - times[index - 1] <= times[index] - time_ns):
            index -= 1
        if abs(times[index] - time_ns) > self._tolerance_ns:
            return None
        return times[index], self._slots[index]


class History:
    """Fills the graph's `narrow_past`, `wide_past` and `feature_history` inputs, and any recurrent state."""

    def __init__(self, manifest: Manifest, inputs: Mapping[str, NDArray[Any]]) -> None:
        period_ns = nanoseconds(1 / manifest.rate_hz)
        self._gap_ns = nanoseconds(manifest.frame_gap_s)
        self._spacing_ns = nanoseconds(manifest.history_spacing_s)
        self._inputs = inputs
        self._cameras = [
            (name, f"{name}_past", TimeRing(inputs[name].shape, np.uint8, self._gap_ns, period_ns))
            for name in ("narrow", "wide")
        ]
        rows, width = inputs["feature_history"].shape
        self._features = TimeRing((width,), np.float32, rows * self._spacing_ns, period_ns)
        self._states = [
            (name, source, TimeRing(inputs[name].shape, np.float32, self._spacing_ns, period_ns))
            for name, source in manifest.recurrent_state.items()
        ]

    def clear(self) -> None:
        self._features.clear()
        for _, _, ring in (*self._cameras, *self._states):
            ring.clear()

    def advance(self, time_ns: int) -> float | None:
        """Remember the frames now in the inputs, and put the past beside them.

        Returns how many seconds older the past frames are, or None if there are none: the present then stands in.
        """
        gap_s = self.recall(time_ns, self._inputs)
        for present, _, ring in self._cameras:
            ring.push(time_ns, self._inputs[present])
        return gap_s

    def recall(self, time_ns: int, inputs: Mapping[str, NDArray[Any]]) -> float | None:
        """As `advance`, but into any `inputs`, and remembering nothing."""
        gap_s = None
        for present, past, ring in self._cameras:
            if found := ring.nearest(time_ns - self._gap_ns):
                gap_s, inputs[past][...] = (time_ns - found[0]) / 1e9, found[1]
            else:
                inputs[past][...] = inputs[present]

        # The model knows histories that start late, not ones with holes, so nothing older than a hole is shown.
        features = inputs["feature_history"]
        features.fill(0.0)
        for age in range(1, len(features) + 1):
            if not (found := self._features.nearest(time_ns - age * self._spacing_ns)):
                break
            features[-age] = found[1]
        for state, _, ring in self._states:
            found = ring.nearest(time_ns - self._spacing_ns)
            inputs[state][...] = found[1] if found else 0.0
        return gap_s

    def remember_state(self, time_ns: int, outputs: Mapping[str, NDArray[np.float32]]) -> None:
        for _, source, ring in self._states:
            ring.push(time_ns, outputs[source])

    def remember_features(self, time_ns: int, features: NDArray[np.float32]) -> None:
        self._features.push(time_ns, features)
