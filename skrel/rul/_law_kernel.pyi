from skrel._core.typing import Floats

def look_up(
    roots: Floats, life_offset: float, levels: Floats, position: Floats, widening: Floats
) -> Floats: ...
def count_down(laws: Floats, levels: Floats, elapsed: Floats) -> Floats: ...
def mix(first: Floats, second: Floats, levels: Floats, weight: Floats) -> Floats: ...
def read(
    laws: Floats,
    levels: Floats,
    scale: float,
    cap: float,
    whole: bool,
    quantiles: Floats,
    times: Floats,
) -> Floats: ...
