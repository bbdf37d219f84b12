"""Long straights and bends, made of MetaDrive's own blocks."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from metadrive.component.map.pg_map import MapGenerateMethod, PGMap
from panda3d.core import LODNode, NodePath

_STUB_M = 20  # every map begins with a straight block, and every bend ends with one
_MAX_TURN_DEG = 175  # MetaDrive's lane coordinates wrap at half a turn
_TILE_M = 40
_PAINT_SIGHT_M = 200  # by then a line is a third of a pixel wide, and a dash a fiftieth of one long


def build_road(curvature: float, lane_width_m: float, lanes: int, lane: int, length_m: float) -> tuple[Any, Any]:
    """A map, and the lane in it (counted from the left) whose centre has this curvature, positive to the right."""
    if curvature:
        # A bend's radius is that of the rightmost lane.
        radius_m = 1 / abs(curvature) - math.copysign((lanes - 1 - lane) * lane_width_m, curvature)
        turn_deg = min(math.degrees(length_m * abs(curvature)), _MAX_TURN_DEG)
        block = {"id": "C", "radius": radius_m, "angle": turn_deg, "dir": int(curvature > 0), "length": _STUB_M}
    else:
        block = {"id": "S", "length": length_m}
    np.random.seed(0)  # noqa: NPY002 (MetaDrive draws the heights of its road patches from the global generator)
    road_map = PGMap(
        {
            "type": MapGenerateMethod.PG_MAP_FILE,
            "config": [{}, {**block, "pre_block_socket_index": "0I-socket0"}],
            "lane_width": lane_width_m,
            "lane_num": lanes,
            "exit_length": _STUB_M,
        }
    )
    stub, built = road_map.blocks
    _tile(built, built.lane_line_node_path, _PAINT_SIGHT_M)
    _tile(built, built.sidewalk_node_path, length_m)
    (long_road,) = road_map.road_network.graph[stub.NODE_3].values()
    return road_map, long_road[lane]


def _tile(block: Any, group: Any, sight_m: float) -> None:
    """MetaDrive draws all of a group's boxes in every frame. In tiles, those out of view or sight are skipped."""
    tiles: dict[tuple[float, float], Any] = defaultdict(lambda: NodePath("tile"))
    for piece in group.findAllMatches("**/+GeomNode"):
        corner, _ = piece.getTightBounds(block.origin)
        copy = piece.copyTo(tiles[corner.x // _TILE_M, corner.y // _TILE_M])
        copy.setTransform(piece.getTransform(block.origin))
        copy.setState(piece.getState(block.origin))
    group.stash()
    for tile in tiles.values():
        tile.flattenStrong()
        switch = LODNode("sight")
        switch.setCenter(tile.getBounds().getCenter())
        switch.addSwitch(sight_m + tile.getBounds().getRadius(), 0)
        tile.reparentTo(block.origin.attachNewNode(switch))
