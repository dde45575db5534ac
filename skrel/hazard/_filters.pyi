from skrel._core.typing import Floats, Ints
from skrel.hazard._rows import Rows

METHODS: tuple[str, ...]

class Filter:
    n_redone: int
    n_stalled: int
    def __init__(
        self,
        rows: Rows,
        offsets: Ints,
        method: str,
        n_states: int,
        refuge: Floats,
        *,
        learning_rate: float,
        n_scoring_steps: int,
        sigma: tuple[float, float],
        newton_tol: float,
    ) -> None: ...
    def run(
        self, initial_mean: Floats, initial_cov: Floats, transition: Floats, noise: Floats
    ) -> tuple[Floats, Floats, float]: ...
