from skrel._core.typing import Bools, Floats, Ints

def running_total(amounts: Floats, offsets: Ints, memory: Floats) -> Floats: ...
def summarise(
    values: Floats,
    offsets: Ints,
    gaps: Floats,
    spans: Floats,
    baseline_rows: int,
    early: Bools | None,
    memory: Floats,
) -> Floats: ...
