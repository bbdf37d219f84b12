from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

REACH: int

class DetailMeter:
    rows: int
    columns: int
    def __init__(self, height: int, width: int, side: int, max_shared: float) -> None: ...
    def measure(self, packed: NDArray[np.uint8], counts: bytes) -> tuple[float, float, float, float]: ...
    def anchor(self) -> None: ...

def weigh_rows(weights: NDArray[np.float64], values: NDArray[np.float32]) -> list[float]: ...
def join_floats(
    arrays: Mapping[str, NDArray[np.float32]], layout: tuple[tuple[str, tuple[int, ...], float], ...]
) -> bytes: ...

class MessageTemplate:
    def __init__(
        self, message: bytes, float_moves: Iterable[Sequence[int]], byte_moves: Iterable[Sequence[int]]
    ) -> None: ...
    def fill(self, floats: bytes, scalars: bytes) -> bytes: ...

def read_event(
    data: bytes,
    header: tuple[int, int, int],
    payloads: dict[int, tuple[str, int, list[tuple[str, int | str | tuple[str, ...], int]]]],
) -> tuple[str, int, bool, SimpleNamespace] | None: ...
