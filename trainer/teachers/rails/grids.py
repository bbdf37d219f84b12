"""The states and actions that values are tabulated on: the paper's grid, and two slices of it for road speeds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfdrive_e2e.drives.drive import Array


@dataclass(frozen=True)
class Axis:
    """Evenly spaced bins. An axis of one bin is left out of the state: nothing moves along it."""

    first: float = 0.0
    step: float = 1.0
    count: int = 1

    @classmethod
    def centred(cls, step: float, count: int) -> "Axis":
        return cls(-step * (count - 1) / 2, step, count)

    @cached_property
    def bins(self) -> Array:
        return (self.first + self.step * np.arange(self.count)).astype(np.float32)

    def cells(self, distance: Array) -> Array:
        return distance / self.step * (self.count > 1)

    def place(self, value: Array) -> Array:
        return self.cells(value - self.first)


@dataclass(frozen=True)
class Grid:
    speeds: Axis
    headings: Axis  # from the lane's direction
    aside: Axis
    ahead: Axis
    curvatures: Axis  # beyond the lane's own
    accels: tuple[float, ...]
    step_s: float
    steps: int
    discount: float
    brakes_straight: bool = False  # the first acceleration is the brake, and has no steering

    @cached_property
    def actions(self) -> Array:
        """(curvatures, accels, [curvature, acceleration])."""
        actions = np.stack(np.meshgrid(self.curvatures.bins, self.accels, indexing="ij"), axis=-1).astype(np.float32)
        if self.brakes_straight:
            actions[:, 0, 0] = 0
        return actions

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.speeds.count, self.headings.count, self.aside.count, self.ahead.count


PAPER = Grid(
    speeds=Axis(0, 2, 4),
    headings=Axis.centred(np.radians(38), 5),
    aside=Axis.centred(1 / 3, 96),
    ahead=Axis.centred(1 / 3, 96),
    curvatures=Axis.centred(0.05, 9),
    accels=(-3.5, 0.0, 1.0, 2.0),
    step_s=0.25,
    steps=5,
    discount=0.9,
    brakes_straight=True,
)
PAPER_TOP_SPEED_MPS = 8.0

ACCELS = tuple(np.arange(-5.0, 2.1, 0.5).tolist())  # past what openpilot may brake, so that the policy can warn
LATERAL_ACCELS = Axis.centred(0.3, 9)


def along_grid(speed_mps: int) -> Grid:
    """Position and speed, for 8 s. It reaches as far as the car can, so its cells grow with speed."""
    bin_mps, top_mps = (0.5 if speed_mps < 8 else 1.0), speed_mps + 7
    speeds, ahead = Axis(0, bin_mps, round(top_mps / bin_mps) + 1), Axis(0, top_mps * 8.5 / 128, 128)
    return Grid(speeds, Axis(), Axis(), ahead, Axis(), ACCELS, step_s=0.5, steps=16, discount=0.95)


def across_grid(speed_mps: int) -> Grid:
    """Offset and heading, for 8 s at a steady speed. A bin of heading is 0.15 m/s sideways."""
    curvatures = Axis.centred(LATERAL_ACCELS.step / speed_mps**2, LATERAL_ACCELS.count)
    headings, aside = Axis.centred(0.15 / speed_mps, 41), Axis.centred(0.0375, 385)
    return Grid(Axis(speed_mps), headings, aside, Axis(), curvatures, (0.0,), step_s=0.5, steps=16, discount=0.95)
