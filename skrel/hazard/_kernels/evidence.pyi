from skrel._core.typing import Floats

def log_evidence(
    centres: Floats,
    slopes: Floats,
    precisions: Floats,
    initial_mean: Floats,
    initial_cov: Floats,
    transition: Floats,
    noise: Floats,
) -> tuple[float, Floats]: ...
