from skrel._core.parallel import Mapper
from skrel._core.typing import Array, Bools, Floats

class Rows:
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
