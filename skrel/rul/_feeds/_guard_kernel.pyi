from skrel._core.typing import Array, Floats, Ints

MEMORY_PER_SENSOR: int
CODES: tuple[float, ...]

def check(
    raw: Floats,
    values: Floats,
    gaps: Floats,
    offsets: Ints,
    limit_rows: Floats,
    run_rows: float,
    memory: Floats,
) -> tuple[Floats, Array, Floats, Floats, Floats, Floats]: ...
