from skrel._core.typing import Floats, Ints

def follow(
    readings: Floats,
    noise: Floats,
    clock: Floats,
    offsets: Ints,
    diffusion: float,
    reached: float,
    wander: float,
    memory: Floats,
) -> tuple[Floats, float]: ...
