"""Generated roads: random scenes, an expert who drives them, and the cameras that render it."""

from typing import Literal, get_args

Encounter = Literal[
    "light", "no-light", "passing", "following", "braking", "stopped", "queue", "people", "junction", "turn", "ramp"
]
ENCOUNTERS: tuple[str, ...] = get_args(Encounter)  # the kinds of scene that a drive can hold alone

# Raise it with any change to what a seed generates, so that stored drives are not taken for current ones.
# The evaluation suites are drawn with an earlier one: see `SceneRng.version`.
VERSION = 2
