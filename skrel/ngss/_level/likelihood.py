"""The marginal likelihood and its gradient, for any model that reduces its rows to H, k and C."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from skrel._core.typing import Bools, Floats, Ints
from skrel.ngss import _filter
from skrel.ngss._level.families import ParameterLayout

#: The automatic prior takes its scale from this many observed rows at the start of each unit.
OPENING_ROWS = 10


def automatic_log_rate(log_a0: float, k: Floats, log_c: Floats) -> tuple[Any, Any]:
    """The log rate that centres the prior on these rows, and its derivative in their log C."""
    top = log_c.max(axis=0)
    shares = np.exp(log_c - top)
    total = shares.sum(axis=0)
    return log_a0 + top + np.log(total / k.sum()), shares / total


class MarginalLikelihood(ABC):
    """Subclasses give the terms of the rows, and carry derivatives back through them."""

    #: The covariates, and about how much each of their rows says of the coefficients.
    X: Floats
    information: Floats
    n_observed: float
    #: How many observations bear on the coefficients, and what they are called.
    n_informative: float
    informative_noun = "observed rows"
    #: What to do about coefficients that the data cannot fix.
    remedy = "Drop or merge columns, or use inference='mcmc' with a prior on 'coef'."
    #: The precisions of normal penalties, centred on 0, on the coefficients and the log shapes.
    ridge = 0.0
    log_shape_precision = 0.0
    #: What a row costs in ``on_grid``, as a multiple of its cost in the vector kernel.
    grid_cost = 1

    def __init__(
        self,
        layout: ParameterLayout,
        gaps: Floats,
        offsets: Ints,
        observed: Bools,
        informative: Bools,
        prior: tuple[float, float | None],
    ) -> None:
        self.layout, self.gaps, self.offsets = layout, gaps, offsets
        self.log_a0 = float(np.log(prior[0]))
        self.prior_rate = prior[1]
        self._tape = np.empty((4, len(gaps)))
        seen = np.cumsum(observed)
        rank = seen - np.repeat(np.r_[0, seen][offsets[:-1]], np.diff(offsets))
        reach = max(OPENING_ROWS, rank[informative].min()) if informative.any() else OPENING_ROWS
        self.opening = np.flatnonzero(observed & (rank <= reach))

    @abstractmethod
    def terms(self, shapes: Floats, linear: Floats) -> tuple[Any, Floats, Floats]:
        """The sum of H, k and log C. Each column of a 2-D ``linear`` gives a column of log C."""

    @abstractmethod
    def pull_back(self, theta: Floats, log_c: Floats, by_log_c: Floats, by_k: float) -> Floats:
        """The gradient in all but the discount, with that of H included."""

    def start(self) -> tuple[Floats, Floats]:
        """First guesses of the shapes and location, and a root of the latter's covariance."""
        return np.empty(0), np.empty((0, 0))

    def log_b0(self, k: Floats, log_c: Floats) -> tuple[Any, Any]:
        """The log prior rate, and its derivative in the log C of the opening rows.

        The automatic rate follows C, so neither the unit of y nor the origin of X matters.
        """
        if self.prior_rate is not None:
            return np.full(log_c.shape[1:], np.log(self.prior_rate)), None
        return automatic_log_rate(self.log_a0, k[self.opening], log_c[self.opening])

    def covariate_variances(self) -> Floats:
        return self.X.var(axis=0)

    def penalty(self, theta: Floats) -> tuple[float, Floats]:
        """What the search takes off the log-likelihood, and its gradient."""
        shapes, coef = theta[self.layout.shapes], theta[self.layout.coef]
        gradient, logs = np.zeros(len(theta)), np.log(shapes)
        gradient[self.layout.shapes] = self.log_shape_precision * logs / shapes
        gradient[self.layout.coef] = self.ridge * coef
        squares = self.log_shape_precision * logs @ logs + self.ridge * coef @ coef
        return float(squares / 2), gradient

    def prior_at(self, theta: Floats) -> tuple[float, float]:
        """The logs of the prior shape and rate."""
        return self.log_a0, float(self.log_b0(*self.terms_at(theta)[1:])[0])

    def terms_at(self, theta: Floats) -> tuple[Any, Floats, Floats]:
        shapes = self.layout.shapes
        return self.terms(theta[shapes], theta[shapes.stop :])

    def value(self, theta: Floats) -> float:
        return float(self.profile(theta, theta[:1])[0])

    def profile(self, theta: Floats, discounts: Floats) -> Floats:
        """The log-likelihood at each discount, the other parameters being those of ``theta``."""
        h, k, log_c = self.terms_at(theta)
        rows, log_b0 = (k, log_c, self.gaps, self.offsets), self.log_b0(k, log_c)[0]
        parts = [_filter.log_likelihood(*rows, w, self.log_a0, log_b0) for w in np.log(discounts)]
        return np.array([h + part[0] for part in parts])

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        h, k, log_c = self.terms_at(theta)
        log_b0, shares = self.log_b0(k, log_c)
        family = self.layout.family
        need_k = "chi" in family.shapes or family.name == "ged"
        rows = k, log_c, self.gaps, self.offsets
        value, by_log_w, by_log_b0, by_k = _filter.log_likelihood(
            *rows, np.log(theta[0]), self.log_a0, log_b0, self._tape, need_k
        )
        by_log_c = self._tape[0]
        if shares is not None:
            by_log_c[self.opening] += by_log_b0 * shares
            by_k -= by_log_b0 / k[self.opening[0]] if need_k else 0.0
        rest = self.pull_back(theta, log_c, by_log_c, by_k)
        return h + value, np.concatenate([[by_log_w / theta[0]], rest])

    def on_grid(self, discounts: Floats, shapes: Floats, linear: Floats) -> Floats:
        """The log-likelihood for every discount (rows) and every column of ``linear``."""
        h, k, log_c = self.terms(shapes, linear)
        return h + self.sweep(discounts, k, log_c)

    def sweep(self, discounts: Floats, k: Floats, log_c: Floats) -> Floats:
        """The log-likelihood without H, for every discount (rows) and every column of log C."""
        log_b0, rows = self.log_b0(k, log_c)[0], (self.gaps, self.offsets)
        shift, log_discounts = np.maximum(log_c.max(axis=0), log_b0), np.log(discounts)
        c, b0 = np.exp(log_c - shift, order="C"), np.exp(log_b0 - shift)
        values = _filter.sweep(k, c, *rows, log_discounts, self.log_a0, b0) - shift * k.sum()
        for i, j in np.argwhere(~np.isfinite(values)):
            level = log_discounts[i], self.log_a0, log_b0[j]
            values[i, j] = _filter.log_likelihood(k, log_c[:, j].copy(), *rows, *level)[0]
        return values
