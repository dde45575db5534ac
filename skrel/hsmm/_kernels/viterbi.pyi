from skrel._core.typing import Floats, Ints
from skrel.hsmm._kernels.tables import Tables

def run_viterbi(
    tables: Tables, log_density: Floats, offsets: Ints, starts: Ints
) -> tuple[Floats, Ints, Floats]: ...
