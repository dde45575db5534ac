"""The geometric and uniform laws, whose fits need no Newton steps."""

from typing import Any, Self

import numpy as np
from scipy import special

from skrel._core.checks import check_integer, check_number
from skrel._core.newton import is_gain
from skrel._core.typing import Floats
from skrel.durations._base import DurationLaw
from skrel.durations._counts import MAX_DURATION, Counts, check_limit
from skrel.durations._discrete import LogitLaw
from skrel.durations._logs import log_of

_RAREST_END = 1e-12


class Geometric(LogitLaw):
    """A stay without memory: P(U = u) = p (1 - p)^(u - 1).

    Parameters
    ----------
    p : float
        The chance of ending at each step, from 1e-12 to 1.
    """

    family = "geometric"
    _box = np.array([[-27.0], [18.0]])

    def __init__(self, p: float) -> None:
        vars(self).update(p=check_number(p, "p", _RAREST_END, 1))

    def _log_terms(self, u: Floats, *values: Floats) -> Floats:
        return special.xlog1py(u - 1, -values[0])

    def _log_series_sum(self, *values: Floats) -> Floats:
        return -np.log(values[0])

    def _log_beyond(self, u: Floats, *values: Floats) -> Floats:
        return special.xlog1py(u, -values[0])

    def _moments(self) -> tuple[float, float]:
        return 1 / self.p, (1 - self.p) / self.p**2

    @classmethod
    def _start(cls, counts: Counts) -> Self:
        return cls(1 / (counts.moments()[0] + 1))

    def _fit(self, counts: Counts, max_iter: int) -> Self:
        if counts.max_duration is not None:
            return super()._fit(counts, max_iter)
        ends = counts.completed.sum()
        survivals = (counts.completed + counts.censored) @ np.arange(counts.longest)
        if not ends + survivals:
            return self
        highest = np.nextafter(1, 0) if survivals else 1
        fitted = type(self)(float(np.clip(ends / (ends + survivals), _RAREST_END, highest)))
        gained = is_gain(fitted._mean_log_likelihood(counts), self._mean_log_likelihood(counts))
        return fitted if gained else self


class Uniform(DurationLaw):
    """Every duration from 1 to ``n`` is equally likely.

    Parameters
    ----------
    n : int
        The longest duration, at most :data:`MAX_DURATION`.
    """

    family = "uniform"
    n: int

    def __init__(self, n: int) -> None:
        vars(self).update(n=check_integer(n, "n", 1, MAX_DURATION))

    @property
    def params(self) -> dict[str, Any]:
        """The arguments of the constructor, by name, in a new dict."""
        return {"n": self.n}

    def n_parameters(self, max_duration: int | None = None) -> int:
        check_limit(max_duration)
        return 1

    def _log_mass(self, durations: Floats) -> Floats:
        return np.where(durations <= self.n, -np.log(self.n), -np.inf)

    def _log_survival(self, durations: Floats) -> Floats:
        return log_of(np.maximum(self.n - durations, 0) / self.n)

    def _log_weights(self, max_duration: int) -> Floats:
        return self._log_mass(np.arange(1.0, max_duration + 1))

    def _moments(self) -> tuple[float, float]:
        return (self.n + 1) / 2, (self.n**2 - 1) / 12

    @classmethod
    def _start(cls, counts: Counts) -> Self:
        return cls(max(counts.longest, 1))

    def _fit(self, counts: Counts, max_iter: int) -> Self:
        """Censored stays can raise n. The likelihood has one peak, found by bisection."""
        passed = np.arange(counts.longest)

        def value(n: int) -> float:
            return counts.censored @ np.log1p(-passed / n) - counts.completed.sum() * np.log(n)

        low, high = counts.longest, counts.max_duration or MAX_DURATION
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if value(middle + 1) > value(middle) else (low, middle)
        fitted = type(self)(low)
        gained = is_gain(fitted._mean_log_likelihood(counts), self._mean_log_likelihood(counts))
        return fitted if gained else self
