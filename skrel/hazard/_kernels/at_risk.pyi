from skrel._core.typing import Array, Bools, Floats, Ints

def spans(
    start: Floats,
    stop: Floats,
    failed: Array,
    units: Ints,
    first_period: int,
    end_period: int,
    continuous: bool,
    keeps_partial: bool,
) -> tuple[Array, Array, Array, Floats]: ...
def by_period(
    first: Array, count: Array, event: Array, n_periods: int
) -> tuple[Ints, Array, Bools, Ints]: ...
def renumber(rows: Array, n_rows: int) -> tuple[Array, Array]: ...
