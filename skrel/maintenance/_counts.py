"""The law of a fleet's count of failures, mixed over plausible models.

Under one model the count is a sum of independent counts, one for each unit. The few most
uncertain units enter it exactly. The rest enter by their first three cumulants, which add up over
partitions and cost one pass, however large the fleet.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len

from skrel._core.typing import Floats, Ints

#: With this many exact units, the distribution function is right to about 0.001.
EXACT_UNITS = 32
#: Above this variance, the cumulants alone are as good.
EXACT_BELOW_VARIANCE = 100
#: The law is computed this many standard deviations, and counts, to either side of its mean.
REACH = 8


@dataclass
class FailureCounts:
    """Built from tails: P(a unit fails at least k times), of shape (n_units, n_times, n_k)."""

    #: By time, under the fitted model.
    expected: Floats
    #: Of the whole count, of shape (n_draws, n_times, 3).
    cumulants: Floats
    #: For the exact units: variance under the fitted model, and tails under each draw.
    variances: Floats
    tails: Floats

    @classmethod
    def of(cls, fitted: Floats, draws: Iterable[Floats]) -> "FailureCounts":
        mean, square, _ = _moments(fitted)
        variances = square - mean**2
        exact = _most_uncertain(variances)
        cumulants, tails = zip(*((_cumulants(draw), draw[exact]) for draw in draws), strict=True)
        return cls(mean.sum(axis=0), np.array(cumulants), variances[exact], np.stack(tails, -1))

    def __add__(self, other: "FailureCounts") -> "FailureCounts":
        variances = np.concatenate([self.variances, other.variances])
        exact = _most_uncertain(variances)
        return FailureCounts(
            self.expected + other.expected,
            self.cumulants + other.cumulants,
            variances[exact],
            np.concatenate([self.tails, other.tails])[exact],
        )

    def quantiles(self, levels: Floats) -> Ints:
        """The least count that is not exceeded with each chance, of shape (n_times, n_levels)."""
        curves = map(self.distribution, range(len(self.expected)))
        return np.array([np.searchsorted(curve, levels - 1e-9) for curve in curves])

    def distribution(self, time: int) -> Floats:
        """P(count <= 0), P(count <= 1) and so on, by inverting the characteristic function."""
        total, tails = self.cumulants[:, time], self.tails[:, time].transpose(0, 2, 1)
        half = int(REACH * (np.sqrt(total[:, 1].clip(0).max()) + 1)) + tails.shape[2]
        size = next_fast_len(2 * half, real=True)
        angle = -2 * np.pi * np.arange(size // 2 + 1) / size
        lowest = np.round(total[:, :1]) - half
        transform = np.exp(-1j * angle * lowest)
        if total[:, 1].min() < EXACT_BELOW_VARIANCE:
            steps = np.diff(np.exp(1j * np.arange(tails.shape[2] + 1)[:, None] * angle), axis=0)
            for unit in tails:
                transform *= 1 + unit @ steps
            total = total - _cumulants(tails)
        # The rest: a whole shift plus a difference of two Poisson counts. That keeps the mean and
        # the variance, and the shift is chosen for the skew.
        mean, variance, third = np.hsplit(total, 3)
        shift = np.round(mean - third)
        phase = shift * angle + (mean - shift) * np.sin(angle)
        transform *= np.exp(variance * (np.cos(angle) - 1) + 1j * phase)
        counts = (lowest.astype(np.intp) + np.arange(size)).clip(0)
        chances = np.bincount(counts.ravel(), irfft(transform, size).ravel()) / len(total)
        return np.maximum.accumulate(np.cumsum(chances))


def _moments(tails: Floats) -> tuple[Floats, ...]:
    """The mean of each unit's count, of its square and of its cube."""
    if tails.shape[2] == 1:
        return (tails[..., 0],) * 3
    k = np.arange(1.0, tails.shape[2] + 1)
    return tuple(tails @ (k**power - (k - 1) ** power) for power in (1, 2, 3))


def _cumulants(tails: Floats) -> Floats:
    """The first three of the sum over the first axis."""
    mean, square, cube = (np.ascontiguousarray(moment.T) for moment in _moments(tails))
    mean_squared = mean * mean
    third = cube.sum(axis=1) - 3 * np.vecdot(mean, square) + 2 * np.vecdot(mean, mean_squared)
    variance = square.sum(axis=1) - mean_squared.sum(axis=1)
    return np.column_stack([mean.sum(axis=1), variance, third])


def _most_uncertain(variances: Floats) -> tuple[Ints, Ints]:
    """An index of the exact units at each time."""
    n_exact = min(EXACT_UNITS, len(variances))
    return np.argpartition(-variances, n_exact - 1, axis=0)[:n_exact], np.arange(variances.shape[1])
