"""Acceleration from a few readings that mean something: the lead, the light and the bend.

A head that reads the features directly learns each scene by heart, and then brakes for cars in other lanes and for
unfamiliar pictures. This one can brake only for what the policy says that it sees.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.trainer.models.bases import LINE_DISTANCES_M
from selfdrive_e2e.trainer.models.heads import TYPICAL_SPEED_MPS, Outputs, Widen, laplace, readout

TYPICAL_RANGE_M = 25.0
STOP_LINE_OFFSET = 0.2  # in typical ranges: keeps the logarithm finite at the line
STOP_LINE_UNIT_M = 5.0
RANGES = ("lead_range", "closing", "stop_line")
_BEND_POINTS = ((0, 11, 16), (11, 18, 23))  # of the lane lines: up to 48 m, and from 23 to 99 m
_DISTANCES_M: list[float] = LINE_DISTANCES_M.tolist()
_CUES, _LEAD_HINTS = 28, 4


class HazardHead(nn.Module):
    """Distances are logarithms: a metre matters at 5 m and not at 100, and a time to contact needs their ratio."""

    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.widen = Widen(inputs, hidden)
        self.out = readout(self.widen.outputs, len(RANGES) + len(Light))

    @torch.no_grad()
    def start_from(self, narrower: "HazardHead") -> None:
        """Give the answers of a head with as many hidden units, which reads only the first of the inputs."""
        hidden, out, known = self.widen.hidden, self.out, narrower.widen.hidden.in_features
        added = hidden.in_features - known
        hidden.weight.copy_(F.pad(narrower.widen.hidden.weight, (0, added)))
        direct, through_hidden = narrower.out.weight.tensor_split([known], dim=1)
        out.weight.copy_(torch.cat([F.pad(direct, (0, added)), through_hidden], dim=1))
        hidden.bias.copy_(narrower.widen.hidden.bias)
        out.bias.copy_(narrower.out.bias)

    def forward(self, x: Tensor) -> Outputs:
        ranges, lights = self.out(self.widen(x)).split([len(RANGES), len(Light)], dim=-1)
        return {"hazard_ranges": ranges, "light_logits": lights}


class LongitudinalHead(nn.Module):
    """No gradient reaches the readings from here, so they keep their meaning.

    A few unnamed hints, for such things as brake lights, count only while there is a lead.
    """

    def __init__(self, inputs: int, width: int, reports_stop_line: bool = False) -> None:
        super().__init__()
        self.hazards = HazardHead(inputs, width)
        self.stop_line_head = readout(inputs, 1) if reports_stop_line else None  # its deviation
        self.hints = nn.Sequential(nn.Linear(inputs, width // 2), nn.SiLU(), readout(width // 2, _LEAD_HINTS))
        self.decide = nn.Sequential(
            nn.Linear(_CUES + _LEAD_HINTS, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), readout(width, 2)
        )

    def forward(self, x: Tensor, scene: Outputs, speed_mps: Tensor) -> Outputs:
        hazards = self.hazards(x)
        hints = 2 * self.hints(x).tanh() * scene["lead_logits"][..., :1].sigmoid().detach()
        cues = torch.cat([_cues(scene | hazards, speed_mps).detach(), hints], dim=-1)
        acceleration, scale = self.decide(cues).unbind(-1)
        if self.stop_line_head:
            line_m = TYPICAL_RANGE_M * (hazards["hazard_ranges"][..., 2].clamp(-3, 3).exp() - STOP_LINE_OFFSET)
            unit_m = line_m.new_tensor(STOP_LINE_UNIT_M)
            hazards |= laplace("stop_line_m", line_m.detach(), self.stop_line_head(x)[..., 0], unit_m)
        return hazards | laplace("acceleration", 2 * acceleration, scale, torch.full_like(acceleration, 0.7))


def _cues(seen: Outputs, speed_mps: Tensor) -> Tensor:
    """Each reading is weighted by how sure the policy is that the thing is there."""
    v = speed_mps / TYPICAL_SPEED_MPS
    lead_range, closing, stop_line = seen["hazard_ranges"].clamp(-3, 3).unbind(-1)
    there, coming, _ = seen["lead_logits"].sigmoid().unbind(-1)
    lights = seen["light_logits"].softmax(-1)
    amber, red = lights[..., Light.AMBER], lights[..., Light.RED]

    cues = [2 * (v - 1), 2 * torch.exp(-4 * v.abs()), 2 * seen["road_logits"].sigmoid() - 2]
    cues += [there * cue for cue in (lead_range, 2 * closing, v * torch.exp(-lead_range), closing * v)]
    for slot, chance in enumerate((there, coming)):
        ahead_m, _, lead_mps, lead_mps2 = seen["leads"][..., slot, 0, :].unbind(-1)
        nearness, lead_v = TYPICAL_RANGE_M / (ahead_m.clamp(min=0) + 8), lead_mps / TYPICAL_SPEED_MPS
        readings = nearness, 3 * (v - lead_v), (v * v - lead_v * lead_v) * nearness, torch.exp(-4 * lead_v.abs())
        cues += [2 * chance, *(chance * cue for cue in (*readings, lead_mps2))]
    stopping = 2 * v * v * torch.exp(-stop_line)
    cues += [2 * amber, 2 * red, *((amber + red) * cue for cue in (2 * stop_line, stopping, torch.exp(-stop_line)))]
    cues += [amber * stopping, 2 * lights[..., Light.GREEN]]
    centre_m = seen["lane_lines"][..., 1:3, :, 0].mean(-2)
    cues += [_curvature(centre_m, points).abs() * speed_mps * speed_mps / 2 for points in _BEND_POINTS]
    return torch.stack(cues, dim=-1).clamp(-8, 8)


def _curvature(y_m: Tensor, points: tuple[int, int, int]) -> Tensor:
    """Of the parabola through three points of a line."""
    near, middle, far = (y_m[..., point] for point in points)
    first, second, third = (_DISTANCES_M[point] for point in points)
    return 2 * ((far - middle) / (third - second) - (middle - near) / (second - first)) / (third - first)
