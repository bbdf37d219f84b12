"""Light, weather and the colours of the land."""

import math
from dataclasses import dataclass, replace

from selfdrive_e2e.trainer.world.dice import Dice, scaled
from selfdrive_e2e.trainer.world.elements import Rgb

_GRASS, _DRY_GRASS, _EARTH, _SNOW = (0.33, 0.42, 0.2), (0.72, 0.62, 0.42), (0.45, 0.38, 0.3), (0.9, 0.92, 0.96)
_LAND = {_GRASS: 4.0, _DRY_GRASS: 2.5, _EARTH: 1.5, (0.5, 0.5, 0.48): 1.0, (0.42, 0.43, 0.27): 2.0, _SNOW: 0.4}


@dataclass(frozen=True)
class Look:
    """The twin of `Look` in `csrc/render/scene.h`. Colours and light are display-referred."""

    road: Rgb
    verge: Rgb
    verge_second: Rgb
    foliage: Rgb
    road_grain: float
    road_blotch: float
    road_streak: float
    road_cracks: float
    verge_grain: float
    ragged_edge_m: float
    sky_top: Rgb
    sky_horizon: Rgb
    cloud: Rgb
    cloud_cover: float
    skyline_rad: float
    skyline_roughness: float
    visibility_m: float
    sunlight: Rgb
    ambient: Rgb
    sun_direction: tuple[float, float, float]
    shadow_ds: float
    shadow_dd: float
    shadow_softness_m: float
    seed: int
    sun_glare: float = 0.0
    wetness: float = 0.0
    headlights: float = 0.0
    headlight_range_m: float = 20.0
    darkness: float = 0.0


def random_look(dice: Dice, heading_rad: float, weather: str | None = None) -> Look:
    """`heading_rad` is the way the camera will face, so that a low sun can be put in front of it."""
    weather = weather or dice.weighted({"sun": 42, "overcast": 19, "rain": 13, "fog": 4, "dusk": 9, "night": 13})
    look = _sunny(dice, heading_rad, low_sun=weather == "dusk" or dice.chance(0.15))
    if weather == "sun":
        return replace(look, wetness=dice.sometimes(0.25, 0.05, 0.4))  # dry asphalt shines too, at grazing angles
    if weather == "dusk":
        return _at_dusk(dice, look)
    if weather == "night":
        return _at_night(dice, look)
    sky = dice.near((0.78, 0.8, 0.85), 0.17, 0.03)
    look = replace(
        look,
        sky_top=dice.near(sky, 0.1, 0.02),
        sky_horizon=sky,
        cloud=scaled(sky, dice.uniform(0.75, 1.1)),
        sunlight=dice.grey(0.03, 0.15),
        ambient=dice.grey(0.6, 0.95),
        shadow_softness_m=dice.uniform(0.8, 2),
        sun_glare=0.0,
        visibility_m=dice.log_uniform(500, 5000),
    )
    if weather == "rain":
        wet_road = scaled(look.road, 0.75)
        return replace(
            look, road=wet_road, wetness=dice.uniform(0.4, 0.95), visibility_m=dice.log_uniform(150, 1200), darkness=0.3
        )
    if weather == "fog":
        return replace(look, sky_top=sky, visibility_m=dice.log_uniform(35, 250), darkness=0.3)
    return look


def _sunny(dice: Dice, heading_rad: float, low_sun: bool) -> Look:
    elevation = dice.uniform(0.06, 0.35) if low_sun else dice.uniform(0.35, 1.35)
    bearing = dice.gauss(0, 0.4) if low_sun and dice.chance(0.5) else dice.uniform(-math.pi, math.pi)
    azimuth, shadow_length = heading_rad + bearing, min(1 / math.tan(elevation), 4.0)
    concrete = dice.chance(0.17)
    road = dice.near((0.62, 0.6, 0.56), 0.12, 0.02) if concrete else dice.grey(0.2, 0.55, 0.0)
    blueness = dice.gauss(0.02, 0.045)
    shade = dice.uniform(0.25, 0.65)
    verge = dice.near(dice.weighted(_LAND), 0.17, 0.06) if dice.chance(0.94) else dice.any_colour(0.6)
    return Look(
        road=dice.near(
            (road[0] * (1 - blueness / 2), road[1] * (1 - blueness / 2), road[2] * (1 + blueness)), 0, 0.012
        ),
        verge=verge,
        verge_second=dice.near(dice.weighted(_LAND) if dice.chance(0.5) else verge, 0.2, 0.06),
        foliage=dice.near((0.25, 0.32, 0.18), 0.22, 0.1),
        road_grain=dice.log_uniform(0.008, 0.11),
        road_blotch=dice.log_uniform(0.008, 0.08),
        road_streak=dice.log_uniform(0.008, 0.07),
        road_cracks=dice.sometimes(0.3, -0.06, 0.22),
        verge_grain=dice.uniform(0.04, 0.22),
        ragged_edge_m=dice.log_uniform(0.005, 0.12),
        sky_top=dice.near((0.36, 0.56, 0.82), 0.15, 0.07),
        sky_horizon=dice.near((0.74, 0.81, 0.89), 0.1, 0.025),
        cloud=dice.grey(0.75, 1.1),
        cloud_cover=dice.sometimes(0.55, 0.05, 0.65),
        skyline_rad=dice.log_uniform(0.004, 0.06),
        skyline_roughness=dice.uniform(0.05, 0.35),
        visibility_m=dice.log_uniform(900, 9000),
        sunlight=scaled(dice.near((1.05, 1.0, 0.86), 0.1, 0.02), 1 - shade),
        ambient=scaled(dice.near((0.94, 1.0, 1.12), 0.05, 0.02), shade),
        sun_direction=(
            math.cos(azimuth) * math.cos(elevation),
            math.sin(azimuth) * math.cos(elevation),
            -math.sin(elevation),
        ),
        shadow_ds=-math.cos(bearing) * shadow_length,
        shadow_dd=-math.sin(bearing) * shadow_length,
        shadow_softness_m=dice.log_uniform(0.03, 0.4),
        sun_glare=dice.uniform(0.2, 1.0) if low_sun else 0.0,
        seed=dice.style(),
    )


def _at_dusk(dice: Dice, look: Look) -> Look:
    return replace(
        look,
        sky_top=dice.near((0.3, 0.37, 0.58), 0.25, 0.08),
        sky_horizon=dice.near((0.85, 0.68, 0.55), 0.2, 0.1),
        cloud=dice.near((0.55, 0.47, 0.5), 0.25, 0.08),
        sunlight=scaled((1.0, 0.7, 0.42), dice.uniform(0, 0.4)),
        ambient=dice.near((0.42, 0.43, 0.52), 0.25),
        wetness=dice.sometimes(0.4, 0.1, 0.7),
        headlights=dice.sometimes(0.6, 0.1, 0.4),
        darkness=dice.uniform(0.3, 0.7),
    )


def _at_night(dice: Dice, look: Look) -> Look:
    glow = dice.near((0.08, 0.075, 0.085), 0.5, 0.15)
    return replace(
        look,
        sky_top=scaled(glow, 0.5),
        sky_horizon=glow,
        cloud=glow,
        sunlight=(0.0, 0.0, 0.0),
        ambient=dice.near((0.16, 0.15, 0.15), 0.5, 0.12),
        sun_glare=0.0,
        visibility_m=dice.log_uniform(200, 3000),
        wetness=dice.sometimes(0.25, 0.3, 0.9),
        headlights=dice.uniform(0.5, 1.3),
        headlight_range_m=dice.uniform(12, 32),
        darkness=1.0,
    )
