"""Where the road of one picture lies in another, found by laying their bird's-eye strips over each other."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

ROW_M, COLUMN_M = 0.75, 0.08
NEAR_M, ROWS, COLUMNS = 7.0, 40, 160
PIVOT_M = 18.0  # where a strip tells the road's place and heading best
_PADDED = 256  # columns, so that no shift wraps around
_WAVES = 64  # shorter ones than 0.3 m hold only noise
_FARTHEST_SHIFT = 50  # columns: a little over a lane
_ROW_SHIFTS = range(-13, 12)  # together longer than most dashes' period
_CERTAINTY = 40.0  # log-odds for a perfect match against none


@dataclass(frozen=True)
class Curve:
    """A line along the road, on a level frame's ground. The fields broadcast against each other."""

    offset_m: Tensor  # at x = 0, to the right
    heading_rad: Tensor
    curvature: Tensor

    def y_m(self, x_m: Tensor) -> Tensor:
        return self.offset_m + x_m * (self.heading_rad + self.curvature * x_m / 2)

    def __add__(self, other: "Curve") -> "Curve":
        return Curve(
            self.offset_m + other.offset_m, self.heading_rad + other.heading_rad, self.curvature + other.curvature
        )


@dataclass(frozen=True)
class Route:
    """From the camera to the anchor, and how the road bends there. Each is (N, 1, 1)."""

    length_m: Tensor
    bearing_rad: Tensor
    turn_rad: Tensor
    end_curvature: Tensor

    def spiral(self, start: Curve, from_m: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """The length, first curvature and its rate of the spiral that leaves `start` at `from_m`, for the anchor."""
        length_m = (self.length_m - from_m).clamp(min=1)
        bearing = (self.length_m * self.bearing_rad - start.y_m(length_m.new_tensor(from_m))) / length_m
        first, last = start.heading_rad + start.curvature * from_m - bearing, self.turn_rad - bearing
        trust = _trust(length_m)
        curvature = torch.lerp(start.curvature, -(4 * first + 2 * last) / length_m, trust)
        return length_m, curvature, trust * 6 * (first + last) / length_m**2

    def first_curvature(self) -> Tensor:
        """Mostly from the turn, since the anchor may lie to one side only because it is in another lane."""
        zero, length_m = torch.zeros_like(self.length_m), self.length_m.clamp(min=1)
        steady = torch.lerp(self.end_curvature, 2 * self.turn_rad / length_m - self.end_curvature, _trust(length_m))
        return steady + (self.spiral(Curve(zero, zero, self.end_curvature))[1] - steady).clamp(-1e-3, 1e-3)

    def pinned(self, road: Curve, curvature: Tensor) -> Curve:
        """Near the anchor, its pose places the road better than a dream does. There it bends by `curvature`."""
        heading = self.turn_rad - curvature * self.length_m
        offset_m = self.length_m * (self.bearing_rad - heading - curvature * self.length_m / 2)
        share = _trust(1.3 * self.length_m)
        pairs = (offset_m, road.offset_m), (heading, road.heading_rad), (curvature, road.curvature)
        return Curve(*(torch.lerp(known, matched, share) for known, matched in pairs))

    def log_odds(self, road: Curve) -> Tensor:
        """That `road` leads to the anchor, if its bend changes steadily."""
        length, bend = self.length_m, road.curvature
        turn_miss = road.heading_rad + (bend + self.end_curvature) * length / 2 - self.turn_rad
        bearing = road.heading_rad + (2 * bend + self.end_curvature) * length / 6
        side_miss = road.offset_m + length * (bearing - self.bearing_rad)
        misses = turn_miss / (0.008 + 3e-4 * length), side_miss / (0.3 + 0.004 * length + 1.2e-4 * length**2)
        return -(misses[0].square() + misses[1].square()) / 2


class RoadMatcher(nn.Module):
    """A strip is (N, ROWS, COLUMNS), sampled along a `Curve`. Candidates are changes to that curve."""

    def __init__(self) -> None:
        super().__init__()
        x_m = NEAR_M + ROW_M * torch.arange(ROWS)[:, None]
        slopes, bends = torch.cartesian_prod(0.006 * torch.arange(-10, 11), 1e-3 * torch.arange(-3, 4)).T[:, :, None]
        self.x_m = nn.Buffer(x_m, persistent=False)
        self.aside_m = nn.Buffer(COLUMN_M * (torch.arange(COLUMNS) - (COLUMNS - 1) / 2), persistent=False)
        self.slopes, self.bends = nn.Buffer(slopes, persistent=False), nn.Buffer(bends, persistent=False)
        self.shifts_m = nn.Buffer(COLUMN_M * torch.arange(-_FARTHEST_SHIFT, _FARTHEST_SHIFT + 1), persistent=False)
        moved = self._candidates(torch.zeros(1)).y_m(x_m.T) / COLUMN_M
        phases = 2 * torch.pi * torch.arange(_WAVES)[:, None, None] / _PADDED * moved.T
        self.shears = nn.Buffer(torch.stack([phases.cos(), phases.sin()], -1), persistent=False)

    def ridges(self, luma: Tensor, seen: Tensor) -> Tensor:
        """What is brighter or darker than the road beside it, with a norm near 1."""
        narrow, broad = (F.avg_pool1d(luma, width, 1, width // 2, count_include_pad=False) for width in (3, 11))
        ridges = (narrow - broad) * seen
        ridges = ridges.clamp(min=0) + 0.3 * ridges.clamp(max=0)
        ridges = ridges - F.avg_pool1d(ridges, 21, 1, 10)
        return ridges / (ridges.square().sum((1, 2), keepdim=True).sqrt() + 0.02)

    def straightened(self, strip: Tensor) -> Curve:
        """The change under which the strip's lines run most nearly along it."""
        energy = self._sheared(_spectra(strip)).abs().square().sum(2, keepdim=True) * (2 / _PADDED / ROWS)
        changes = self._candidates(self.shifts_m.new_zeros(1))
        doubt = (changes.heading_rad / 0.025).square() + (changes.curvature / 1e-3).square()
        return self._peak(2 * _CERTAINTY * energy - doubt / 2, self.shifts_m.new_zeros(1))

    def roughly(self, strip: Tensor, source: Tensor, prior: Curve, route: Route) -> Curve:
        """The road of `strip`, which was sampled along `prior`, by the mean cross-section of `source`."""
        section = source.mean(1, keepdim=True).expand_as(source)
        section = section / (section.square().sum((1, 2), keepdim=True).sqrt() + 0.05)
        roads = prior + self._candidates(self.shifts_m)
        near_the_car = -((roads.offset_m / 3).square() + (roads.heading_rad / 0.03).square()) / 2
        return prior + self._peak(self._fit(strip, section) + route.log_odds(roads) + near_the_car, self.shifts_m)

    def phase_m(self, strip: Tensor, source: Tensor) -> Tensor:
        """(N, 1, 1): how much farther off the source has the same dashes."""
        strip, source = (F.avg_pool1d(one - one.mean(1, keepdim=True), 5, 1, 2) for one in (strip, source))
        rows = strip @ source.mT
        shifts = torch.tensor(_ROW_SHIFTS, device=strip.device)
        fit = torch.stack([rows.diagonal(shift, 1, 2).sum(1) for shift in _ROW_SHIFTS], dim=1)
        odds = 4 * _CERTAINTY * fit - (shifts / 8).square() / 2
        near_best = (shifts - shifts[odds.argmax(1), None]).abs() <= 1
        return (ROW_M * (odds.masked_fill(~near_best, -torch.inf) / 4).softmax(1) @ shifts.float())[:, None, None]

    def closely(self, strip: Tensor, source: Tensor, prior: Curve, route: Route) -> Curve:
        """As `roughly`, but row against row, and only near `prior`."""
        shifts_m = self.shifts_m[_FARTHEST_SHIFT - 6 : _FARTHEST_SHIFT + 7]
        fit = self._fit(strip, source)[..., _FARTHEST_SHIFT - 6 : _FARTHEST_SHIFT + 7]
        near = -((shifts_m / 0.2).square() + (self.slopes / 0.01).square() + (self.bends / 1e-3).square()) / 2
        return prior + self._peak(fit + route.log_odds(prior + self._candidates(shifts_m)) + near, shifts_m)

    def _candidates(self, shifts_m: Tensor) -> Curve:
        return _about_pivot(shifts_m, self.slopes, self.bends)

    def _sheared(self, spectra: Tensor) -> Tensor:
        """Rows (N, ROWS, waves), summed along each candidate."""
        return (spectra.permute(2, 0, 1) @ torch.view_as_complex(self.shears)).permute(1, 2, 0)

    def _fit(self, strip: Tensor, source: Tensor) -> Tensor:
        """(N, candidates, shifts), as log-odds."""
        fit = torch.fft.irfft(self._sheared(_spectra(strip) * _spectra(source).conj()), _PADDED)
        return _CERTAINTY * torch.cat([fit[..., -_FARTHEST_SHIFT:], fit[..., : _FARTHEST_SHIFT + 1]], dim=2)

    def _peak(self, log_odds: Tensor, shifts_m: Tensor) -> Curve:
        """The mean of the candidates around the best, which is finer than their grid."""
        best = log_odds.flatten(1).argmax(1)[:, None, None]
        slope, shift_m = self.slopes[best // len(shifts_m), 0], shifts_m[best % len(shifts_m)]
        far = ((self.slopes - slope).abs() > 0.02) | ((shifts_m - shift_m).abs() > 0.3)
        weights = log_odds.masked_fill(far, -torch.inf).flatten(1).softmax(1).view_as(log_odds)
        return _about_pivot(*((weights * one).sum((1, 2), keepdim=True) for one in (shifts_m, self.slopes, self.bends)))


def _trust(length_m: Tensor) -> Tensor:
    """Over a short way, every small error would be taken for a hairpin."""
    return length_m**4 / (length_m**4 + 25.0**4)


def _about_pivot(shift_m: Tensor, slope: Tensor, bend: Tensor) -> Curve:
    return Curve(shift_m - slope * PIVOT_M + bend * PIVOT_M**2 / 2, slope - bend * PIVOT_M, bend)


def _spectra(strips: Tensor) -> Tensor:
    return torch.fft.rfft(strips, _PADDED)[..., :_WAVES]
