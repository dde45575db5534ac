"""The distribution of true life given an estimate, learned from units that the estimate never saw.

One table of quantiles serves the mean, the quantiles and the survival function, so they agree.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints

LEVELS = np.concatenate([[0], ndtr(np.linspace(-3.7, 3.7, 75)), [1]])
_SCORES = ndtri(np.clip(LEVELS, 3e-5, 1 - 3e-5))
#: A knot draws on at least this many units, or half of them.
MIN_UNITS = 20
#: A unit's rows near a knot are worth about this many independent ones. With 3, intervals
#: cover their level on average over simulated fleets of 20 to 80 units; with 1 they cover more.
DRAWS_PER_UNIT = 3
#: The table says little beyond this level, so a unit that outlives it keeps the life left there.
OVERDUE = 0.99


@saved_as("rul.format1.calibration")
@dataclass
class Calibration:
    """``table[i, k]`` is the quantile at LEVELS[k] when the estimate is ``knots[i]``."""

    knots: Floats
    table: Floats

    @classmethod
    def of(
        cls, estimate: Floats, life: Floats, units: Ints, cap: float, pivot: float
    ) -> "Calibration":
        """Errors scale with ``estimate + pivot``, which carries each row's life to its knot."""
        order = np.argsort(estimate, kind="stable")
        estimate, life, units = estimate[order], life[order], units[order]
        n_units = len(np.unique(units))
        # Knots crowd toward failure, where the spread changes fastest.
        shares = np.linspace(0, 1, int(np.clip(n_units // 4, 7, 20))) ** 1.6
        knots = np.unique(np.quantile(estimate, shares))
        edges = np.concatenate([knots[:1], knots, knots[-1:]])
        table = []
        for index, knot in enumerate(knots):
            start = np.searchsorted(estimate, edges[index])
            stop = np.searchsorted(estimate, edges[index + 2], side="right")
            while len(np.unique(units[start:stop])) < min(MIN_UNITS, (n_units + 1) // 2):
                more = max((stop - start) // 4, 1)
                start, stop = max(start - more, 0), stop + more
            near = slice(start, stop)
            moved = (life[near] + pivot) * (knot + pivot) / (estimate[near] + pivot) - pivot
            table.append(_quantiles(np.where(life[near] >= cap, cap, moved), units[near], cap))
        if len(knots) == 1:
            knots, table = np.append(knots, knots + 1), table * 2
        return cls(knots, np.array(table))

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


def _quantiles(life: Floats, units: Ints, cap: float) -> Floats:
    """Conformal quantiles for a new unit, with a sample size that counts units, not rows.

    A new draw falls below the k-th of n with probability k / (n + 1). Levels beyond what n
    draws can show continue the spread so far, as a normal law would.
    """
    sizes = np.bincount(units)
    n = DRAWS_PER_UNIT * max(sizes.sum() ** 2 / (sizes @ sizes), 2)
    inside = np.clip(LEVELS, 1 / (n + 1), n / (n + 1))
    quantiles = np.quantile(life, (inside * (n + 1) - 0.5) / n)
    median = np.median(life)
    reach = np.divide(_SCORES, ndtri(inside), out=np.ones_like(inside), where=inside != LEVELS)
    widened = np.where(reach > 1, median + (quantiles - median) * reach, quantiles)
    return np.maximum.accumulate(np.clip(widened, 0, cap))
