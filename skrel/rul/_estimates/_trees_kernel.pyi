from skrel._core.typing import Array, Floats

def mean_of_trees(
    features: Array, roots: Array, links: Array, thresholds: Array, values: Array
) -> Floats: ...
