"""What the renderer is told about a scene's light, weather and colours."""

from dataclasses import dataclass
from enum import IntEnum

from selfdrive_e2e.roadgen.elements import Rgb


class Snow(IntEnum):
    """How much of the ground it covers."""

    NONE = 0
    VERGES = 1
    TRACKS = 2  # the road too, but for where tyres run
    PACKED = 3  # all of the road


@dataclass(frozen=True)
class Appearance:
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
    headlight_colour: Rgb = (1.0, 0.97, 0.9)
    beam_spread: float = 0.0  # metres sideways for each metre ahead; 0 is a plain glow with no cut-off
    beam_cutoff_m: float = 40.0
    retroreflection: float = 0.0  # of paint
    bloom: float = 0.0  # 0 draws plain halos, and nothing from here to `snowflakes`
    flare: float = 0.0
    flare_angle_rad: float = 0.0
    ghosts: float = 0.0  # lamps mirrored inside the lens
    far_lights: float = 0.0  # how many, around the whole horizon
    lamp_colour: Rgb = (1.0, 0.7, 0.35)  # of street lamps, and of a low sun's veil
    sun_veil: float = 0.0
    snowflakes: float = 0.0  # how many are near the camera
    skyline_town: float = 0.0
    road_texture: int = 0  # these three are handles of borrowed pictures
    verge_texture: int = 0
    backdrop: int = 0
    road_texture_gain: float = 0.0
    verge_texture_gain: float = 0.0
    # The rest decide what is put in the scene, and the renderer does not read them.
    snow: Snow = Snow.NONE
    street_light: float = 0.0  # under each lamp; 0 where none is lit
    hard_shadows: bool = False
    autumn: float = 0.0  # the share of trees that are red or amber

    @property
    def night(self) -> bool:
        return self.darkness > 0.8
