from skrel._core.typing import Floats, Ints
from skrel.hsmm._tables import Tables

def run_smoother(
    tables: Tables, log_density: Floats, offsets: Ints, starts: Ints
) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...
