"""Notice a camera that is blind although its pictures are neither black nor bit for bit the same.

It looks at the model's own frame, which is small and still in the cache, as a coarse grid of cells. Sensor noise is new
in every pixel and every frame, and a scene is not, which tells them apart at any gain.
docs/faults.md has the rules, and their false alarms.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.csrc.step import REACH, DetailMeter
from selfdrive_e2e.geometry import Camera, Rotation, camera_from_model
from selfdrive_e2e.manifest import Manifest

MIN_DETAIL = 0.45  # luma levels
FEATURELESS_S = 0.5
STILL_DOUBT_S, STILL_DOUBT_M = 0.4, 3.0
STILL_FAULT_S, STILL_FAULT_M = 1.2, 6.0

_GRID_ROWS = 16
_MIN_CELLS = 40
_MAX_CELL_DETAIL = 2.0  # so that one edge or lamp does not pass for a scene
# A change is the mean squared difference of two pictures' detail, in levels squared.
_MIN_CHANGE, _MAX_NOISE = 0.1, 20.0
_CHANGE_OVER_NOISE = 2.5
_PEAK_OVER_MEAN = 16.0


@dataclass(frozen=True)
class Sight:
    """What the pictures are worth at one step."""

    fault: str = ""
    in_doubt: bool = False  # too soon to call it a fault, but the model's answer is not to be followed
    live: bool = True  # the picture has just changed, or had no reason to
    sure: bool = True  # if not, the answer is followed, but is not green

    def __or__(self, other: "Sight") -> "Sight":
        if self is CLEAR or other is CLEAR:
            return other if self is CLEAR else self
        in_doubt, live, sure = self.in_doubt or other.in_doubt, self.live and other.live, self.sure and other.sure
        return Sight(self.fault or other.fault, in_doubt, live, sure)


CLEAR = Sight()  # nearly every step's, so it is made once


class Patience:
    """Counts up for each bad step and down for each good one, so that flicker adds up.

    It runs out at `steps`, and stays so until the count is back at zero, or half as many steps in a row are good.
    """

    def __init__(self, steps: int) -> None:
        self.run_out = False
        self._count = self._good_steps = 0
        self._steps = max(steps, 1)

    def update(self, bad: bool) -> None:
        self._count = min(self._count + 1, self._steps) if bad else max(self._count - 1, 0)
        self._good_steps = 0 if bad else self._good_steps + 1
        if 2 * self._good_steps >= self._steps:
            self._count = 0
        self.run_out = self._count > 0 if self.run_out else self._count == self._steps


class SightCheck:
    """Watches the model frames of one camera."""

    def __init__(self, name: Literal["narrow", "wide"], manifest: Manifest) -> None:
        self._name, self._period_s = name, 1 / manifest.rate_hz
        self._grid = _Grid(manifest.narrow_camera if name == "narrow" else manifest.wide_camera)
        self._featureless = Patience(round(FEATURELESS_S * manifest.rate_hz))
        self._gap_steps = round(manifest.frame_gap_s * manifest.rate_hz)
        self._spoiled_steps = 0  # a bad picture is shown to the model again, as its past frame
        self._stillness = _Stillness()

    def judge(self, packed: NDArray[np.uint8], sensor: Camera, device_from_calib: Rotation, speed_mps: float) -> Sight:
        """`packed` is the next picture of `sensor`, warped. `speed_mps` is zero unless the car is known to move."""
        cells = self._grid.cells_on(sensor, device_from_calib)
        if self._grid.covered < _MIN_CELLS:
            return CLEAR
        shared, from_last, from_anchor, peak_from_anchor = self._grid.meter.measure(packed, cells)
        featureless = shared < MIN_DETAIL**2
        self._spoiled_steps = self._gap_steps + 1 if featureless else max(self._spoiled_steps - 1, 0)
        self._featureless.update(self._spoiled_steps > 0)
        still = self._stillness
        if still.changed(from_last, from_anchor, peak_from_anchor):
            still.restart()
            self._grid.meter.anchor()
        elif speed_mps:
            still.move(speed_mps, self._period_s)
        if self._featureless.run_out:
            return Sight(f"the {self._name} camera is blind: its picture has no detail", in_doubt=True, live=False)
        if still.frozen:
            return Sight(f"the {self._name} camera is frozen: only its noise changes", in_doubt=True, live=False)
        in_doubt = self._spoiled_steps > 0 or still.exceeds(STILL_DOUBT_S, STILL_DOUBT_M)
        live = not (speed_mps and still.seconds)
        return CLEAR if live and not in_doubt else Sight(in_doubt=in_doubt, live=live)


class _Stillness:
    """How long and how far the car has moved since the anchor: the last picture that changed by more than its noise."""

    def __init__(self) -> None:
        self._first = True
        self.restart()

    def restart(self) -> None:
        self.seconds = self.metres = 0.0
        self.frozen = False
        self._noise = math.inf

    def exceeds(self, seconds: float, metres: float) -> bool:
        return self.seconds >= seconds - 1e-9 and self.metres >= metres

    def changed(self, from_last: float, from_anchor: float, peak_from_anchor: float) -> bool:
        """All over, or in one cell: on a dark road, a lamp or a dash may be all that moves."""
        if self._first:
            self._first = False
            return True
        # The least change from one frame to the next is the noise. Once frozen, chance must not thaw the camera.
        if from_last:
            usual = self.frozen and self._noise < math.inf
            self._noise = self._noise + (from_last - self._noise) / 10 if usual else min(self._noise, from_last)
        noise = self._noise if self._noise < math.inf else 0.0
        limit = min(_CHANGE_OVER_NOISE * noise + _MIN_CHANGE, _MAX_NOISE)
        return from_anchor > limit or peak_from_anchor > _PEAK_OVER_MEAN * limit

    def move(self, speed_mps: float, period_s: float) -> None:
        self.seconds, self.metres = self.seconds + period_s, self.metres + speed_mps * period_s
        self.frozen = self.exceeds(STILL_FAULT_S, STILL_FAULT_M)


class _Grid:
    """Square cells over a model frame, of which `meter` high-passes the luma. The outermost have no such value."""

    def __init__(self, model_camera: Camera) -> None:
        self._model_camera = model_camera
        height, width = model_camera.height // 2, model_camera.width // 2  # of a packed plane
        side = max(height // _GRID_ROWS, 1)
        self.meter = DetailMeter(height, width, side, _MAX_CELL_DETAIL**2)

        top, left = (2 * side * np.indices((self.meter.rows, self.meter.columns))).reshape(2, -1)
        span = 2 * side * (2 * REACH + 1) - 1
        corners = [(left + x, top + y, np.ones_like(top)) for x in (0, span) for y in (0, span)]
        self._corners = np.array(corners, np.float64)  # (4, 3, cells): of all that a cell's value is made from
        self._view: tuple[Camera, Rotation] | None = None
        self._cells, self.covered = b"", 0

    def cells_on(self, sensor: Camera, device_from_calib: Rotation) -> bytes:
        """1 for each that the sensor covers. The rest of a model frame is black, and that edge is no detail."""
        if self._view is None or self._view[0] != sensor or self._view[1] is not device_from_calib:
            self._view = sensor, device_from_calib
            x, y, depth = (camera_from_model(sensor, self._model_camera, device_from_calib) @ self._corners).swapaxes(
                0, 1
            )
            inside = (abs(x - depth * (sensor.width - 1) / 2) <= depth * sensor.width / 2) & (
                abs(y - depth * (sensor.height - 1) / 2) <= depth * sensor.height / 2
            )
            self._cells = inside.all(axis=0).tobytes()
            self.covered = self._cells.count(1)
        return self._cells
