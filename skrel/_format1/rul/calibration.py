"""The table of quantiles that format 1 read every answer from."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints

LEVELS = np.concatenate([[0], ndtr(np.linspace(-3.7, 3.7, 75)), [1]])
#: The table says little beyond this level, so a unit that outlives it keeps the life left there.
OVERDUE = 0.99


@saved_as("rul.format1.calibration")
@dataclass
class Calibration:
    """``table[i, k]`` is the quantile at LEVELS[k] when the estimate is ``knots[i]``."""

    knots: Floats
    table: Floats

    def mean(self, estimate: Floats) -> Floats:
        means = np.minimum(np.trapezoid(self.table, LEVELS, axis=1), self.table[:, -1])
        return np.interp(estimate, self.knots, means)

    def quantiles(self, estimate: Floats, levels: Floats) -> Floats:
        at_knots = _at_levels(self.table, levels[None])
        below, weight = self._locate(estimate)
        quantiles = _blend(at_knots[below], at_knots[below + 1], weight[:, None])
        order = np.argsort(levels)  # rounding must not make two of them cross
        quantiles[:, order] = np.maximum.accumulate(quantiles[:, order], axis=1)
        return quantiles

    def survival(self, estimate: Floats, times: Floats) -> Floats:
        below, weight = self._locate(estimate)
        survival = np.empty((len(estimate), len(times)))
        for column, time in enumerate(times):
            survival[:, column] = 1 - self._cdf(below, weight, time)
        return survival

    def after(self, estimate: Floats, elapsed: Floats, cap: float) -> "Calibration":
        """What is left for units still alive ``elapsed`` steps on; the i-th is at knot i."""
        below, weight = self._locate(estimate)
        table = _blend(self.table[below], self.table[below + 1], weight[:, None])
        elapsed = np.minimum(elapsed, _at_levels(table, np.array([[OVERDUE]]))[:, 0])
        gone = self._cdf(below, weight, elapsed - 0.5)[:, None]
        left = np.clip(_at_levels(table, gone + (1 - gone) * LEVELS) - elapsed[:, None], 0, cap)
        return Calibration(np.arange(len(left) + 1.0), np.vstack([left, left[-1:]]))

    def _cdf(self, below: Ints, weight: Floats, time: Floats | float) -> Floats:
        def quantile(level: Ints) -> Floats:
            return _blend(self.table[below, level], self.table[below + 1, level], weight)

        low, high = np.zeros_like(below), np.full_like(below, len(LEVELS) - 1)
        for _ in range(len(LEVELS).bit_length()):
            middle = (low + high) // 2
            reached = quantile(middle) <= time
            low, high = np.where(reached, middle, low), np.where(reached, high, middle)
        start, stop = quantile(low), quantile(high)
        inside = (start <= time) & (time < stop)
        share = np.divide(time - start, stop - start, out=1.0 * (time >= stop), where=inside)
        return _blend(LEVELS[low], LEVELS[high], share)

    def _locate(self, estimate: Floats) -> tuple[Ints, Floats]:
        position = np.interp(estimate, self.knots, np.arange(len(self.knots)))
        below = np.minimum(position.astype(np.intp), len(self.knots) - 2)
        return below, position - below


def _at_levels(table: Floats, levels: Floats) -> Floats:
    """Each row's quantiles at its own row of levels, or at the only one."""
    position = np.interp(levels, LEVELS, np.arange(len(LEVELS)))
    below, rows = np.minimum(position.astype(np.intp), len(LEVELS) - 2), np.c_[: len(table)]
    return _blend(table[rows, below], table[rows, below + 1], position - below)


def _blend(a: Floats, b: Floats, weight: Floats) -> Floats:
    """Exact where a and b are equal, and never outside them."""
    return np.clip(a + weight * (b - a), np.minimum(a, b), np.maximum(a, b))
