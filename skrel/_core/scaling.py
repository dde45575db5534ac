"""Column statistics that tolerate missing cells, constant columns and wild spikes."""

from dataclasses import dataclass

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints


@saved_as("core.column_scale")
@dataclass
class ColumnScale:
    """Mean and standard deviation of each column, after clipping to ``low`` and ``high``."""

    centre: Floats
    spread: Floats
    low: Floats
    high: Floats
    #: The smallest difference between two readings; 0 for a constant column.
    resolution: Floats
    varies: Bools

    @classmethod
    def of(cls, values: Floats) -> "ColumnScale":
        columns = np.array([_describe(column) for column in values.T]).reshape(-1, 6)
        centre, spread, low, high, resolution, varies = np.ascontiguousarray(columns.T)
        return cls(centre, spread, low, high, resolution, varies.astype(bool))

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def standardize(self, values: Floats) -> Floats:
        """Clipped z-scores, with 0 for missing cells."""
        scores = (self.clip(values) - self.centre) / self.spread
        return np.where(np.isnan(scores), 0.0, scores)


def has_readings(values: Floats) -> Bools:
    return ~np.isnan(values).all(axis=1)


def last_marked(marked: Bools, default: int) -> Ints:
    """For each row, the last marked one up to it. ``default`` must not exceed the first of them."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), default))


def _describe(column: Floats) -> tuple[float, ...]:
    seen = np.sort(column[~np.isnan(column)])
    if seen.size == 0:
        return 0.0, 1.0, 0.0, 0.0, 0.0, False
    trimmed = 0 if seen.size < 10 else -(-seen.size // 100)
    low, high = seen[trimmed], seen[-1 - trimmed]
    if low == high:
        return low, 1.0, low, high, 0.0, False
    # Beyond the whole range of the central 98%, a reading is a spike.
    low, high = low - (high - low), high + (high - low)
    clipped = np.clip(seen, low, high)
    steps = np.diff(clipped)
    return clipped.mean(), clipped.std(), low, high, steps[steps > 0].min(), True
