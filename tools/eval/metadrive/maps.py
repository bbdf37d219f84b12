"""Which road a scenario is driven on."""

from dataclasses import dataclass

from selfdrive_e2e.eval.scenarios import LANE_WIDTH_M, LANES, START_LANE
from selfdrive_e2e.roadgen.rng import SceneRng

_LENGTH_M = 800.0  # the longest scenario covers 535 m, and the rest is what the cameras see from there


@dataclass(frozen=True)
class Map:
    curvature: float  # of the starting lane's centre, positive to the right
    lane_width_m: float = LANE_WIDTH_M
    lanes: int = LANES  # each way
    lane: int = START_LANE  # from the left
    length_m: float = _LENGTH_M

    def parallel_curvature(self, offset_m: float) -> float:
        return self.curvature / (1 - self.curvature * offset_m)


def choose_map(curvature: float, seed: int) -> Map:
    """Seed 0 is the scored map. Any other has another radius and lane width, so that nothing is tuned on that one."""
    if seed == 0:
        return Map(curvature)
    rng = SceneRng(f"metadrive {seed}")
    radius_scale = rng.choice((0.85, 0.9, 1.15, 1.3, 1.5, 1.8))
    lane_width_m = rng.choice((3.3, 3.4, 3.5, 3.7, 3.8, 4.0))
    lanes = rng.choice((3, 4, 5))
    return Map(curvature / radius_scale, lane_width_m, lanes, rng.choice(tuple(range(1, lanes - 1))))
