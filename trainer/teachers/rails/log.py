"""A batch of moments from drives' world logs. Places are in lane coordinates: ahead of the camera, and aside."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from selfdrive_e2e.drives.drive import LOG_SHAPES, TRAFFIC_TIMES_S, Array, Drive, Light
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.roadgen.expert import AMBER_BRAKING_MPS2, BONNET_M, HARDEST_BRAKING_MPS2
from selfdrive_e2e.trainer.data.interpolation import each_row_at
from selfdrive_e2e.trainer.data.runs import column_of

HALF_WIDTH_M, BOOT_M = 0.9, 2.8  # of our car; the boot's end is this far behind the camera
OFFSET, HEADING, CURVATURE, ACCEL = range(4)  # the columns of `lane_state`
WIDTH, LEFT_OPEN, RIGHT_OPEN, INTENDED = range(4)  # and of `lanes`
_CREEP_MPS = 2.5


@dataclass(frozen=True)
class WorldLogs:
    """Fields are the drive's arrays of the same names. A moment with no lane is NaN."""

    lane_state: Array
    lanes: Array
    lane_curvature: Array
    traffic: Array
    traffic_size_m: Array
    light: Array
    stop_line_m: Array
    speed_mps: Array

    @classmethod
    def of(cls, drives: Sequence[Drive]) -> Self:
        """Every frame of `drives`, in order."""
        return cls(*(column_of(drives, field.name, LOG_SHAPES.get(field.name, ())) for field in fields(cls)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.speed_mps)

    def __getitem__(self, index: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def known(self) -> Array:
        return np.asarray(np.isfinite(np.hstack([self.lane_state, self.lanes])).all(axis=1))

    def mirrored(self, where: Array) -> Self:
        def flipped(values: Array, mirror: Array) -> Array:
            return np.where(where.reshape(-1, *[1] * (values.ndim - 1)), mirror, values).astype(np.float32)

        return replace(
            self,
            lane_state=flipped(self.lane_state, self.lane_state * [-1, -1, -1, 1]),
            lanes=flipped(self.lanes, self.lanes[:, [WIDTH, RIGHT_OPEN, LEFT_OPEN, INTENDED]] * [1, 1, 1, -1]),
            lane_curvature=flipped(self.lane_curvature, -self.lane_curvature),
            traffic=flipped(self.traffic, self.traffic * [1, -1]),
        )

    def bend(self, ahead_m: Array) -> Array:
        """The lane's curvature, at a distance for each moment."""
        return each_row_at(self.lane_curvature, LINE_DISTANCES_M, ahead_m)

    def traffic_at(self, times_s: Array) -> tuple[Array, Array, Array]:
        """Each vehicle's rear, its centre's offset and its speed, as (count, vehicles, times)."""
        spacing_s = TRAFFIC_TIMES_S[1]
        before = np.minimum(times_s // spacing_s, len(TRAFFIC_TIMES_S) - 2).astype(int)
        start, end = self.traffic[:, :, before], self.traffic[:, :, before + 1]
        places = start + (end - start) * (times_s / spacing_s - before)[:, None]
        return places[..., 0], places[..., 1], (end - start)[..., 0] / spacing_s

    def lead(self, times_s: Array, ahead_m: Array, offsets_m: Array) -> tuple[Array, Array]:
        """For cars at places (count, times): the gap from the bumper to the nearest vehicle in the way, and its speed.

        The gap is negative in a collision, and huge if there is no such vehicle.
        """
        rear_m, aside_m, speed_mps = self.traffic_at(times_s)
        length_m, width_m = self.traffic_size_m[..., :1], self.traffic_size_m[..., 1:]
        gap_m = rear_m - ahead_m[:, None] - BONNET_M
        in_way = (np.abs(aside_m - offsets_m[:, None]) < width_m / 2 + HALF_WIDTH_M) & (gap_m > -length_m - BONNET_M)
        gap_m = np.where(in_way, gap_m, 1e4)
        nearest = gap_m.argmin(axis=1)[:, None]
        return gap_m.min(axis=1), np.take_along_axis(np.where(in_way, speed_mps, 0), nearest, 1)[:, 0]

    def stop_line(self) -> Array:
        """The distance of a line that the car can and must stop at, or else infinity."""
        gap_m = self.stop_line_m - BONNET_M
        limit_mps2 = np.where(self.light == Light.AMBER, AMBER_BRAKING_MPS2, HARDEST_BRAKING_MPS2)
        able = (self.speed_mps**2 < 2 * limit_mps2 * gap_m) | (self.speed_mps < _CREEP_MPS)
        return np.where((self.light >= Light.AMBER) & able, self.stop_line_m, np.inf)
