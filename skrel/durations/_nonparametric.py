"""The law given by a free table of probabilities."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from skrel._core.checks import check_number, check_probabilities
from skrel._core.newton import is_gain
from skrel._core.typing import Floats
from skrel.durations._base import DurationLaw, look_up
from skrel.durations._counts import MAX_DURATION, Counts, check_limit, check_table, resized
from skrel.durations._logs import log_of

_UNIFORM_SHARE = 1e-3


class Nonparametric(DurationLaw):
    """Any law on finitely many durations.

    Parameters
    ----------
    pmf : array-like of shape (n,)
        P(U = u) at index u - 1. It must sum to 1 and may hold zeros. Read it back from
        ``params["pmf"]``: the attribute ``pmf`` is the method that every law has.
    """

    family = "nonparametric"
    _table: Floats

    def __init__(self, pmf: ArrayLike) -> None:
        table = check_table(pmf, "pmf") + 0.0  # -0.0 would hash apart from 0.0
        # Renormalising only when needed lets a law be rebuilt exactly from its params.
        if abs(table.sum() - 1) > 1e-14:
            table = check_probabilities(table, "pmf", table.shape)
        vars(self).update(_table=table)

    @property
    def params(self) -> dict[str, Any]:
        """A new dict with a copy of the table under ``"pmf"``."""
        return {"pmf": self._table.copy()}

    def n_parameters(self, max_duration: int | None = None) -> int:
        return (check_limit(max_duration) or self._table.size) - 1

    def smoothed(self, max_duration: int | None = None, *, bandwidth: float | None = None) -> Self:
        """Blur the table and remove its zeros, which EM could never revive.

        Applies a Gaussian kernel, reflected at both ends, and mixes in 0.1% of the uniform law.

        Parameters
        ----------
        max_duration : int, optional
            The length of the new table; by default that of this one.
        bandwidth : float, optional
            The kernel's standard deviation in steps; by default half the law's, and at least 1.

        Returns
        -------
        Nonparametric
            A new law.
        """
        length = check_limit(max_duration) or self._table.size
        if bandwidth is None:
            bandwidth = max(self.std(length) / 2, 1.0)
        bandwidth = check_number(bandwidth, "bandwidth", 0, MAX_DURATION)
        # In the cosine basis, a reflected convolution is a product. This is the transform of
        # the discrete Gaussian kernel, which stays positive at any bandwidth.
        damping = np.exp(bandwidth**2 * (np.cos(np.pi * np.arange(length) / length) - 1))
        blurred = fft.idct(fft.dct(np.exp(self.log_tables(length)[0])) * damping)
        return type(self)((1 - _UNIFORM_SHARE) * np.maximum(blurred, 0) + _UNIFORM_SHARE / length)

    def _log_mass(self, durations: Floats) -> Floats:
        return look_up(self.log_tables(self._table.size)[0], durations)

    def _log_survival(self, durations: Floats) -> Floats:
        return look_up(self.log_tables(self._table.size)[1], durations + 1)

    def _log_weights(self, max_duration: int) -> Floats:
        return log_of(resized(self._table, max_duration))

    def _moments(self) -> tuple[float, float]:
        return self._moments_within(self._table.size)

    @classmethod
    def _start(cls, counts: Counts) -> Self:
        length = counts.max_duration or max(counts.longest, 1)
        return cls(np.full(length, 1 / length))

    def _fit(self, counts: Counts, max_iter: int) -> Self:
        """The product-limit estimate."""
        length = counts.max_duration or max(counts.longest, self._table.size)
        ended = resized(counts.completed, length)
        seen = ended + resized(counts.censored, length)
        outlasting = np.append(seen[:0:-1].cumsum()[::-1], 0.0)
        at_risk = ended + outlasting
        known = np.count_nonzero(at_risk)
        reaching = np.append(1.0, (outlasting[:known] / at_risk[:known]).cumprod())
        table = np.zeros(length)
        table[:known] = reaching[:-1] * (ended[:known] / at_risk[:known])
        if known < length:
            # The counts say nothing of later hazards: keep the old ones, or end at once.
            old = resized(self._table, length)[known:]
            table[known:] = reaching[-1] * (old / old.sum() if old.any() else np.eye(1, old.size))
        # A duration with weight must stay possible, however small that weight.
        table[(ended > 0) & (table == 0)] = np.finfo(np.float64).smallest_subnormal
        fitted = type(self)(table)
        gained = is_gain(fitted._mean_log_likelihood(counts), self._mean_log_likelihood(counts))
        return fitted if gained else self

    def _key(self) -> Hashable:
        return self._table.tobytes()

    def __repr__(self) -> str:
        entries = self._table.tolist()
        if len(entries) <= 12:
            return f"{type(self).__name__}(pmf={entries})"
        first = ", ".join(f"{entry:.4g}" for entry in entries[:3])
        return f"{type(self).__name__}(pmf=[{first}, ... {len(entries)} entries])"
