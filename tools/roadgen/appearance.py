"""Light, weather and the colours of the land."""

import math
from dataclasses import replace

from selfdrive_e2e.roadgen.look import Appearance
from selfdrive_e2e.roadgen.rng import SceneRng, scaled
from selfdrive_e2e.roadgen.weather import WEATHERS, weathered

__all__ = ["Appearance", "random_appearance"]

_GRASS, _DRY_GRASS, _EARTH, _SNOW = (0.33, 0.42, 0.2), (0.72, 0.62, 0.42), (0.45, 0.38, 0.3), (0.9, 0.92, 0.96)
_LAND = {_GRASS: 4.0, _DRY_GRASS: 2.5, _EARTH: 1.5, (0.5, 0.5, 0.48): 1.0, (0.42, 0.43, 0.27): 2.0, _SNOW: 0.4}


def random_appearance(rng: SceneRng, heading_rad: float, weather: str | None = None) -> Appearance:
    """`heading_rad` is the way the camera will face, so that a low sun can be put in front of it."""
    if rng.version < 2:
        weather = weather or rng.weighted({"sun": 42, "overcast": 19, "rain": 13, "fog": 4, "dusk": 9, "night": 13})
        return _plain(rng, heading_rad, weather)
    may_snow, weather = not weather, weather or rng.weighted(WEATHERS)
    appearance = weathered(rng, _plain(rng, heading_rad, weather), heading_rad, weather, may_snow=may_snow)
    return rng.restyle(appearance) if rng.restyle else appearance


def _plain(rng: SceneRng, heading_rad: float, weather: str) -> Appearance:
    appearance = _sunny(rng, heading_rad, low_sun=weather == "dusk" or rng.chance(0.15))
    if weather in ("sun", "hard sun", "shade", "low sun"):
        return replace(appearance, wetness=rng.sometimes(0.25, 0.05, 0.4))  # dry asphalt shines too, at grazing angles
    if weather == "dusk":
        return _at_dusk(rng, appearance)
    if weather == "night":
        return _at_night(rng, appearance)
    sky = rng.near((0.78, 0.8, 0.85), 0.17, 0.03)
    appearance = replace(
        appearance,
        sky_top=rng.near(sky, 0.1, 0.02),
        sky_horizon=sky,
        cloud=scaled(sky, rng.uniform(0.75, 1.1)),
        sunlight=rng.grey(0.03, 0.15),
        ambient=rng.grey(0.6, 0.95),
        shadow_softness_m=rng.uniform(0.8, 2),
        sun_glare=0.0,
        visibility_m=rng.log_uniform(500, 5000),
    )
    if weather == "rain":
        wet_road = scaled(appearance.road, 0.75)
        return replace(
            appearance,
            road=wet_road,
            wetness=rng.uniform(0.4, 0.95),
            visibility_m=rng.log_uniform(150, 1200),
            darkness=0.3,
        )
    if weather == "fog":
        return replace(appearance, sky_top=sky, visibility_m=rng.log_uniform(35, 250), darkness=0.3)
    return appearance


def _sunny(rng: SceneRng, heading_rad: float, low_sun: bool) -> Appearance:
    elevation = rng.uniform(0.06, 0.35) if low_sun else rng.uniform(0.35, 1.35)
    bearing = rng.gauss(0, 0.4) if low_sun and rng.chance(0.5) else rng.uniform(-math.pi, math.pi)
    azimuth, shadow_length = heading_rad + bearing, min(1 / math.tan(elevation), 4.0)
    concrete = rng.chance(0.17)
    road = rng.near((0.62, 0.6, 0.56), 0.12, 0.02) if concrete else rng.grey(0.2, 0.55, 0.0)
    blueness = rng.gauss(0.02, 0.045)
    shade = rng.uniform(0.25, 0.65)
    verge = rng.near(rng.weighted(_LAND), 0.17, 0.06) if rng.chance(0.94) else rng.any_colour(0.6)
    return Appearance(
        road=rng.near((road[0] * (1 - blueness / 2), road[1] * (1 - blueness / 2), road[2] * (1 + blueness)), 0, 0.012),
        verge=verge,
        verge_second=rng.near(rng.weighted(_LAND) if rng.chance(0.5) else verge, 0.2, 0.06),
        foliage=rng.near((0.25, 0.32, 0.18), 0.22, 0.1),
        road_grain=rng.log_uniform(0.008, 0.11),
        road_blotch=rng.log_uniform(0.008, 0.08),
        road_streak=rng.log_uniform(0.008, 0.07),
        road_cracks=rng.sometimes(0.3, -0.06, 0.22),
        verge_grain=rng.uniform(0.04, 0.22),
        ragged_edge_m=rng.log_uniform(0.005, 0.12),
        sky_top=rng.near((0.36, 0.56, 0.82), 0.15, 0.07),
        sky_horizon=rng.near((0.74, 0.81, 0.89), 0.1, 0.025),
        cloud=rng.grey(0.75, 1.1),
        cloud_cover=rng.sometimes(0.55, 0.05, 0.65),
        skyline_rad=rng.log_uniform(0.004, 0.06),
        skyline_roughness=rng.uniform(0.05, 0.35),
        visibility_m=rng.log_uniform(900, 9000),
        sunlight=scaled(rng.near((1.05, 1.0, 0.86), 0.1, 0.02), 1 - shade),
        ambient=scaled(rng.near((0.94, 1.0, 1.12), 0.05, 0.02), shade),
        sun_direction=(
            math.cos(azimuth) * math.cos(elevation),
            math.sin(azimuth) * math.cos(elevation),
            -math.sin(elevation),
        ),
        shadow_ds=-math.cos(bearing) * shadow_length,
        shadow_dd=-math.sin(bearing) * shadow_length,
        shadow_softness_m=rng.log_uniform(0.03, 0.4),
        sun_glare=rng.uniform(0.2, 1.0) if low_sun else 0.0,
        seed=rng.style(),
    )


def _at_dusk(rng: SceneRng, appearance: Appearance) -> Appearance:
    return replace(
        appearance,
        sky_top=rng.near((0.3, 0.37, 0.58), 0.25, 0.08),
        sky_horizon=rng.near((0.85, 0.68, 0.55), 0.2, 0.1),
        cloud=rng.near((0.55, 0.47, 0.5), 0.25, 0.08),
        sunlight=scaled((1.0, 0.7, 0.42), rng.uniform(0, 0.4)),
        ambient=rng.near((0.42, 0.43, 0.52), 0.25),
        wetness=rng.sometimes(0.4, 0.1, 0.7),
        headlights=rng.sometimes(0.6, 0.1, 0.4),
        darkness=rng.uniform(0.3, 0.7),
    )


def _at_night(rng: SceneRng, appearance: Appearance) -> Appearance:
    glow = rng.near((0.08, 0.075, 0.085), 0.5, 0.15)
    return replace(
        appearance,
        sky_top=scaled(glow, 0.5),
        sky_horizon=glow,
        cloud=glow,
        sunlight=(0.0, 0.0, 0.0),
        ambient=rng.near((0.16, 0.15, 0.15), 0.5, 0.12),
        sun_glare=0.0,
        visibility_m=rng.log_uniform(200, 3000),
        wetness=rng.sometimes(0.25, 0.3, 0.9),
        headlights=rng.uniform(0.5, 1.3),
        headlight_range_m=rng.uniform(12, 32),
        darkness=1.0,
    )
