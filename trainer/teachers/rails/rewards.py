"""What the teacher wants: its lane, its speed, and to stand still in zero-speed zones. See docs/world-on-rails.md."""

from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.trainer.teachers.rails.grids import Grid
from selfdrive_e2e.trainer.teachers.rails.log import BOOT_M, HALF_WIDTH_M, WorldLogs

STOP_REWARD = 0.01
PAPER_BRAKE_REWARD, ROAD_BRAKE_REWARD = 5.0, 0.4
DISCOMFORT = 0.1
ZONE_M = 3.0  # from the bumper to a vehicle or a line
HOLD_M, HOLD_MPS = 9.0, 2.0  # a car this slow and this near to something standing should stop, and not creep
TOP_SPEED_MPS = 38.0  # the policy knows no set speed: cruise control caps what it asks for
_STANDING_GAP_M, _HEADWAY_S, _EASY_BRAKING_MPS2 = 5.0, 1.3, 2.7
_HEADWAYS_S = (0.7, 1.6)  # behind what stands, so that a stop is firm; and behind what moves, and may brake
_PROGRESS_PER_MPS = 0.012  # near the top speed the paper's reward is flat, and any doubt would outweigh it
_BEND_MPS2 = 2.6
_FORESIGHT_S = 1.0  # a car that enters the lane later than this gives no sign of it yet
_PERSON_M, _PERSON_FORESIGHT_S, _YIELD_S = 1.0, 2.0, 2.0  # what is this short is on foot, and gets more room in time


@dataclass(frozen=True)
class Obstacle:
    """Arrays have one entry for each time. While nothing is in the way, the distance is huge."""

    rear_m: Array
    speed_mps: Array


def lane_reward(offset_m: Array) -> Array:
    """1 at the target lane's centre, falling smoothly to 0."""
    return np.maximum(1 - (np.hypot(offset_m, 1) - 1) / 5, 0)


def pace_reward(speed_mps: Array, wanted_mps: float = TOP_SPEED_MPS) -> Array:
    return np.maximum(1 - (1 - speed_mps / wanted_mps) ** 2, 0)


def zone_reward(speed_mps: Array, is_light: bool = False) -> Array:
    return np.where(speed_mps == 0, STOP_REWARD, 0.0 if is_light else -STOP_REWARD).astype(np.float32)


def crowding(gap_m: Array, speed_mps: Array, other_mps: Array, headway_s: Array | float = _HEADWAY_S) -> Array:
    """The cost of less room than an easy stop needs. The paper has none: within 8 m/s, its zones are room enough."""
    closing_mps = speed_mps - other_mps
    stopping_m = closing_mps * (np.maximum(closing_mps, 0) / (2 * _EASY_BRAKING_MPS2) + np.minimum(other_mps / 10, 1.5))
    wanted_m = _STANDING_GAP_M + np.maximum(headway_s * speed_mps + stopping_m, 0.6 * speed_mps)
    lack = np.maximum(wanted_m - gap_m, 0) * (4 / (speed_mps + 10))
    intrusion_m = np.clip(ZONE_M - gap_m, 0, 8)
    return 0.33 * (np.sqrt(1 + lack * lack) - 1) + 0.15 * intrusion_m * intrusion_m


def obstacles(log: WorldLogs, times_s: Array, offsets_m: tuple[float, float]) -> list[Obstacle]:
    """For the one moment of `log`: the nearest vehicle between two offsets, and a stop line."""
    (rear_m,), (aside_m,), (speed_mps,) = log.traffic_at(times_s)
    reach_m = log.traffic_size_m[0, :, 1:] / 2 + HALF_WIDTH_M + 0.35
    in_way = (aside_m > min(offsets_m) - reach_m) & (aside_m < max(offsets_m) + reach_m) & (speed_mps > -1)
    entry = in_way.argmax(axis=1)
    entry_m, entry_s = rear_m[np.arange(len(entry)), entry], times_s[entry] - times_s[0]
    on_foot = log.traffic_size_m[0, :, 0] < _PERSON_M
    since_s = times_s - times_s[:, None]
    in_way |= on_foot[:, None] & (in_way @ ((since_s > 0) & (since_s <= _YIELD_S)))
    foresight_s = np.where(on_foot, _PERSON_FORESIGHT_S, _FORESIGHT_S)
    in_way &= ((entry_s <= foresight_s) & (entry_m > log.speed_mps[0] * entry_s))[:, None]
    found = []
    if in_way.any():
        rear_m = np.where(in_way, rear_m, 1e4)
        nearest = rear_m.argmin(axis=0), np.arange(len(times_s))
        found.append(Obstacle(rear_m[nearest], np.nan_to_num(speed_mps[nearest])))
    if np.isfinite(line_m := log.stop_line()[0]):
        found.append(Obstacle(np.full(len(times_s), line_m), np.zeros(len(times_s))))
    return found


def along_rewards(grid: Grid, log: WorldLogs, in_way: list[Obstacle]) -> Array:
    speeds, ahead_m = grid.speeds.bins[:, None, None, None], grid.ahead.bins
    bends = np.abs(np.interp(ahead_m, LINE_DISTANCES_M, log.lane_curvature[0])).astype(np.float32)
    pace = pace_reward(speeds) + _PROGRESS_PER_MPS * np.minimum(speeds, TOP_SPEED_MPS)
    rewards = pace - 0.02 * np.maximum(speeds - np.sqrt(_BEND_MPS2 / (bends + 1e-6)), 0) ** 2
    for obstacle in in_way:
        rear_m, other_mps = (v.astype(np.float32).reshape(-1, 1, 1, 1, 1) for v in vars(obstacle).values())
        gap_m = rear_m - ahead_m - BONNET_M
        in_zone = (gap_m < ZONE_M) & (other_mps < 0.5)
        rewards = np.where(in_zone, np.minimum(rewards, zone_reward(speeds)), rewards)
        rewards = rewards - crowding(
            gap_m, speeds, other_mps, np.interp(other_mps, (0, 8), _HEADWAYS_S).astype(np.float32)
        )
    return rewards


def across_rewards(grid: Grid) -> Array:
    """Offsets are from the target lane's centre."""
    sideways_mps = grid.headings.bins[:, None, None] * grid.speeds.first
    return np.maximum(lane_reward(grid.aside.bins[:, None]) - 0.08 * sideways_mps**2, 0)


def paper_zones(log: WorldLogs, times_s: Array, aside_m: Array, ahead_m: Array) -> tuple[Array, Array]:
    """Where vehicles make a zero-speed zone (times, aside, ahead), and where a light does (ahead,)."""
    (rears_m,), (centres_m,), _ = log.traffic_at(times_s)
    near_vehicle = np.zeros((len(times_s), len(aside_m), len(ahead_m)), bool)
    for rear_m, centre_m, (length_m, width_m) in zip(rears_m, centres_m, log.traffic_size_m[0], strict=True):
        behind_m = rear_m[:, None] - ahead_m
        along = (behind_m < BONNET_M + ZONE_M) & (behind_m > -length_m - BOOT_M)
        near_vehicle |= (np.abs(centre_m[:, None] - aside_m) < width_m / 2 + HALF_WIDTH_M)[..., None] & along[:, None]
    return near_vehicle, ahead_m > log.stop_line()[0] - BONNET_M - ZONE_M


def paper_rewards(grid: Grid, zones: tuple[Array, Array], target_m: float) -> Array:
    """`target_m` is the target lane's centre on the grid."""
    speeds, (near_vehicle, at_light) = grid.speeds.bins[:, None, None, None], zones
    facing = np.maximum(np.cos(grid.headings.bins), 0)[:, None, None]
    lane = pace_reward(speeds, float(grid.speeds.bins[-1])) * facing * lane_reward(grid.aside.bins[:, None] - target_m)
    outside = np.where(at_light, zone_reward(speeds, is_light=True), lane)
    return np.where(near_vehicle[:, None, None], zone_reward(speeds), outside)
