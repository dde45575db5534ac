from skrel._core.typing import Floats, Ints
from skrel.hsmm._filter import Reader
from skrel.hsmm._tables import Tables

def survival_after_leaving(tables: Tables, failure: int, horizon: int) -> Floats: ...

class LifeReader(Reader):
    def __init__(
        self,
        tables: Tables,
        failure: int,
        mean: Floats,
        reach: Ints,
        table: Floats,
        levels: Floats,
        times: Ints,
        out: Floats,
    ) -> None: ...
