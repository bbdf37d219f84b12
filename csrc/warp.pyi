import numpy as np
from numpy.typing import NDArray

PATHS: tuple[str, ...]

def warp_packed(
    y: NDArray[np.uint8],
    u: NDArray[np.uint8],
    v: NDArray[np.uint8],
    full_range: bool,
    camera_from_model: NDArray[np.float64],
    out: NDArray[np.uint8],
    path: str = ...,
) -> None: ...
