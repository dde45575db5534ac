from skrel._core.typing import Floats, Ints
from skrel.hazard._kernels.passes import RowPasses

METHODS: tuple[str, ...]

class PeriodFilter:
    n_redone: int
    n_stalled: int
    def __init__(
        self,
        rows: RowPasses,
        offsets: Ints,
        method: str,
        n_states: int,
        safe_coefs: Floats,
        *,
        learning_rate: float,
        n_scoring_steps: int,
        sigma: tuple[float, float],
        newton_tol: float,
    ) -> None: ...
    def run(
        self, initial_mean: Floats, initial_cov: Floats, transition: Floats, noise: Floats
    ) -> tuple[Floats, Floats, float]: ...
