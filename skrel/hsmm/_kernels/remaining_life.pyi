from skrel._core.typing import Floats, Ints
from skrel.hsmm._kernels.forward import Reader
from skrel.hsmm._kernels.tables import Tables

def survival_after_leaving(tables: Tables, failure: int, horizon: int) -> tuple[Floats, Floats]: ...

class MeanLifeReader(Reader):
    def __init__(self, failure: int, by_slot: Floats, out: Floats) -> None: ...

class LifeReader(Reader):
    def __init__(
        self,
        tables: Tables,
        failure: int,
        mean: Floats,
        reach: Ints,
        table: Floats,
        curves: Floats | None,
        levels: Floats,
        times: Ints,
        out: Floats,
    ) -> None: ...
