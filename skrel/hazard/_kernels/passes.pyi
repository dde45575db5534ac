from collections.abc import Callable

from skrel._core.parallel import Mapper
from skrel._core.typing import Array, Bools, Floats

NEWTON_TASK: int

class RowPasses:
    width: int
    n_entries: int
    def __init__(
        self,
        features: Floats,
        rows: Array,
        events: Bools,
        weights: Floats | None,
        exposure: Floats | None,
        link: int,
        denom_term: float,
        run: Mapper | None,
    ) -> None: ...
    def sums(
        self,
        task: int,
        first: int,
        stop: int,
        coef: Floats,
        spread: Floats | None = None,
        point_weights: Floats | None = None,
    ) -> Floats: ...

class RemotePasses(RowPasses):
    def __init__(self, width: int, n_entries: int, ask: Callable[..., Floats]) -> None: ...
