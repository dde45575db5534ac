"""Type aliases."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
#: NumPy's stubs type a reduction along an axis as "array or scalar", hence the Any.
Bools: TypeAlias = NDArray[np.bool_] | Any
Array: TypeAlias = NDArray[Any]

#: A column name, a pandas index level, or a position.
ColumnKey: TypeAlias = Hashable
#: A NumPy array, a nested list, or a pandas or polars DataFrame.
TableLike: TypeAlias = Any
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
