from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.geometry import Camera

ERROR_GRID: tuple[int, int]

class Recording:
    def __init__(
        self,
        camera: Camera,
        i420: NDArray[np.uint8],
        depth_m: NDArray[np.float16],
        world_from_camera: NDArray[np.float64],
    ) -> None: ...

def reproject(
    narrow: Recording,
    wide: Recording,
    frame: int,
    earlier: Sequence[int],
    world_from_camera: NDArray[np.float64],
    error_fields: NDArray[np.float32],
    fatten: float,
    soften: float,
) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]: ...
