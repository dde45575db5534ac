from skrel._core.typing import Floats, Ints

def condition(
    values: Floats, patterns: Ints, mean: Floats, precision: Floats, weights: Floats | None = None
) -> tuple[Floats, Floats, Floats]: ...
