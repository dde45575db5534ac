from skrel._core.typing import Floats, Ints

def run_filter(
    k: Floats,
    log_c: Floats,
    gaps: Floats,
    offsets: Ints,
    log_discount: float,
    log_a0: Floats,
    log_b0: Floats,
) -> Floats: ...
def log_likelihood(
    k: Floats,
    log_c: Floats,
    gaps: Floats,
    offsets: Ints,
    log_discount: float,
    log_a0: float,
    log_b0: float,
    tape: Floats | None = None,
    need_k: bool = False,
) -> tuple[float, float, float, float]: ...
def sweep(
    k: Floats,
    c: Floats,
    gaps: Floats,
    offsets: Ints,
    log_discounts: Floats,
    log_a0: float,
    b0: Floats,
) -> Floats: ...
def accumulate(values: Floats, factors: Floats, offsets: Ints, backward: bool) -> None: ...
def discounted_log_sums(
    log_terms: Floats, log_carry: Floats, offsets: Ints, log_starts: Floats
) -> Floats: ...
def survival(
    times: Floats,
    risks: Floats,
    starts: Floats,
    trend: Floats,
    discounts: Floats,
    shapes: Floats,
    scales: Floats,
) -> Floats: ...
