"""The marginal likelihood and its gradient, for any model that reduces its rows to H, k and C."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from skrel._core.typing import Bools, Floats, Ints
from skrel.ngss import _filter
from skrel.ngss._families import Layout

#: The automatic prior takes its scale from this many observed rows at the start of each unit.
OPENING_ROWS = 10


class Likelihood(ABC):
    """Subclasses give the terms of the rows, and carry derivatives back through them."""

    #: The covariates, and about how much each of their rows says of the coefficients.
    X: Floats
    information: Floats
    n_observed: int

    def __init__(
        self,
        layout: Layout,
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
        self._opening = np.flatnonzero(observed & (rank <= reach))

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
        opening = log_c[self._opening]
        top = opening.max(axis=0)
        shares = np.exp(opening - top)
        total = shares.sum(axis=0)
        return self.log_a0 + top + np.log(total / k[self._opening].sum()), shares / total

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
            by_log_c[self._opening] += by_log_b0 * shares
            by_k -= by_log_b0 / k[self._opening[0]] if need_k else 0.0
        rest = self.pull_back(theta, log_c, by_log_c, by_k)
        return h + value, np.concatenate([[by_log_w / theta[0]], rest])

    def on_grid(self, discounts: Floats, shapes: Floats, linear: Floats) -> Floats:
        """The log-likelihood for every discount (rows) and every column of ``linear``."""
        h, k, log_c = self.terms(shapes, linear)
        log_b0 = self.log_b0(k, log_c)[0]
        shift = np.maximum(log_c.max(axis=0), log_b0)
        c, b0 = np.exp(log_c - shift, order="C"), np.exp(log_b0 - shift)
        values = _filter.sweep(k, c, self.gaps, self.offsets, np.log(discounts), self.log_a0, b0)
        values = values + (h - shift * k.sum())
        lost = ~np.isfinite(values)
        for column in np.flatnonzero(lost.any(axis=0)):
            theta, rows = np.r_[1.0, shapes, linear[:, column]], lost[:, column]
            values[rows, column] = self.profile(theta, discounts[rows])
        return values
