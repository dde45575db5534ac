from skrel._core.typing import Floats, Ints

def clean(
    values: Floats,
    offsets: Ints,
    reach: Floats,
    loadings: Floats,
    precision: Floats,
    memory: Floats,
) -> Floats: ...
