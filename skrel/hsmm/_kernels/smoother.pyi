from skrel._core.typing import Floats, Ints
from skrel.hsmm._kernels.tables import Tables

def run_smoother(
    tables: Tables, log_density: Floats, offsets: Ints, starts: Ints, in_logs: bool = False
) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...
