from skrel._core.typing import Bools, Floats, Ints

class VisitFilter:
    def __init__(
        self,
        rates: Floats,
        first_pairs: Ints,
        destinations: Ints,
        timed: Bools,
        steady_start: bool,
        states: Ints,
        before: Ints,
        gaps: Ints,
        ratios: Floats,
        ages: Floats,
    ) -> None: ...
    def forward(self) -> Floats: ...
    def backward(self) -> tuple[Floats, Floats]: ...
