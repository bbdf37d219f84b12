import numpy as np
from numpy.typing import NDArray

MAX_SIDE: int

def backup(
    following: NDArray[np.float32], rewards: NDArray[np.float32], moves: NDArray[np.float32], discount: float
) -> NDArray[np.float32]: ...
