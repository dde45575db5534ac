from skrel._core.typing import Floats, Ints

class PresentStays:
    def __init__(
        self,
        rates: Floats,
        starts: Ints,
        first_pairs: Ints,
        states: Ints,
        lasted: Ints,
        weights: Floats,
        ratios: Floats,
    ) -> None: ...
    def moments(self) -> tuple[Floats, Floats]: ...
    def curves(self, horizon: int, slots: Ints, n_slots: int) -> Floats: ...
