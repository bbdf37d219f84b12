"""The rows that the renderer draws; twins of the structs in `csrc/render/scene.h`.

Positions are road coordinates in metres: `s` along the reference line, `d` to its right, heights above the surface.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

Rgb = tuple[float, float, float]
Span = tuple[float, float]  # of s

NO_TRACK = -1
BLACK: Rgb = (0.04, 0.04, 0.04)


class MarkKind(IntEnum):
    PAINT = 0
    PATCH = 1
    SHADOW = 2
    LEAF_SHADOW = 3
    LIGHT_POOL = 4


class PropKind(IntEnum):
    BLOCK = 0
    BUILDING = 1
    TREE = 2
    CAR = 3
    LORRY = 4
    LAMP = 5
    FIGURE = 32  # a person, on foot or on two wheels: see bodies.py


class Mark(NamedTuple):
    """Something flat. Its centre runs from `d0` to `d1` beside a track, and its width from `width0` to `width1`."""

    kind: MarkKind
    s0: float
    s1: float
    track: int
    d0: float
    d1: float
    width0: float
    width1: float
    red: float
    green: float
    blue: float
    opacity: float = 1.0
    period: float = 0.0  # with `dash`, a broken line
    dash: float = 0.0
    wear: float = 0.0
    wiggle: float = 0.0
    softness: float = 0.0
    skew: float = 0.0  # shift in s for each metre of d


def band(kind: MarkKind, span: Span, track: int, d: float, width: float, colour: Rgb, **style: float) -> Mark:
    """A mark of constant width, parallel to its track."""
    return Mark(kind, *span, track, d, d, width, width, *colour, **style)


class Ribbon(NamedTuple):
    """A strip beside a track, from (`d0`, `h0`) to (`d1`, `h1`) in cross-section."""

    s0: float
    s1: float
    track: int
    d0: float
    h0: float
    d1: float
    h1: float
    red: float
    green: float
    blue: float
    second_red: float
    second_green: float
    second_blue: float
    grain: float = 0.05
    undulation: float = 0.0
    joint_period: float = 0.0


class Prop(NamedTuple):
    """An object, placed by the centre of its base. `style` seeds its details."""

    kind: PropKind
    s: float
    d: float
    base: float
    length: float
    width: float
    height: float
    yaw: float
    red: float
    green: float
    blue: float
    style: int = 0
    glow: float = 0.0


@dataclass
class Scenery:
    """Everything in a scene that stands still."""

    marks: list[Mark] = field(default_factory=list)
    ribbons: list[Ribbon] = field(default_factory=list)
    props: list[Prop] = field(default_factory=list)
