"""Weighted counts of complete and censored durations, and the limit on their length."""

from dataclasses import dataclass
from operator import length_hint

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_floats, check_integer
from skrel._core.typing import Floats

#: The longest table of durations that is ever built.
MAX_DURATION = 1_000_000


def check_max_duration(max_duration: int) -> int:
    return check_integer(max_duration, "max_duration", 1, MAX_DURATION)


def check_limit(max_duration: int | None) -> int | None:
    return None if max_duration is None else check_max_duration(max_duration)


def check_table(values: ArrayLike, name: str) -> Floats:
    """Non-negative numbers, one for each duration from 1."""
    if length_hint(values) > MAX_DURATION:
        raise ValueError(
            f"{name} may have at most {MAX_DURATION:,} entries; use a longer time step."
        )
    table = check_floats(values, name)
    if table.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, with entry u - 1 for duration u; "
            f"got shape {table.shape}."
        )
    if (table < 0).any():
        raise ValueError(f"{name} must not hold negative numbers.")
    return table


def resized(table: Floats, length: int) -> Floats:
    """A copy that is cut, or padded with zeros."""
    result = np.zeros(length)
    result[: table.size] = table[:length]
    return result


@dataclass(frozen=True)
class Counts:
    """Shares of the total weight by duration, up to the longest that has any.

    Working with shares makes every fit blind to the scale of the weights.
    """

    completed: Floats
    censored: Floats
    total: float
    max_duration: int | None

    @property
    def longest(self) -> int:
        return self.completed.size

    def mean_log_likelihood(self, log_pmf: Floats, log_tail: Floats) -> Floats:
        """Per unit of weight, for tables along the last axis."""
        return _weighted_sum(log_pmf, self.completed) + _weighted_sum(log_tail, self.censored)

    def moments(self, *, of_log: bool = False) -> tuple[float, float]:
        """Rough mean and variance of a time that was rounded up to these durations."""
        weights = self.completed + self.censored if self.longest else np.ones(1)
        middles = np.arange(weights.size) + 0.5
        values, widths = (np.log(middles), 1 / middles) if of_log else (middles, 1.0)
        mean = weights @ values
        return float(mean), float(weights @ ((values - mean) ** 2 + widths**2 / 12))


def _weighted_sum(logs: Floats, weights: Floats) -> Floats:
    # An impossible duration costs nothing as long as it has no weight.
    return np.where(weights > 0, logs[..., : weights.size], 0.0) @ weights


def check_counts(
    completed: ArrayLike, censored: ArrayLike | None, max_duration: int | None
) -> Counts:
    limit = check_limit(max_duration)
    ended = check_table(completed, "completed")
    running = np.zeros(0) if censored is None else check_table(censored, "censored")
    longest = max(_last_weighted(ended), _last_weighted(running))
    if limit is not None and longest > limit:
        raise ValueError(
            f"The counts hold a duration of {longest}, above max_duration={limit}; "
            "raise max_duration."
        )
    with np.errstate(over="ignore"):
        total = float(ended.sum() + running.sum())
    if total == np.inf:
        raise ValueError("The sum of completed and censored overflows; scale the weights down.")
    return Counts(resized(ended, longest) / total, resized(running, longest) / total, total, limit)


def _last_weighted(weights: Floats) -> int:
    positions = weights.nonzero()[0]
    return int(positions[-1]) + 1 if positions.size else 0
