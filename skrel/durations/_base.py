"""What every law of a duration offers, built from its untruncated mass and survival."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_floats, check_integer, check_quantiles, make_rng
from skrel._core.docstrings import inherit_docstrings
from skrel._core.persistence import Versioned
from skrel._core.typing import Floats, Ints, Seed
from skrel.durations._counts import Counts, check_counts, check_max_duration
from skrel.durations._logs import normalised_tables

DEFAULT_MAX_ITER = 100
_MAX_SAMPLES = 10**9
_LARGEST_EXACT_INTEGER = 2**53


class DurationLaw(Versioned, ABC):
    """Base class of the laws of a duration U on 1, 2, ...

    A law is an immutable value. Wherever a method takes ``max_duration``, an integer M
    conditions the law on U <= M, and None leaves it untruncated.

    Attributes
    ----------
    family : str
        The key of the class in :data:`FAMILIES`.
    """

    family: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherit_docstrings(cls)

    @property
    @abstractmethod
    def params(self) -> dict[str, Any]:
        """The arguments of the constructor, by name, in a new dict."""

    @abstractmethod
    def n_parameters(self, max_duration: int | None = None) -> int:
        """The number of parameters that :meth:`fit` is free to choose.

        Parameters
        ----------
        max_duration : int, optional
            The longest duration. It matters only to a nonparametric law.

        Returns
        -------
        int
            As counted by AIC and BIC.
        """

    @abstractmethod
    def _log_mass(self, durations: Floats) -> Floats:
        """Untruncated log P(U = u), for whole u >= 1."""

    @abstractmethod
    def _log_survival(self, durations: Floats) -> Floats:
        """Untruncated log P(U > u), for whole u >= 1."""

    @abstractmethod
    def _log_weights(self, max_duration: int) -> Floats:
        """Log masses of 1..max_duration, up to a constant."""

    @abstractmethod
    def _moments(self) -> tuple[float, float]:
        """Untruncated mean and variance."""

    @abstractmethod
    def _fit(self, counts: Counts, max_iter: int) -> Self:
        """A law of higher likelihood, or this one. The counts have some weight."""

    @classmethod
    @abstractmethod
    def _start(cls, counts: Counts) -> Self:
        """A first guess under which the counts, which may be empty, are possible."""

    def log_tables(self, max_duration: int) -> tuple[Floats, Floats]:
        """Tabulate the law, renormalised on 1..max_duration.

        Parameters
        ----------
        max_duration : int
            The longest duration, at most :data:`MAX_DURATION`.

        Returns
        -------
        log_pmf, log_tail : ndarray of shape (max_duration,)
            The values of log P(U = u) and log P(U >= u) at index u - 1.
        """
        log_weights = self._log_weights(check_max_duration(max_duration))
        if log_weights.max() == -np.inf:
            raise self._no_mass_error(max_duration)
        return normalised_tables(log_weights)

    def log_pmf(self, durations: ArrayLike, max_duration: int | None = None) -> Floats:
        """Give log P(U = u), which stays accurate where the probability underflows.

        Parameters
        ----------
        durations : int or array-like of int
            Lengths u, in steps.
        max_duration : int, optional
            Condition the law on lasting at most this many steps.

        Returns
        -------
        float or ndarray
            In the shape of ``durations``.
        """
        u = _check_durations(durations)
        result = np.full(u.shape, -np.inf)
        if max_duration is None:
            result[u >= 1] = self._log_mass(u[u >= 1])
        else:
            result[u >= 1] = look_up(self.log_tables(max_duration)[0], u[u >= 1])
        return result[()]

    def log_tail(self, durations: ArrayLike, max_duration: int | None = None) -> Floats:
        """Give log P(U >= u), which stays accurate where the probability underflows.

        Parameters
        ----------
        durations : int or array-like of int
            Lengths u, in steps.
        max_duration : int, optional
            Condition the law on lasting at most this many steps.

        Returns
        -------
        float or ndarray
            In the shape of ``durations``.
        """
        u = _check_durations(durations)
        result = np.zeros(u.shape)
        if max_duration is None:
            result[u > 1] = self._log_survival(u[u > 1] - 1)
        else:
            result[u > 1] = look_up(self.log_tables(max_duration)[1], u[u > 1])
        return result[()]

    def pmf(self, durations: ArrayLike, max_duration: int | None = None) -> Floats:
        """Give the probability of lasting exactly each duration, P(U = u).

        Parameters
        ----------
        durations : int or array-like of int
            Lengths u, in steps.
        max_duration : int, optional
            Condition the law on lasting at most this many steps.

        Returns
        -------
        float or ndarray
            In the shape of ``durations``.
        """
        return np.exp(self.log_pmf(durations, max_duration))

    def tail(self, durations: ArrayLike, max_duration: int | None = None) -> Floats:
        """Give the probability of lasting at least each duration, P(U >= u).

        Parameters
        ----------
        durations : int or array-like of int
            Lengths u, in steps.
        max_duration : int, optional
            Condition the law on lasting at most this many steps.

        Returns
        -------
        float or ndarray
            In the shape of ``durations``.
        """
        return np.exp(self.log_tail(durations, max_duration))

    def mean(self, max_duration: int | None = None) -> float:
        """Give the expected duration.

        Parameters
        ----------
        max_duration : int, optional
            Condition the law on lasting at most this many steps.

        Returns
        -------
        float
            In steps.
        """
        return self._moments_within(max_duration)[0]

    def std(self, max_duration: int | None = None) -> float:
        """Give the standard deviation of the duration.

        Parameters
        ----------
        max_duration : int, optional
            Condition the law on lasting at most this many steps.

        Returns
        -------
        float
            In steps.
        """
        return float(np.sqrt(self._moments_within(max_duration)[1]))

    def quantile(self, quantiles: ArrayLike, max_duration: int | None = None) -> Ints:
        """Give the smallest u with P(U <= u) >= q, for each level q.

        Parameters
        ----------
        quantiles : float or array-like of shape (n,)
            Levels strictly between 0 and 1.
        max_duration : int, optional
            Condition the law on lasting at most this many steps.

        Returns
        -------
        int or ndarray of int
            In steps, in the shape of ``quantiles``.
        """
        # The slack keeps rounding from pushing a level that sits on a jump to the next duration.
        log_levels = np.log1p(-check_quantiles(quantiles)) * (1 - 1e-13)
        return self._invert_survival(log_levels, max_duration).reshape(np.shape(quantiles))[()]

    def sample(
        self, n_samples: int = 1, max_duration: int | None = None, *, random_state: Seed = None
    ) -> Ints:
        """Draw independent durations.

        Parameters
        ----------
        n_samples : int, default=1
            At most 1e9.
        max_duration : int, optional
            Condition the law on lasting at most this many steps.
        random_state : int, RandomState or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray of int, of shape (n_samples,)
            In steps.
        """
        n_samples = check_integer(n_samples, "n_samples", 0, _MAX_SAMPLES)
        log_levels = -make_rng(random_state).standard_exponential(n_samples)
        return self._invert_survival(log_levels, max_duration)

    def log_likelihood(
        self,
        completed: ArrayLike,
        censored: ArrayLike | None = None,
        *,
        max_duration: int | None = None,
    ) -> float:
        """The weighted sum of log P(U = u) over complete and log P(U >= u) over censored stays.

        Parameters
        ----------
        completed : array-like of shape (n,)
            At index u - 1, the weight of the stays that lasted exactly u steps.
        censored : array-like of shape (m,), optional
            At index u - 1, the weight of the stays that lasted at least u steps.
        max_duration : int, optional
            Take the law as renormalised on 1..max_duration.

        Returns
        -------
        float
            Minus infinity if an impossible duration has weight.
        """
        counts = check_counts(completed, censored, max_duration)
        return counts.total * self._mean_log_likelihood(counts)

    def fit(
        self,
        completed: ArrayLike,
        censored: ArrayLike | None = None,
        *,
        max_duration: int | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
    ) -> Self:
        """Maximise :meth:`log_likelihood`, starting from this law.

        Parameters
        ----------
        completed : array-like of shape (n,)
            At index u - 1, the weight of the stays that lasted exactly u steps.
        censored : array-like of shape (m,), optional
            At index u - 1, the weight of the stays that lasted at least u steps.
        max_duration : int, optional
            Fit the law as renormalised on 1..max_duration.
        max_iter : int, default=100
            The most Newton steps in one ascent.

        Returns
        -------
        DurationLaw
            A new law of the same family, or this one if nothing raises the likelihood.
        """
        counts = check_counts(completed, censored, max_duration)
        max_iter = check_integer(max_iter, "max_iter", 1)
        return self._fit(counts, max_iter) if counts.total else self

    @classmethod
    def from_counts(
        cls,
        completed: ArrayLike,
        censored: ArrayLike | None = None,
        *,
        max_duration: int | None = None,
    ) -> Self:
        """Fit the family with no law to start from.

        Parameters
        ----------
        completed : array-like of shape (n,)
            At index u - 1, the weight of the stays that lasted exactly u steps.
        censored : array-like of shape (m,), optional
            At index u - 1, the weight of the stays that lasted at least u steps.
        max_duration : int, optional
            Take the law as renormalised on 1..max_duration.

        Returns
        -------
        DurationLaw
            The fit from a moment estimate. Counts without weight give a default law.
        """
        counts = check_counts(completed, censored, max_duration)
        start = cls._start(counts)
        return start._fit(counts, DEFAULT_MAX_ITER) if counts.total else start

    def _mean_log_likelihood(self, counts: Counts) -> float:
        if counts.max_duration is not None:
            return float(counts.mean_log_likelihood(*self.log_tables(counts.max_duration)))
        u = np.arange(1, counts.longest + 1)
        return float(counts.mean_log_likelihood(self.log_pmf(u), self.log_tail(u)))

    def _moments_within(self, max_duration: int | None) -> tuple[float, float]:
        if max_duration is None:
            return self._moments()
        pmf = np.exp(self.log_tables(max_duration)[0])
        u = np.arange(1, pmf.size + 1)
        mean = float(pmf @ u)
        return mean, float(pmf @ (u - mean) ** 2)

    def _invert_survival(self, log_levels: Floats, max_duration: int | None) -> Ints:
        """The smallest u with log P(U > u) <= each level."""
        if max_duration is not None:
            return np.searchsorted(-self.log_tables(max_duration)[1][1:], -log_levels) + 1
        powers: Floats = np.exp2(np.arange(_LARGEST_EXACT_INTEGER.bit_length()))
        exponents = np.searchsorted(-self._log_survival(powers), -log_levels)
        if (exponents == powers.size).any():
            raise ValueError(f"{self!r} reaches beyond 2**53 steps; give max_duration.")
        high = powers[exponents].astype(np.intp)
        low = high // 2
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            distinct, positions = np.unique(middle, return_inverse=True)
            reached = self._log_survival(distinct.astype(np.float64))[positions] <= log_levels
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def _no_mass_error(self, max_duration: int) -> ValueError:
        return ValueError(
            f"{self!r} has no mass on the durations 1..{max_duration}; raise max_duration."
        )

    def _key(self) -> Hashable:
        return tuple(self.params.values())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DurationLaw):
            return NotImplemented
        return type(self) is type(other) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((self.family, self._key()))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.params.items())
        return f"{type(self).__name__}({arguments})"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A duration law is immutable; build a new one to change {name}.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A duration law is immutable; {name} cannot be deleted.")


def look_up(log_table: Floats, durations: Floats) -> Floats:
    """The entries of durations from 1 on, and minus infinity past the end of the table."""
    positions = np.minimum(durations - 1, log_table.size).astype(np.intp)
    return np.append(log_table, -np.inf)[positions]


def _check_durations(durations: ArrayLike) -> Floats:
    u = check_floats(durations, "durations")
    is_time = np.asarray(durations).dtype.kind in "mM"
    if is_time or (u != np.floor(u)).any() or (u > _LARGEST_EXACT_INTEGER).any():
        raise ValueError("durations must be whole numbers of time steps, at most 2**53.")
    return u
