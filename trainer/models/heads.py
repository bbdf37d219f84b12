"""Output heads. They run in float32 and give SI units in the calibrated frame.

A regressed quantity `name` is a Laplace distribution: `name` is its location, `name_scale` its scale, and `name_unit`
the size of a large error, which the loss uses to weigh metres against radians. Classes are `name_logits`.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.models import bases

Outputs = dict[str, Tensor]

HYPOTHESES = 5
SURFACE_CLASSES = 8
SCALE_FLOOR = 0.02  # in units; bounds the gradient of samples that are already right
TYPICAL_SPEED_MPS = 17.0
MIN_STEERING_SPEED_MPS = 4.0  # below this, lateral acceleration says too little about curvature


def laplace(name: str, location: Tensor, raw_scale: Tensor, unit: Tensor) -> Outputs:
    """Name the parts of one Laplace output."""
    return {name: location, f"{name}_scale": unit * (F.softplus(raw_scale) + SCALE_FLOOR), f"{name}_unit": unit}


def readout(inputs: int, outputs: int) -> nn.Linear:
    """A linear layer that starts near zero, so that a head starts at its fixed offset."""
    layer = nn.Linear(inputs, outputs)
    nn.init.normal_(layer.weight, std=0.05 * inputs**-0.5)
    nn.init.zeros_(layer.bias)
    return layer


class Widen(nn.Module):
    """One hidden layer, returned beside its input: linear relations need not pass through the nonlinearity."""

    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(inputs, hidden)
        self.outputs = inputs + hidden

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([x, F.silu(self.hidden(x))], dim=-1)


class LineHead(nn.Module):
    """Four lane lines and two road edges, around one shared road shape."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.basis = nn.Buffer(bases.line_basis().flatten(1), persistent=False)
        self.scale_basis = nn.Buffer(bases.level_and_splines(4), persistent=False)
        self.offset = nn.Buffer(bases.line_offset(), persistent=False)
        self.unit = nn.Buffer(bases.line_unit(), persistent=False)
        self.knots = readout(inputs, len(self.basis))
        self.scales = readout(inputs, 6 * 2 * len(self.scale_basis))

    def forward(self, x: Tensor) -> Outputs:
        lines = self.offset + (self.knots(x) @ self.basis).unflatten(-1, self.offset.shape)  # (..., 6, 33, 2)
        raw = (self.scales(x).unflatten(-1, (6, 2, -1)) @ self.scale_basis).transpose(-1, -2)
        lanes = laplace("lane_lines", lines[..., :4, :, :], raw[..., :4, :, :], self.unit)
        return lanes | laplace("road_edges", lines[..., 4:, :, :], raw[..., 4:, :, :], self.unit)


class PlanHead(nn.Module):
    """Five hypotheses of the next 10 s, as departures from driving straight on.

    Each is a common plan plus a low-rank difference, so a hypothesis that seldom wins still learns the road.
    """

    RANK = 16

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.basis = nn.Buffer(bases.level_and_splines(8), persistent=False)
        self.scale_basis = nn.Buffer(bases.level_and_splines(4), persistent=False)
        self.unit = nn.Buffer(bases.plan_unit(), persistent=False)
        self.per_speed = nn.Buffer(bases.plan_per_speed(), persistent=False)
        knots = 15 * (len(self.basis) + len(self.scale_basis))
        self.common = readout(inputs, knots)
        self.codes = readout(inputs, HYPOTHESES * self.RANK)
        self.difference = readout(self.RANK, knots)
        self.logits = readout(inputs, HYPOTHESES)
        nn.init.normal_(self.codes.bias)  # hypotheses must differ at the start, or the first always wins

    def forward(self, x: Tensor, speed_mps: Tensor) -> Outputs:
        knots = self.common(x)[..., None, :] + self.difference(self.codes(x).unflatten(-1, (HYPOTHESES, -1)))
        shape, scale = knots.unflatten(-1, (15, -1)).split([len(self.basis), len(self.scale_basis)], dim=-1)
        plan = speed_mps[..., None, None, None] * self.per_speed + self.unit * (shape @ self.basis).transpose(
            -1, -2
        )  # (..., 5, 33, 15)
        return laplace("plan", plan, (scale @ self.scale_basis).transpose(-1, -2), self.unit) | {
            "plan_logits": self.logits(x)
        }


class LeadHead(nn.Module):
    """The lead now, in 2 s and in 4 s, as departures from one car ahead at a steady speed."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.unit = nn.Buffer(bases.lead_unit(), persistent=False)
        self.per_speed = nn.Buffer(bases.lead_per_speed(), persistent=False)
        self.offset = nn.Buffer(torch.tensor([40.0, 0.0, 0.0, 0.0]), persistent=False)
        self.common_unit = nn.Buffer(torch.tensor([20.0, 1.5, 4.0, 0.5]), persistent=False)
        self.common = readout(inputs, 4)
        self.detail = readout(inputs, 3 * self.unit.numel())
        self.scales = readout(inputs, 3 * self.unit.numel())

    def forward(self, x: Tensor, speed_mps: Tensor) -> Outputs:
        common = self.offset + self.common_unit * self.common(x)
        steady = common[..., None, :] + speed_mps[..., None, None] * self.per_speed  # (..., 6, 4)
        shape = (3, *self.unit.shape)
        leads = steady[..., None, :, :] + 0.5 * self.unit * self.detail(x).unflatten(-1, shape)
        return laplace("leads", leads, self.scales(x).unflatten(-1, shape), self.unit)


class SceneHeads(nn.Module):
    """What both halves of the policy predict: plan, lines, leads and the state of a lane change."""

    def __init__(self, inputs: int, hidden: int, *, leads: bool = True) -> None:
        super().__init__()
        self.widen = Widen(inputs, hidden)
        width = self.widen.outputs
        self.plan, self.lines, self.leads = PlanHead(width), LineHead(width), LeadHead(width) if leads else None
        self.classes = readout(width, 4 + 3 + 1 + 4 * 3)

    def forward(self, x: Tensor, speed_mps: Tensor) -> Outputs:
        x = self.widen(x)
        lines, leads, road, lane_change = self.classes(x).split([4, 3, 1, 4 * 3], dim=-1)
        return {
            **self.plan(x, speed_mps),
            **self.lines(x),
            **(self.leads(x, speed_mps) if self.leads else {}),
            "lane_line_logits": lines,
            "lead_logits": leads,
            "road_logits": road[..., 0],
            "lane_change_logits": lane_change.unflatten(-1, (4, 3)),
        }


class ActionHead(nn.Module):
    """Curvature and acceleration.

    It predicts lateral acceleration as a0 + a1 v + a2 v^2, because that is how steering depends on speed: closing an
    offset in a fixed time takes a constant acceleration, closing a heading error one in v, and following a bend
    one in v^2.
    """

    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.widen = Widen(inputs, hidden)
        self.out = readout(self.widen.outputs, 6)

    def forward(self, x: Tensor, speed_mps: Tensor) -> Outputs:
        a0, a1, a2, lateral_scale, acceleration, acceleration_scale = self.out(self.widen(x)).unbind(-1)
        speed_mps = speed_mps.clamp(min=MIN_STEERING_SPEED_MPS)
        v = speed_mps / TYPICAL_SPEED_MPS
        unit = 0.5 / (speed_mps * speed_mps)  # the curvature of 0.5 m/s^2
        curvature = laplace("curvature", unit * (0.5 * a0 + v * (a1 + 0.5 * v * a2)), lateral_scale, unit)
        return curvature | laplace(
            "acceleration", 0.7 * acceleration, acceleration_scale, torch.full_like(acceleration, 0.7)
        )


class MotionHead(nn.Module):
    """How the camera moves and how it is mounted.

    Translation is forward speed and a direction (y / x, z / x): calibration needs the direction to a fraction of a
    degree, and the speed's much larger error stays out of it.
    """

    FIELDS = (  # name, offset, unit of each element
        ("speed", TYPICAL_SPEED_MPS, (8.0,)),
        ("direction", 0.0, (0.03, 0.03)),
        ("rotation_rps", 0.0, (0.02, 0.02, 0.07)),
        ("wide_from_device_rad", 0.0, (0.015, 0.015, 0.015)),
        ("camera_height_m", bases.TYPICAL_HEIGHT_M, (0.2,)),
    )

    def __init__(self, inputs: int, hidden: int, prefix: str = "") -> None:
        super().__init__()
        self.prefix = prefix
        self.offset = nn.Buffer(
            torch.tensor([offset for _, offset, units in self.FIELDS for _ in units]), persistent=False
        )
        self.unit = nn.Buffer(torch.tensor([unit for _, _, units in self.FIELDS for unit in units]), persistent=False)
        self.widen = Widen(inputs, hidden)
        self.out = readout(self.widen.outputs, 2 * len(self.unit))

    def forward(self, x: Tensor) -> Outputs:
        raw, raw_scale = self.out(self.widen(x)).chunk(2, dim=-1)
        sizes = [len(units) for _, _, units in self.FIELDS]
        parts = laplace("", self.offset + self.unit * raw, raw_scale, self.unit)
        return {
            self.prefix + name + suffix: field
            for suffix, values in parts.items()
            for (name, _, _), field in zip(self.FIELDS, values.split(sizes, dim=-1), strict=True)
        }


class SurfaceHead(nn.Module):
    """What each cell of the first stage shows, in both cameras. A dense target for training; never exported."""

    def __init__(self, channels: tuple[int, ...]) -> None:
        super().__init__()
        self.stages = nn.ModuleList(nn.Linear(c, 2 * SURFACE_CLASSES * 4**i) for i, c in enumerate(channels))

    def forward(self, maps: list[Tensor]) -> Tensor:
        batch, _, height, width = maps[0].shape
        logits = []
        for i, (linear, x) in enumerate(zip(self.stages, maps, strict=True)):
            cells = linear(x.permute(0, 2, 3, 1)).unflatten(-1, (2**i, -1))  # a pixel shuffle, but with channels last
            logits.append(cells.transpose(2, 3).reshape(batch, height, width, 2, SURFACE_CLASSES))
        return sum(logits[1:], logits[0]).permute(0, 3, 4, 1, 2).contiguous().float()  # (B, 2, 8, h, w)
