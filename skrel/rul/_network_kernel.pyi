from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from skrel._core.typing import Ints

class Learner:
    def __init__(
        self,
        sizes: Sequence[int],
        params: NDArray[np.float32],
        batch_size: int,
        alpha: float,
        rate: float,
    ) -> None: ...
    @property
    def gradient(self) -> NDArray[np.float32]: ...
    def train(self, X: NDArray[np.float32], y: NDArray[np.float32], rows: Ints) -> None: ...
