"""The random draws that scenes are made from."""

import colorsys
import math
import random
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.roadgen import VERSION
from selfdrive_e2e.roadgen.elements import Rgb
from selfdrive_e2e.roadgen.look import Appearance

T = TypeVar("T")


class SceneRng(random.Random):
    """Seed it with a string that names its purpose, so that training and evaluation can never share a scene.

    `version` is the generator that it draws as. Whatever version N adds or changes, every new draw included, goes
    under `if rng.version >= N`, so that the evaluation suites, which ask for an earlier one, keep their scenes.
    """

    restyle: Callable[[Appearance], Appearance] | None = None  # has the last word on an appearance, and draws nothing

    def __init__(self, seed: str | float, version: int = 1) -> None:
        if not 1 <= version <= VERSION:
            raise ValueError(f"the generator has versions 1 to {VERSION}, not {version}")
        super().__init__(seed)
        self.version = version

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def sometimes(self, probability: float, low: float, high: float) -> float:
        """Uniform with the given probability, and otherwise zero."""
        return self.uniform(low, high) if self.chance(probability) else 0.0

    def weighted(self, weights: Mapping[T, float]) -> T:
        return self.choices(list(weights), list(weights.values()))[0]

    def style(self) -> int:
        return self.getrandbits(16) if self.version >= 2 else self.randrange(1 << 16)

    def near(self, colour: Rgb, brightness: float = 0.15, tint: float = 0.03) -> Rgb:
        if self.version >= 2:  # about as widely spread, in a third of the time: a scene has hundreds of colours
            draw, tint = self.random, 3.4 * tint
            gain = math.exp(2.45 * brightness * (draw() - draw()))
            red = colour[0] * gain * (1 + tint * (draw() - 0.5))
            green = colour[1] * gain * (1 + tint * (draw() - 0.5))
            blue = colour[2] * gain * (1 + tint * (draw() - 0.5))
            return red if red < 1.1 else 1.1, green if green < 1.1 else 1.1, blue if blue < 1.1 else 1.1
        gain = math.exp(self.gauss(0, brightness))
        red, green, blue = (min(level * gain * math.exp(self.gauss(0, tint)), 1.1) for level in colour)
        return red, green, blue

    def grey(self, low: float, high: float, tint: float = 0.025) -> Rgb:
        level = self.uniform(low, high)
        return self.near((level, level, level), 0.0, tint)

    def any_colour(self, saturation: float = 0.8) -> Rgb:
        return colorsys.hsv_to_rgb(self.random(), self.uniform(0, saturation), self.uniform(0.2, 0.85))

    def scatter(self, span: tuple[float, float], mean_gap: float) -> Iterator[float]:
        """Points of a Poisson process."""
        at = span[0]
        while (at := at + self.expovariate(1 / mean_gap)) < span[1]:
            yield at

    def stretches(self, span: tuple[float, float], shortest: float, longest: float) -> Iterator[tuple[float, float]]:
        """Cut a span into pieces of random length."""
        start = span[0]
        while start < span[1]:
            end = start + self.uniform(shortest, longest)
            yield start, min(end, span[1])
            start = end

    def waves(self, at: NDArray[np.float64], shortest: float, longest: float) -> NDArray[np.float64]:
        """A smooth signal of unit variance, with periods in the given range."""
        periods = np.array([self.log_uniform(shortest, longest) for _ in range(4)])
        phases = np.array([self.uniform(0, math.tau) for _ in range(4)])
        return np.asarray(np.sin(math.tau * at[:, None] / periods + phases).sum(axis=1) / math.sqrt(2))


def scaled(colour: Rgb, gain: float) -> Rgb:
    return colour[0] * gain, colour[1] * gain, colour[2] * gain


def blended(first: Rgb, second: Rgb, share: float) -> Rgb:
    red, green, blue = (a + (b - a) * share for a, b in zip(first, second, strict=True))
    return red, green, blue
