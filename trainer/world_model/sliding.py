"""The anchor's picture, slid back along the road to where the car is.

A road looks much the same a hundred metres on, and no frame has seen the stretch between. So the anchor's road is laid
over that of the last frame, dashes and all, and bent to lead to the anchor.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.world_model.road_match import PIVOT_M, Curve, RoadMatcher, Route
from selfdrive_e2e.trainer.world_model.warp import WALL_M, Warp, inside

SCENERY_M = 80.0  # whatever is farther moves as if it stood here
_MIN_DEPTH_M = 0.1
_ROADSIDE_M = (7.0, 12.0)  # between these the dashes' shift fades out, so that scenery does not jump with it


@dataclass(frozen=True)
class Slide:
    """Each tensor is (N, 1, 1)."""

    road: Curve  # through the anchor's place in its lane, as the car sees it
    anchor_road: Curve  # the same, as the anchor sees it
    phase_m: Tensor
    route: Route
    agreement: Tensor  # of the two pictures' lines, up to 1


class Slider(nn.Module):
    """`levels` (N, 2, 2, 3, 3) turn each camera's axes into those of the ground: the car's, then the anchor's."""

    def __init__(self) -> None:
        super().__init__()
        self.matcher = RoadMatcher()

    def match(self, warp: Warp, behind: Tensor, anchor: Tensor, levels: Tensor, routes: Tensor) -> Slide:
        """From planes (N, 2, 6, h, w) of the last frame, warped to the car, and of the anchor."""
        height_m, *values = routes[:, :, None, None].unbind(1)
        route, matcher, zero = Route(*values), self.matcher, torch.zeros_like(height_m)
        lumas = [F.pixel_shuffle(planes[:, 0, :4], 2) for planes in (behind, anchor)]

        def strip(which: int, road: Curve, farther_m: Tensor = zero) -> Tensor:
            x_m = matcher.x_m + farther_m
            points = torch.stack(torch.broadcast_tensors(x_m, road.y_m(x_m) + matcher.aside_m, height_m), dim=-1)
            seen = (points @ levels[:, which, :1]).flatten(1, 2).mT[:, None]
            grid = warp.projected(seen, _MIN_DEPTH_M)[:, 0].mT.unflatten(1, points.shape[1:3])
            luma = F.grid_sample(lumas[which], grid, "bilinear", "border", align_corners=False)[:, 0]
            return matcher.ridges(luma, (20 * (1 - grid.abs().amax(-1))).clamp(0, 1))

        # A driver who weaves or changes lane does not head along the road.
        anchor_road = Curve(zero, zero, route.end_curvature)
        anchor_road = replace(anchor_road + matcher.straightened(strip(1, anchor_road)), offset_m=zero)
        route = replace(route, turn_rad=route.turn_rad + anchor_road.heading_rad)
        source = strip(1, anchor_road)
        road = Curve(zero, zero, route.first_curvature())
        road = matcher.roughly(strip(0, road), source, road, route)
        own = strip(0, road)
        phase_m = matcher.phase_m(own, source)
        source = strip(1, anchor_road, phase_m)
        road = route.pinned(matcher.closely(own, source, road, route), anchor_road.curvature)
        return Slide(road, anchor_road, phase_m, route, (strip(0, road) * source).sum((1, 2), keepdim=True))

    def sources(self, warp: Warp, slide: Slide, levels: Tensor, height_m: Tensor) -> tuple[Tensor, Tensor]:
        """Where each of `warp`'s cells lies in the anchor (N, 2, 2, cells), and whether it was seen there as it is."""
        forward, right, down = (levels[:, 0] @ warp.rays).unbind(2)
        height_m = height_m[:, None, None]
        reach = 1 / torch.maximum(down / height_m, torch.maximum(right.abs() / WALL_M, forward / SCENERY_M))
        x_m, z_m = reach * forward, reach * down
        aside_m = reach * right - _leading_to_the_anchor(slide, x_m)
        on_road = ((_ROADSIDE_M[1] - aside_m.abs()) / (_ROADSIDE_M[1] - _ROADSIDE_M[0])).clamp(0, 1)
        on_road *= (4 * z_m / height_m - 3).clamp(0, 1)
        wanted_m = x_m + on_road * slide.phase_m
        # Road that lies outside the anchor's picture is taken from farther on, where it comes into view.
        scale, centre = warp.to_grid[..., 0], warp.centres[..., 0]
        pitch = levels[:, 1, :, 2, :1]
        nearest_m = height_m / (0.97 * (1 - centre[:, 1:]) / scale[:, 1:] + pitch).clamp(min=0.05)
        beside_m = (aside_m + slide.anchor_road.y_m(wanted_m)).abs() * scale[:, :1] / 0.97
        source_m = torch.lerp(wanted_m, torch.maximum(wanted_m, torch.maximum(nearest_m, beside_m)), on_road)
        points = levels[:, 1].mT @ torch.stack([source_m, aside_m + slide.anchor_road.y_m(source_m), z_m], dim=2)
        grid = warp.projected(points, _MIN_DEPTH_M)
        return grid, inside(grid) * (1 - (source_m - wanted_m) / 2).clamp(min=0) * (x_m / source_m).clamp(0, 1)


def _leading_to_the_anchor(slide: Slide, x_m: Tensor) -> Tensor:
    """The road's y: as it was matched up to the pivot, and from there a spiral that meets the anchor."""
    length_m, curvature, rate = slide.route.spiral(slide.road, PIVOT_M)
    beyond_m = (x_m - PIVOT_M).clamp(min=0)
    on_m = torch.minimum(beyond_m, length_m)
    extra, after_m = curvature - slide.road.curvature, beyond_m - on_m
    bent_m = on_m**2 * (extra / 2 + rate * on_m / 6) + after_m * on_m * (extra + rate * on_m / 2)
    return slide.road.y_m(x_m) + bent_m + (slide.anchor_road.curvature - slide.road.curvature) * after_m**2 / 2
