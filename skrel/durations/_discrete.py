"""Laws that are defined on the integers."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skrel._core.checks import check_integer, check_number
from skrel._core.newton import is_gain
from skrel._core.typing import Floats
from skrel.durations._base import DEFAULT_MAX_ITER
from skrel.durations._counts import MAX_DURATION, Counts, check_counts
from skrel.durations._logs import log_tail_sums
from skrel.durations._parametric import ParametricLaw, check_positive
from skrel.durations._special import log_incomplete_beta, log_incomplete_gamma, log_rising_ratio

_SHIFTS_PER_ROUND = 32


class SeriesLaw(ParametricLaw):
    """A law whose masses are the terms of a series, divided by its sum."""

    @abstractmethod
    def _log_terms(self, u: Floats, *values: Floats) -> Floats:
        """The log of the term of each duration."""

    @abstractmethod
    def _log_series_sum(self, *values: Floats) -> Floats:
        """The log of the sum of all terms."""

    @abstractmethod
    def _log_beyond(self, u: Floats, *values: Floats) -> Floats:
        """log P(U > u)."""

    def _log_mass(self, durations: Floats) -> Floats:
        values = self._values()
        return self._log_terms(durations, *values) - self._log_series_sum(*values)

    def _log_survival(self, durations: Floats) -> Floats:
        return self._log_beyond(durations, *self._values())

    def _log_cells(self, n: int, max_duration: int | None, *values: Floats) -> Floats:
        terms = self._log_terms(np.arange(1.0, (max_duration or n) + 1), *values)
        if max_duration == n:
            return terms
        if max_duration is None:
            rest = self._log_beyond(np.array([float(n)]), *values) + self._log_series_sum(*values)
        else:
            rest = log_tail_sums(terms[..., n:])[..., :1]
        return np.concatenate([terms[..., :n], rest], axis=-1)


class ShiftedLaw(SeriesLaw):
    """A count on 0, 1, ... plus a whole ``shift``, which is the shortest duration."""

    shift: int

    @property
    def params(self) -> dict[str, Any]:
        """The arguments of the constructor, by name, in a new dict."""
        return super().params | {"shift": self.shift}

    def n_parameters(self, max_duration: int | None = None, *, fit_shift: bool = False) -> int:
        """The number of parameters that :meth:`fit` is free to choose.

        Parameters
        ----------
        max_duration : int, optional
            Has no effect on this family.
        fit_shift : bool, default=False
            Count ``shift`` too.

        Returns
        -------
        int
            As counted by AIC and BIC.
        """
        return super().n_parameters(max_duration) + bool(fit_shift)

    def fit(
        self,
        completed: ArrayLike,
        censored: ArrayLike | None = None,
        *,
        max_duration: int | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
        fit_shift: bool = False,
    ) -> Self:
        """Maximise :meth:`log_likelihood`, starting from this law.

        Parameters
        ----------
        completed : array-like of shape (n,)
            At index u - 1, the weight of the stays that lasted exactly u steps.
        censored : array-like of shape (m,), optional
            At index u - 1, the weight of the stays that lasted at least u steps.
        max_duration : int, optional
            Take the law as renormalised on 1..max_duration.
        max_iter : int, default=100
            The most Newton steps in one ascent.
        fit_shift : bool, default=False
            Also choose ``shift``, from 1 to the shortest complete duration. Up to 32
            candidates are all tried; more are searched on ever finer grids.

        Returns
        -------
        DurationLaw
            A new law of the same family, or this one if nothing raises the likelihood.
        """
        if not fit_shift:
            return super().fit(completed, censored, max_duration=max_duration, max_iter=max_iter)
        counts = check_counts(completed, censored, max_duration)
        max_iter = check_integer(max_iter, "max_iter", 1)
        return self._profile_shift(counts, max_iter) if counts.total else self

    @classmethod
    @abstractmethod
    def _from_moments(cls, mean: float, variance: float, shift: int) -> Self:
        """The law whose count has about these moments."""

    @classmethod
    def _start(cls, counts: Counts, shift: int = 1) -> Self:
        mean, variance = counts.moments()
        return cls._from_moments(max(mean + 0.5 - shift, 0.1), variance, shift)

    def _guess(self, counts: Counts) -> Self:
        return self._start(counts, self.shift)

    def _fit(self, counts: Counts, max_iter: int) -> Self:
        if counts.max_duration is not None and self.shift > counts.max_duration:
            raise self._no_mass_error(counts.max_duration)
        if counts.completed[: self.shift - 1].any():
            raise ValueError(
                f"completed holds a duration below shift={self.shift}, which is impossible; "
                "lower shift or pass fit_shift=True."
            )
        if counts.longest < self.shift:
            return self  # only censored stays, all certain whatever the parameters
        return super()._fit(counts, max_iter)

    def _profile_shift(self, counts: Counts, max_iter: int) -> Self:
        ended = counts.completed.nonzero()[0]
        low, high = 1, int(ended[0]) + 1 if ended.size else counts.longest
        best = self._fit(counts, max_iter) if self.shift <= high else self
        has_mass = self.shift <= (counts.max_duration or MAX_DURATION)
        best_value = best._mean_log_likelihood(counts) if has_mass else -np.inf
        while True:
            shifts = np.unique(np.linspace(low, high, _SHIFTS_PER_ROUND).round()).astype(int)
            laws = [self._start(counts, shift)._fit(counts, max_iter) for shift in shifts]
            values = [law._mean_log_likelihood(counts) for law in laws]
            top = int(np.argmax(values))
            if is_gain(values[top], best_value):
                best, best_value = laws[top], values[top]
            if high - low < _SHIFTS_PER_ROUND:
                return best
            low, high = shifts[max(top - 1, 0)], shifts[min(top + 1, shifts.size - 1)]


class Poisson(ShiftedLaw):
    """A Poisson count plus a shift.

    Parameters
    ----------
    lam : float
        The mean of the count, from 1e-12 to 1e12.
    shift : int, default=1
        The shortest duration.
    """

    family = "poisson"
    lam: float
    _fitted = ("lam",)
    _box = np.log([[1e-8], [1e8]])

    def __init__(self, lam: float, shift: int = 1) -> None:
        vars(self).update(
            lam=check_positive(lam, "lam"), shift=check_integer(shift, "shift", 1, MAX_DURATION)
        )

    def _log_terms(self, u: Floats, *values: Floats) -> Floats:
        (lam,) = values
        k = np.maximum(u - self.shift, 0)
        return np.where(u >= self.shift, k * np.log(lam) - special.gammaln(k + 1), -np.inf)

    def _log_series_sum(self, *values: Floats) -> Floats:
        return values[0]

    def _log_beyond(self, u: Floats, *values: Floats) -> Floats:
        k = np.maximum(u - self.shift, 0)
        return np.where(u >= self.shift, log_incomplete_gamma(k + 1, values[0])[0], 0.0)

    def _moments(self) -> tuple[float, float]:
        return self.shift + self.lam, self.lam

    @classmethod
    def _from_moments(cls, mean: float, variance: float, shift: int) -> Self:
        return cls(mean, shift)


class NegativeBinomial(ShiftedLaw):
    """A negative binomial count plus a shift.

    Parameters
    ----------
    size : float
        From 1e-12 to 1e12. The variance is ``mu + mu**2 / size``.
    mu : float
        The mean of the count, from 1e-12 to 1e12.
    shift : int, default=1
        The shortest duration.
    """

    family = "negative_binomial"
    size: float
    mu: float
    _fitted = ("size", "mu")
    _box = np.log([[1e-4, 1e-8], [1e8, 1e8]])

    def __init__(self, size: float, mu: float, shift: int = 1) -> None:
        vars(self).update(
            size=check_positive(size, "size"),
            mu=check_positive(mu, "mu"),
            shift=check_integer(shift, "shift", 1, MAX_DURATION),
        )

    def _log_terms(self, u: Floats, *values: Floats) -> Floats:
        size, mu = values
        k = np.maximum(u - self.shift, 0)
        log_powers = k * np.log(mu / (1 + mu / size)) - special.gammaln(k + 1)
        return np.where(u >= self.shift, log_rising_ratio(size, k) + log_powers, -np.inf)

    def _log_series_sum(self, *values: Floats) -> Floats:
        size, mu = values
        return size * np.log1p(mu / size)

    def _log_beyond(self, u: Floats, *values: Floats) -> Floats:
        size, mu = values
        k = np.maximum(u - self.shift, 0)
        return np.where(u >= self.shift, log_incomplete_beta(k + 1, size, mu / size), 0.0)

    def _moments(self) -> tuple[float, float]:
        return self.shift + self.mu, self.mu + self.mu**2 / self.size

    @classmethod
    def _from_moments(cls, mean: float, variance: float, shift: int) -> Self:
        excess = max(variance - mean, mean / 10)
        return cls(max(mean**2 / excess, 1e-3), mean, shift)


class LogitLaw(SeriesLaw):
    """A law with one parameter between 0 and 1, fitted on the logit scale."""

    p: float
    _fitted = ("p",)

    def _coordinates(self) -> Floats:
        return special.logit([self.p])

    @staticmethod
    def _values_at(coordinates: Floats) -> tuple[Floats, ...]:
        return (special.expit(coordinates[0]),)


class Logarithmic(LogitLaw):
    """The logarithmic series law: P(U = u) is proportional to p^u / u.

    Parameters
    ----------
    p : float
        Strictly between 0 and 1.
    """

    family = "logarithmic"
    _box = np.array([[-20.0], [20.0]])

    def __init__(self, p: float) -> None:
        vars(self).update(p=check_number(p, "p", 0, 1, strict=True))

    def _log_terms(self, u: Floats, *values: Floats) -> Floats:
        return u * np.log(values[0]) - np.log(u)

    def _log_series_sum(self, *values: Floats) -> Floats:
        return np.log(-np.log1p(-values[0]))

    def _log_beyond(self, u: Floats, *values: Floats) -> Floats:
        # The rest of the series is the limit of I_p(u + 1, b) / b as b falls to zero.
        (p,) = values
        b = np.array(1e-20)
        far = p < 1e-20  # the next term is then all of it, and b * p could underflow
        rest = log_incomplete_beta(u + 1, b, np.where(far, 1.0, p / (1 - p))) - np.log(b)
        return np.where(far, self._log_terms(u + 1, p), rest) - self._log_series_sum(p)

    def _moments(self) -> tuple[float, float]:
        if self.p < 0.5:  # the closed form of the variance cancels for small p
            return self._moments_within(100)
        mean = self.p / ((self.p - 1) * float(np.log1p(-self.p)))
        return mean, mean * (1 / (1 - self.p) - mean)

    @classmethod
    def _start(cls, counts: Counts) -> Self:
        # The mean is odds / log(1 + odds); this is one step towards its inverse.
        mean = counts.moments()[0] + 0.5
        odds = max(mean * np.log1p(2 * (mean - 1)), 0.1)
        return cls(odds / (1 + odds))
