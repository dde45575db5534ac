"""Cubic B-splines, and the penalty on their roughness."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline

from skrel._core.persistence import saved_as
from skrel._core.scaling import ColumnScale
from skrel._core.typing import Floats


@saved_as("emissions.spline_basis")
@dataclass
class SplineBasis:
    """Splines that sum to 1 from ``low`` to ``high``; spline k spans knots k to k + 4."""

    knots: Floats

    @classmethod
    def covering(cls, column: Floats, size: int, by_quantile: float = 0.0) -> "SplineBasis":
        """Over the column's range without its spikes. The knots are equally spaced, or moved a
        share ``by_quantile`` of the way to the quantiles, which crowds them where the rows are."""
        scale, levels = ColumnScale.of(column[:, None]), np.linspace(0, 1, size - 2)
        if scale.varies[0]:
            quantiles = np.quantile(
                column[(column >= scale.low[0]) & (column <= scale.high[0])], levels
            )
        else:
            quantiles = scale.centre[0] + max(1, 1e-6 * abs(scale.centre[0])) * (levels - 0.5)
        even = np.linspace(quantiles[0], quantiles[-1], size - 2)
        inner = even + by_quantile * (quantiles - even)
        return cls(np.pad(inner, 3, "reflect", reflect_type="odd"))

    @property
    def size(self) -> int:
        return len(self.knots) - 4

    @property
    def low(self) -> float:
        return float(self.knots[3])

    @property
    def high(self) -> float:
        return float(self.knots[-4])

    @property
    def supports(self) -> Floats:
        """The five knots of each spline."""
        return sliding_window_view(self.knots, 5)

    @property
    def centres(self) -> Floats:
        return self.supports.mean(axis=1)

    @property
    def areas(self) -> Floats:
        return np.ptp(self.supports, axis=1) / 4

    def __call__(self, column: Floats) -> Floats:
        """The splines at each finite value; they fall to 0 at the outermost knots."""
        if not column.size:
            return np.empty((0, self.size))
        inside, knots = np.clip(column, *self.knots[[0, -1]]), np.pad(self.knots, 3, "edge")
        return BSpline.design_matrix(inside, knots, 3).toarray()[:, 3:-3]


def roughness(size: int) -> Floats:
    """The matrix P for which b @ P @ b is the sum of squared second differences of b."""
    second = np.diff(np.eye(size), 2, axis=0)
    return second.T @ second
