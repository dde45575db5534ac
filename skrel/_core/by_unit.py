"""Statistics of a column within units."""

import numpy as np

from skrel._core.typing import Floats, Ints


def is_fixed_by_unit(column: Floats, units: Ints) -> bool:
    """Whether a setting hardly moves within units, so that each unit is one case of it."""
    means, codes = unit_means(column, units)
    return bool(np.var(column - means[codes]) < 0.02 * column.var())


def unit_means(column: Floats, units: Ints) -> tuple[Floats, Ints]:
    _, codes, counts = np.unique(units, return_inverse=True, return_counts=True)
    return np.bincount(codes, column) / counts, codes
