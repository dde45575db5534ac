"""Type aliases."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]

#: A column name, a pandas index level, or a position.
ColumnKey: TypeAlias = Hashable
#: A NumPy array, a nested list, or a pandas or polars DataFrame.
TableLike: TypeAlias = Any
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
