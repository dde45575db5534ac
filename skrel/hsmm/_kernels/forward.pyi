from skrel._core.typing import Floats, Ints
from skrel.hsmm._kernels.tables import Tables

class Reader: ...

class Projection(Reader):
    def __init__(self, values: Floats, out: Floats) -> None: ...

def initial_memory(tables: Tables, start: int = 0) -> Floats: ...
def run_filter(
    tables: Tables,
    log_density: Floats,
    offsets: Ints,
    starts: Ints,
    reader: Reader | None = None,
    memory: Floats | None = None,
) -> tuple[Floats, Floats]: ...
