from collections.abc import Sequence

from skrel._core.typing import Floats

class Tables:
    n_states: int
    n_semi: int
    n_slots: int
    longest: int
    def __init__(
        self,
        startprob: Floats,
        transmat: Floats,
        log_tables: Sequence[tuple[Floats, Floats] | None],
    ) -> None: ...
    def slots(self, state: int) -> slice: ...
