"""Light and weather from version 2 on: changes to a plain appearance that bring it nearer to real footage."""

import math
from dataclasses import replace

from selfdrive_e2e.roadgen.elements import Rgb
from selfdrive_e2e.roadgen.look import Appearance, Snow
from selfdrive_e2e.roadgen.rng import SceneRng, scaled

WEATHERS = {
    "sun": 20, "hard sun": 11, "shade": 3, "low sun": 6, "overcast": 14, "rain": 7, "fog": 2, "dusk": 7, "night": 30,
}  # fmt: skip
_SNOW_SHARES = {"sun": 0.1, "low sun": 0.12, "overcast": 0.3, "fog": 0.4, "dusk": 0.15, "night": 0.2}

# As cameras record them. A comma device shows halogen and mercury light as olive green.
_SODIUM, _OLIVE, _GREEN = (1.0, 0.56, 0.17), (0.88, 1.0, 0.36), (0.66, 1.0, 0.6)
_WARM, _LED = (1.0, 0.88, 0.66), (0.86, 0.96, 1.0)


def weathered(rng: SceneRng, plain: Appearance, heading_rad: float, weather: str, *, may_snow: bool) -> Appearance:
    smoothness = rng.log_uniform(0.25, 1) if rng.chance(0.65) else 1.0  # at this size most real asphalt is nearly flat
    appearance = replace(
        plain,
        road_grain=plain.road_grain * smoothness,
        road_cracks=plain.road_cracks * (smoothness > 0.5),
        verge_grain=plain.verge_grain * math.sqrt(smoothness),
        bloom=rng.log_uniform(0.5, 1.6),
        flare=rng.sometimes(0.35, 0.08, 0.45),
        flare_angle_rad=rng.gauss(0, 0.5),
        skyline_town=rng.sometimes(0.45, 0.1, 0.8),
        autumn=rng.sometimes(0.15, 0.2, 0.9),
    )
    if may_snow and rng.chance(_SNOW_SHARES.get(weather, 0.0)):
        appearance = _snowy(rng, appearance, falling=weather in ("overcast", "fog", "night") and rng.chance(0.35))
    if weather == "night":
        return _night(rng, appearance)
    if weather == "hard sun":
        return _hard_sun(rng, appearance)
    if weather == "shade":
        return _shade(rng, appearance)
    if weather == "low sun":
        appearance = _low_sun(rng, appearance, heading_rad)
    elif weather == "dusk":
        appearance = _dusk(rng, appearance)
    elif weather != "sun" and rng.chance(0.7):
        appearance = replace(appearance, sunlight=(0.0, 0.0, 0.0))
    return appearance if weather == "dusk" or rng.chance(0.4) else _exposed_for_the_sky(rng, appearance)


def _tinted(colour: Rgb, tint: Rgb, gain: float = 1.0) -> Rgb:
    return colour[0] * tint[0] * gain, colour[1] * tint[1] * gain, colour[2] * tint[2] * gain


def _exposed_for_the_sky(rng: SceneRng, appearance: Appearance) -> Appearance:
    """A camera with a wide dynamic range keeps the sky, and leaves the ground dim and flat."""
    sun, shade = appearance.sunlight[1], appearance.ambient[1]
    gain = min(max(rng.uniform(0.2, 0.36) / (appearance.road[1] * (sun + shade)), 0.45), 1.0)
    cast, moved = rng.near((0.9, 1.0, 0.98), 0, 0.05), rng.uniform(0, 0.5)
    return replace(
        appearance,
        sunlight=_tinted(appearance.sunlight, cast, gain * (1 - moved)),
        ambient=_tinted(appearance.ambient, cast, gain * (1 + moved * sun / shade)),
    )


def _snowy(rng: SceneRng, appearance: Appearance, *, falling: bool) -> Appearance:
    snow, white = rng.weighted({Snow.VERGES: 3, Snow.TRACKS: 5, Snow.PACKED: 2}), rng.near((0.9, 0.92, 0.97), 0.1, 0.01)
    return replace(
        appearance,
        snow=snow,
        verge=white,
        verge_second=rng.near(white, 0.1, 0.01) if rng.chance(0.6) else rng.near((0.42, 0.38, 0.3)),
        verge_grain=rng.uniform(0.03, 0.12),
        foliage=rng.near((0.25, 0.25, 0.22), 0.25, 0.05),
        autumn=0.0,
        wetness=rng.sometimes(0.6, 0.1, 0.5),
        snowflakes=rng.log_uniform(150, 1500) if falling else 0.0,
        visibility_m=min(appearance.visibility_m, rng.log_uniform(120, 900)) if falling else appearance.visibility_m,
    )


def _hard_sun(rng: SceneRng, appearance: Appearance) -> Appearance:
    """A camera with little dynamic range: shade is nearly black, and what the sun reaches may be blown out."""
    lit = rng.log_uniform(0.33, 0.8) / max(appearance.road[1], 0.33)
    sky = rng.uniform(1.0, 1.7)
    return replace(
        appearance,
        sunlight=scaled(rng.near((1.03, 0.97, 0.88), 0, 0.025), lit),
        ambient=scaled(rng.near((0.75, 0.95, 1.1), 0, 0.07), lit * rng.log_uniform(0.1, 0.32)),
        sky_top=scaled(appearance.sky_top, sky * sky),
        sky_horizon=scaled(appearance.sky_horizon, sky),
        visibility_m=9000.0,
        shadow_softness_m=rng.log_uniform(0.03, 0.2),
        hard_shadows=True,
    )


def _shade(rng: SceneRng, appearance: Appearance) -> Appearance:
    """Under a hill or a wood, lit by the blue sky alone."""
    blue = rng.uniform(0.1, 0.45)
    return replace(
        appearance,
        sunlight=(0.0, 0.0, 0.0),
        sun_glare=0.0,
        ambient=scaled((1 - 0.7 * blue, 1.0, 1 + 1.5 * blue), rng.uniform(0.11, 0.3) / appearance.road[1]),
        foliage=scaled(appearance.foliage, 0.6),
        sky_top=rng.grey(0.9, 1.1),
        sky_horizon=(1.2, 1.25, 1.3),
        visibility_m=9000.0,
    )


def _low_sun(rng: SceneRng, appearance: Appearance, heading_rad: float) -> Appearance:
    bearing, elevation = rng.gauss(0, 0.25), rng.uniform(0.02, 0.25)
    azimuth, level = heading_rad + bearing, math.cos(elevation)
    warmth = rng.random()
    colour = 1.0, 1 - 0.2 * warmth, 1.15 - 0.7 * warmth
    return replace(
        appearance,
        sun_direction=(math.cos(azimuth) * level, math.sin(azimuth) * level, -math.sin(elevation)),
        shadow_ds=-4 * math.cos(bearing),
        shadow_dd=-4 * math.sin(bearing),
        sunlight=_tinted(appearance.sunlight, colour, 0.6),
        sky_horizon=_tinted(rng.grey(0.85, 1.1), colour),
        sun_glare=rng.uniform(0.3, 0.9),
        wetness=rng.sometimes(0.5, 0.05, 0.35),
        sun_veil=rng.log_uniform(0.08, 0.4),
        flare=rng.sometimes(0.7, 0.1, 0.5),
        lamp_colour=colour,
    )


def _dusk(rng: SceneRng, appearance: Appearance) -> Appearance:
    blue = rng.sometimes(0.5, 0.1, 0.4)
    return replace(
        appearance,
        ambient=_tinted(appearance.ambient, (1 - blue, 1.0, 1 + blue / 2)),
        far_lights=rng.sometimes(0.5, 50, 500),
        lamp_colour=rng.choice((_SODIUM, _WARM, _LED)),
        street_light=rng.sometimes(0.5, 0.05, 0.2),
    )


def _night(rng: SceneRng, appearance: Appearance) -> Appearance:
    """Exposure is automatic, so the lights are scaled to the level at which the road is recorded."""
    lamp = rng.near(rng.weighted({_SODIUM: 4, _OLIVE: 1.5, _GREEN: 1, _WARM: 1.5, _LED: 2}), 0, 0.05)
    beam = rng.near(rng.weighted({_OLIVE: 3.5, _GREEN: 3, _WARM: 1.5, _LED: 2}), 0, 0.05)
    albedo = max(appearance.road[1], 0.55 if appearance.snow >= Snow.TRACKS else 0.25)
    level, lit = rng.log_uniform(0.095, 0.29) / albedo, rng.chance(0.6)
    murk = rng.log_uniform(0.015, 0.06) if rng.chance(0.85) else rng.uniform(0.07, 0.2)
    sky = rng.weighted({(1.0, 1.0, 1.0): 3, (1.15, 0.8, 1.0): 2, (0.45, 0.9, 1.8): 1.5, lamp: 3 * lit})
    glow = scaled(rng.near(sky, 0, 0.08), murk)
    unlit = 1.0 if appearance.snow else rng.uniform(0.4, 1)  # lamps are aimed at the road
    return replace(
        appearance,
        sky_top=scaled(glow, rng.uniform(0.5, 1)),
        sky_horizon=glow,
        cloud_cover=0.0,
        verge=scaled(appearance.verge, unlit),
        verge_second=scaled(appearance.verge_second, unlit),
        ambient=scaled(
            lamp if lit else beam, murk + level * (rng.uniform(0.05, 0.35) if lit else rng.uniform(0.02, 0.16))
        ),
        lamp_colour=lamp,
        street_light=level * rng.uniform(0.3, 1.1) if lit else 0.0,
        headlight_colour=beam,
        headlights=level * (rng.uniform(0.3, 1.0) if lit else rng.uniform(0.9, 1.5)),
        headlight_range_m=rng.uniform(18, 50),
        beam_spread=rng.uniform(0.1, 0.35),
        beam_cutoff_m=rng.log_uniform(20, 80),
        retroreflection=rng.sometimes(0.75, 0.1, 1.0),
        wetness=rng.sometimes(0.3, 0.25, 0.9),
        far_lights=rng.log_uniform(150, 3500) if rng.chance(0.9 if lit else 0.6) else 0.0,
        ghosts=rng.sometimes(0.15, 0.1, 0.4),
    )
