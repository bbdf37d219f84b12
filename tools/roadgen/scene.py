"""A furnished road, ready to be rendered from any pose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.csrc.render import Renderer
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.elements import NO_TRACK, Prop, Scenery
from selfdrive_e2e.roadgen.markings import Painter
from selfdrive_e2e.roadgen.overhead import add_overhead
from selfdrive_e2e.roadgen.rig import Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import FIRST_LINE, Floats, Road
from selfdrive_e2e.roadgen.roadside import Roadside

SIGHT_M = 330.0


@dataclass(frozen=True)
class Shot:
    i420: NDArray[np.uint8]
    depth_m: NDArray[np.float32]  # inf for sky; NaN where the bonnet or the camera's own edge hides the scene
    surface: NDArray[np.uint8]


@dataclass(frozen=True)
class Moment:
    """The ego's place on the road, and the traffic around it."""

    s: float
    speed_mps: float = 0.0
    lane: int | None = None
    vehicles: Sequence[Prop] = ()
    lead: int | None = None  # index into `vehicles`
    frame: int = 0


class Scene:
    def __init__(self, road: Road, appearance: Appearance, scenery: Scenery, painted: NDArray[np.bool_]) -> None:
        """`painted` says where each lane line can be seen, in the shape of `road.lines_d`."""
        self.road, self.appearance, self.scenery, self.painted = road, appearance, scenery, painted
        self._renderer = Renderer(
            road.station_table(), road.track_table(), scenery.marks, scenery.ribbons, scenery.props, vars(appearance)
        )

    def render(self, camera: Camera, sensor: Sensor, world_from_camera: Floats, moment: Moment) -> Shot:
        lane_tracks = [NO_TRACK] * 4
        if moment.lane is not None:
            lines = range(moment.lane - 1, moment.lane + 3)
            lane_tracks = [FIRST_LINE + line if 0 <= line < len(self.road.lines_d) else NO_TRACK for line in lines]
        view = vars(camera) | {
            "world_from_camera": world_from_camera[:3].tolist(),
            "s": moment.s,
            "speed_mps": moment.speed_mps,
            "lane_tracks": lane_tracks,
            "lead": -1 if moment.lead is None else moment.lead,
            "frame": moment.frame,
        }
        return Shot(*self._renderer.render(view, vars(sensor), moment.vehicles))


def furnish(
    rng: SceneRng,
    road: Road,
    appearance: Appearance,
    travelled: tuple[float, float],
    *,
    well_kept: bool = False,
    extra: Scenery | None = None,
) -> Scene:
    """Paint and surround as much of the road as can be seen from the `travelled` range of s. `extra` goes on top."""
    span = travelled[0] - 25, min(travelled[1] + SIGHT_M, float(road.stations_s[-1]))
    scenery = Scenery()
    for side in (-1, 1):
        Roadside(rng, road, appearance, side, scenery).furnish(span)
    add_overhead(rng, road, span, scenery)
    painter = Painter(rng, road, appearance, span, well_kept=well_kept)
    scenery.marks += painter.marks
    if extra:
        scenery.marks += extra.marks
        scenery.props += extra.props
    return Scene(road, appearance, scenery, painter.painted)
