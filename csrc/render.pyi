from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_SIDE_PX: int
TEXTURE_SHAPE: tuple[int, int]
BACKDROP_SHAPE: tuple[int, int, int]

class Borrowed:
    def __init__(self, texels: ArrayLike) -> None: ...
    @property
    def handle(self) -> int: ...

class Renderer:
    def __init__(
        self,
        stations: ArrayLike,
        tracks: ArrayLike,
        marks: ArrayLike,
        ribbons: ArrayLike,
        props: ArrayLike,
        look: dict[str, Any],
    ) -> None: ...
    def render(
        self, view: dict[str, Any], sensor: dict[str, Any], vehicles: ArrayLike
    ) -> tuple[NDArray[np.uint8], NDArray[np.float32], NDArray[np.uint8]]: ...
