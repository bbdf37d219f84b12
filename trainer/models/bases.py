"""Fixed smooth bases that turn a few numbers of order one into curves in physical units."""

import torch
from torch import Tensor

from selfdrive_e2e import grids

PLAN_TIMES_S = torch.tensor(grids.PLAN_TIMES_S, dtype=torch.float32)
LINE_DISTANCES_M = torch.tensor(grids.LINE_DISTANCES_M, dtype=torch.float32)
LEAD_TIMES_S = torch.tensor(grids.LEAD_TIMES_S, dtype=torch.float32)
POINTS = len(PLAN_TIMES_S)
LINE_Y_M = torch.tensor([-5.25, -1.75, 1.75, 5.25, -6.0, 6.0])  # four lane lines, then two road edges
TYPICAL_HEIGHT_M = 1.35


def splines(knots: int, points: int = POINTS) -> Tensor:
    """Uniform cubic B-splines (knots, points), which sum to one at every point."""
    distance = (torch.linspace(1, knots - 2, points) - torch.arange(knots)[:, None]).abs()
    return ((2 - distance).clamp(min=0) ** 3 - 4 * (1 - distance).clamp(min=0) ** 3) / 6


def level_and_splines(knots: int, points: int = POINTS) -> Tensor:
    """A constant, then splines: what all points share is learned once, not once a knot."""
    return torch.cat([torch.ones(1, points), 0.5 * splines(knots, points)])


def line_unit() -> Tensor:
    """The size of a large error (33, 2) in a line's y and z."""
    x = LINE_DISTANCES_M
    return torch.stack([0.7 + 0.015 * x + 0.0005 * x**2, 0.2 + 0.015 * x + 0.00005 * x**2], dim=-1)


def line_offset() -> Tensor:
    """A straight, level road (6, 33, 2)."""
    return torch.stack([LINE_Y_M, torch.full_like(LINE_Y_M, TYPICAL_HEIGHT_M)], dim=-1)[:, None].repeat(1, POINTS, 1)


def line_basis() -> Tensor:
    """(K, 6, 33, 2): the shape that all lines share, then what each does alone."""
    x, one, unit = LINE_DISTANCES_M, torch.ones(POINTS), line_unit()
    together, alone = torch.ones(1, len(LINE_Y_M)), torch.eye(len(LINE_Y_M))
    across = LINE_Y_M[None] / 1.75
    # Offset, heading and curvature. The last is repeated with a short reach, as a tight bend does not go on for ever.
    bend = 0.5 * x**2
    near_bend = torch.where(x < 40, bend, 40 * x - 800)
    road_y = torch.cat(
        [torch.stack([0.7 * one, 0.04 * x, 0.0015 * bend, 0.004 * near_bend]), splines(10) * (unit[:, 0] - 0.6)]
    )
    road_z = torch.cat([torch.stack([0.2 * one, 0.02 * x]), splines(6) * (unit[:, 1] - 0.2)])
    y = [
        (together, road_y),
        (across, 0.2 * one[None]),  # lane width
        (alone * torch.tensor([0.6, 0.25, 0.25, 0.6, 2.5, 2.5]), one[None]),
        (alone, 0.3 * splines(8) * unit[:, 0]),
    ]
    z = [(together, road_z), (across, torch.stack([0.03 * one, 0.001 * x])), (alone, 0.03 * one[None])]
    rows = [
        torch.einsum("al,bp,c->ablpc", lines, curves, axis).flatten(0, 1)
        for axis, terms in zip(torch.eye(2), (y, z), strict=True)
        for lines, curves in terms
    ]
    return torch.cat(rows)


def plan_unit() -> Tensor:
    """The size of a large error (33, 15) in position, velocity, acceleration, orientation and orientation rate."""
    t, one = PLAN_TIMES_S, torch.ones(POINTS)
    position = [0.02 + 2 * t + 0.15 * t**2, 0.02 + 0.5 * t + 0.25 * t**2, 0.02 + 0.3 * t + 0.01 * t**2]
    velocity = [2 + 0.4 * t, 0.6 + 0.4 * t, 0.4 + 0.02 * t]
    acceleration = [0.8 * one, 0.8 * one, 0.3 * one]
    orientation = [0.02 + 0.002 * t, 0.02 + 0.002 * t, 0.03 + 0.04 * t]
    rate = [0.02 * one, 0.02 * one, 0.07 * one]
    return torch.stack(position + velocity + acceleration + orientation + rate, dim=-1)


def plan_per_speed() -> Tensor:
    """The plan (33, 15) of driving straight on at 1 m/s."""
    plan = torch.zeros(POINTS, 15)
    plan[:, 0], plan[:, 3] = PLAN_TIMES_S, 1.0
    return plan


def lead_unit() -> Tensor:
    """The size of a large error (6, 4) in a lead's x, y, v and a."""
    t = LEAD_TIMES_S
    return torch.stack([12 + 4 * t, 1.5 + 1.5 * t, 4 + 0.2 * t, torch.full_like(t, 0.8)], dim=-1)


def lead_per_speed() -> Tensor:
    """The future (6, 4) of a lead that holds 1 m/s."""
    lead = torch.zeros(len(LEAD_TIMES_S), 4)
    lead[:, 0], lead[:, 2] = LEAD_TIMES_S, 1.0
    return lead


def lead_kinematics() -> Tensor:
    """The future (4, 6, 4) that each of a lead's present x, y, v and a implies. Acceleration fades over 2 s."""
    t, fading_s = LEAD_TIMES_S, 2.0
    fade = torch.exp(-t / fading_s)
    gained = fading_s * (1 - fade)
    future = torch.zeros(4, len(t), 4)
    future[0, :, 0] = future[1, :, 1] = 1.0
    future[2] = lead_per_speed()
    future[3, :, 0], future[3, :, 2], future[3, :, 3] = fading_s * (t - gained), gained, fade
    return future
