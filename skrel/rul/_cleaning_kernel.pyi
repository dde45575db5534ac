from skrel._core.typing import Floats, Ints

USUAL_JITTER: float

def clean(values: Floats, offsets: Ints, typical: Floats, memory: Floats) -> Floats: ...
