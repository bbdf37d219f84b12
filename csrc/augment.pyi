from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

LOOK: np.dtype[np.void]

def pack_frames(frames: Iterable[NDArray[np.uint8]], looks: NDArray[np.void], out: NDArray[np.uint8]) -> None: ...
