"""The likelihood of lifetimes, whose intervals of age are the rows of the filter."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skrel._core.typing import Array, Floats
from skrel.ngss._level.families import ParameterLayout
from skrel.ngss._level.likelihood import MarginalLikelihood
from skrel.ngss._level.numerics import LOG_RANGE
from skrel.ngss._survival.grid import AgeGrid
from skrel.ngss._survival.lifetimes import Lifetimes


class TimeAtRisk:
    """Who is at risk in each interval, at a cost of subjects plus intervals, not their product."""

    def __init__(self, lives: Lifetimes, grid: AgeGrid) -> None:
        starts, everyone = grid.starts, np.arange(len(lives.exit))
        self._widths = np.r_[np.diff(starts), 0.0]
        self.last = last = np.searchsorted(grid.breaks, lives.exit)
        late = np.flatnonzero(lives.entry > 0)
        first = np.searchsorted(grid.breaks, lives.entry[late], side="right")
        late, first = late[first < last[late]], first[first < last[late]]
        passes = (lives.entry < starts[last]).astype(np.float64)

        def matrix(at_exit: Floats, at_entry: Floats, entry_rows: Any) -> csr_array:
            cells = np.r_[at_exit * lives.weight, at_entry * lives.weight[late]]
            places = np.r_[last, entry_rows], np.r_[everyone, late]
            return csr_array((cells, places), (len(starts), len(everyone)))

        # Whole intervals are counted by running sums, and the parts at either end directly.
        self._turnover = matrix(passes, -np.ones(len(late)), first + 1)
        in_last = lives.exit - np.maximum(starts[last], lives.entry)
        self._parts = matrix(in_last, starts[first + 1] - lives.entry[late], first)
        # Where nobody stays throughout, the running sum would leave rounding error.
        size, entering = len(starts), np.bincount(first + 1, minlength=len(starts))
        self._widths *= _sum_later(np.bincount(last, passes, size) - entering) > 0

    def by_interval(self, values: Floats) -> Floats:
        """The subjects' values, or each column of them, times their time in each interval."""
        return (self._widths * _sum_later(self._turnover @ values).T).T + self._parts @ values

    def by_subject(self, values: Floats) -> Floats:
        """The transpose: the intervals' values times each subject's time in them."""
        earlier = np.r_[0.0, np.cumsum(values * self._widths)[:-1]]
        return earlier @ self._turnover + values @ self._parts


def _sum_later(values: Array) -> Array:
    sums = np.zeros_like(values)
    sums[:-1] = np.cumsum(values[:0:-1], axis=0)[::-1]
    return sums


class HazardLikelihood(MarginalLikelihood):
    """An interval's k counts its failures, and its C is time at risk times hazard ratio."""

    informative_noun = "failures"
    remedy = "Drop columns, or scale them and choose a ridge penalty alpha by cross-validation."
    #: The Weibull shape is log-normal around 1, and 95% sure to lie between 1/7 and 7. That
    #: keeps it finite after one or two failures, and moves it by a few percent after thirty.
    log_shape_precision = 1.0

    def __init__(
        self,
        layout: ParameterLayout,
        X: Floats,
        lives: Lifetimes,
        grid: AgeGrid,
        prior: tuple[float, float | None],
        ridge: float = 0.0,
    ) -> None:
        self.X, self.grid, self.ridge, self._weight = X, grid, ridge, lives.weight
        self.information, self.n_observed = lives.weight * lives.failed, float(lives.weight.sum())
        self.n_informative = float(max(self.information.sum(), lives.failed.sum()))
        self.at_risk = TimeAtRisk(lives.with_ties_spread() if grid.refined else lives, grid)
        size = len(grid.gaps)
        self.events = np.bincount(self.at_risk.last, self.information, size).astype(np.float64)
        self._x_total = self.information @ X
        offsets, observed = np.array([0, size], dtype=np.intp), np.ones(size, dtype=bool)
        super().__init__(layout, grid.gaps_for(lives), offsets, observed, self.events > 0, prior)

    def start(self) -> tuple[Floats, Floats]:
        """The trend starts flat."""
        return np.ones(len(self.layout.family.shapes)), np.empty((0, 0))

    def covariate_variances(self) -> Floats:
        shares = self._weight / self.n_observed
        return shares @ (self.X - shares @ self.X) ** 2

    def log_exposure(self, coef: Floats) -> Floats:
        """The log of the time at risk in each interval, weighted by the hazard ratios."""
        eta = self.X @ coef
        top = eta.max(axis=0)
        with np.errstate(divide="ignore"):
            return np.log(self.at_risk.by_interval(np.exp(eta - top)).clip(0)) + top

    def terms(self, shapes: Floats, linear: Floats) -> tuple[Any, Floats, Floats]:
        log_trend = self.grid.log_trend(shapes)[0]
        log_c = (self.log_exposure(linear).T + log_trend).T
        return self._x_total @ linear + self.events @ log_trend, self.events, log_c

    def pull_back(self, theta: Floats, log_c: Floats, by_log_c: Floats, by_k: float) -> Floats:
        shapes, eta = theta[self.layout.shapes], self.X @ theta[self.layout.coef]
        log_trend, slopes = self.grid.log_trend(shapes)
        by_exposure = by_log_c * np.exp(np.minimum(eta.max() + log_trend - log_c, LOG_RANGE))
        by_eta = np.exp(eta - eta.max()) * self.at_risk.by_subject(by_exposure)
        by_shape = np.full(len(shapes), (self.events + by_log_c) @ slopes)
        return np.concatenate([by_shape, self._x_total + by_eta @ self.X])
