"""The road users of version 2: their models, sizes and colours, and what their lamps show.

`csrc/render/road_users.h` is the twin. A prop's `style` is its `Model` above a 16-bit seed; its `glow` is a `State`.
"""

import zlib
from enum import IntEnum

from selfdrive_e2e.roadgen.elements import Prop, PropKind, Rgb
from selfdrive_e2e.roadgen.rng import SceneRng

_SEED_BITS = 16
FASTEST_CYCLIST_MPS = 9.0


class Model(IntEnum):
    PLAIN = 0  # version 1's
    SALOON = 1
    HATCHBACK = 2
    SUV = 3
    PICKUP = 4
    VAN = 5
    BUS = 6
    BOX_LORRY = 7
    FLAT_LORRY = 8
    TANKER = 9
    TOWING = 10  # a car with a trailer
    MOTORCYCLE = 11
    CYCLIST = 12
    PERSON = 13


class State(IntEnum):
    LIGHTS_ON = 1
    BRAKING = 2
    MOVING = 4


# The least and the greatest length, width and height, in metres.
_SIZES_M = {
    Model.SALOON: ((4.3, 1.7, 1.36), (5.1, 1.9, 1.5)),
    Model.HATCHBACK: ((3.5, 1.6, 1.42), (4.6, 1.82, 1.58)),
    Model.SUV: ((4.2, 1.76, 1.6), (5.2, 2.02, 1.92)),
    Model.PICKUP: ((5.1, 1.84, 1.76), (5.9, 2.05, 2.0)),
    Model.VAN: ((4.5, 1.8, 1.85), (5.9, 2.06, 2.65)),
    Model.BUS: ((8.0, 2.35, 2.85), (13.0, 2.55, 3.6)),
    Model.BOX_LORRY: ((6.0, 2.2, 2.9), (17.0, 2.6, 4.1)),
    Model.FLAT_LORRY: ((6.0, 2.2, 2.5), (16.0, 2.55, 3.2)),
    Model.TANKER: ((8.0, 2.35, 3.0), (15.0, 2.55, 3.6)),
    Model.TOWING: ((7.8, 1.6, 1.8), (11.5, 2.35, 2.7)),
    Model.MOTORCYCLE: ((1.85, 0.68, 1.5), (2.3, 0.9, 1.72)),
    Model.CYCLIST: ((1.7, 0.52, 1.6), (1.85, 0.68, 1.85)),
    Model.PERSON: ((0.32, 0.46, 1.52), (0.42, 0.6, 1.95)),
}
_CHILD_SIZES_M = (0.22, 0.3, 1.0), (0.3, 0.42, 1.45)
_LIGHT = {Model.SALOON: 26, Model.HATCHBACK: 21, Model.SUV: 29, Model.PICKUP: 14, Model.VAN: 10}
_HEAVY = {Model.BUS: 20, Model.BOX_LORRY: 40, Model.FLAT_LORRY: 17, Model.TANKER: 7, Model.TOWING: 16}


def model_of(body: Prop) -> Model:
    return Model(body.style >> _SEED_BITS)


def random_body(rng: SceneRng, model: Model) -> Prop:
    least, most = _CHILD_SIZES_M if model is Model.PERSON and rng.chance(0.2) else _SIZES_M[model]
    bulk = rng.random()
    length_m, width_m, height_m = (
        low + (high - low) * (0.6 * bulk + 0.4 * rng.random()) for low, high in zip(least, most, strict=True)
    )
    kind = PropKind.FIGURE if model >= Model.MOTORCYCLE else PropKind.LORRY if model in _HEAVY else PropKind.CAR
    colour = _random_colour(rng, 0.5 if kind is PropKind.FIGURE else 0.27)
    return Prop(kind, 0, 0, 0, length_m, width_m, height_m, 0, *colour, model << _SEED_BITS | rng.style())


def random_four_wheeler(rng: SceneRng, heavy_share: float) -> Prop:
    return random_body(rng, rng.weighted(_HEAVY if rng.chance(heavy_share) else _LIGHT))


def _random_colour(rng: SceneRng, coloured_share: float) -> Rgb:
    if rng.chance(coloured_share):
        return rng.any_colour(0.95) if rng.chance(0.7) else rng.near((0.55, 0.09, 0.09), 0.3)
    return rng.grey(*rng.choice(((0.75, 0.95), (0.05, 0.18), (0.2, 0.68))))


def state_of(body: Prop, time_s: float, speed_mps: float, accel_mps2: float, dark: bool) -> int:
    """Brake lights are a good sign of braking and no proof: engines brake too, bulbs fail, and feet rest on pedals."""

    def habit(name: str) -> float:
        return zlib.crc32(f"{body.style} {name}".encode()) * 2654435761 % 2**32 / 2**32

    model, moving = model_of(body), speed_mps > 0.1
    if model is Model.PERSON:
        return State.MOVING * moving
    lit = habit("lights") < (0.98 if dark else 0.9 if model is Model.MOTORCYCLE else 0.2)
    if not moving:
        braking = habit("holds the pedal") < 0.7
    else:
        resting = accel_mps2 < 0.1 and habit(f"rests at {time_s // 1.7}") < 0.04
        braking = resting or accel_mps2 < -0.3 - 1.2 * habit("coasts") ** 2
    braking &= model is not Model.CYCLIST and habit("bulbs") < 0.94
    return State.LIGHTS_ON * lit + State.BRAKING * braking + State.MOVING * moving
