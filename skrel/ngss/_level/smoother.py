"""Smoothed levels, exact draws of them, and summaries of their powers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, poch

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel.ngss import _filter
from skrel.ngss._level.numerics import (
    LOG_RANGE,
    bounded_exp,
    gamma_log_quantile,
    log_gamma_draws,
    mix_moments,
    solve_rising,
)

#: At a missing row, the gamma law of matching moments serves if its shape is at least this.
MIN_SHAPE = 100


@saved_as("ngss.smoother")
@dataclass
class LevelSmoother:
    """Going backward, a level is ``carry`` times the next plus a Gamma(shapes, 1 / scales).

    Levels are in units of ``exp(log_unit)``, which keeps them within the range of floats.
    """

    carry: Floats
    shapes: Floats
    scales: Floats
    log_unit: float
    offsets: Ints

    @classmethod
    def of(cls, track: Floats, discount: float, gaps: Floats, offsets: Ints) -> "LevelSmoother":
        log_carry = np.roll(gaps, -1) * np.log(discount)
        log_carry[offsets[1:] - 1] = -np.inf
        log_unit = -float(np.median(track[3]))
        # Where both underflow in a long gap, shape and rate are lifted alike.
        lift = np.maximum(-LOG_RANGE / 2 - track[3] - log_unit, 0)
        shapes = -np.expm1(log_carry) * np.exp(track[2] + lift)
        return cls(
            np.exp(log_carry), shapes, np.exp(-track[3] - log_unit - lift), log_unit, offsets
        )

    def _backward(self, terms: Floats, factors: Floats) -> Floats:
        _filter.accumulate(terms.reshape(len(factors), -1), factors, self.offsets, True)
        return terms

    def matched_gamma(self) -> tuple[Floats, Floats]:
        """The log shape and log rate of the gamma law with the exact mean and variance."""
        mean = self._backward(self.shapes * self.scales, self.carry)
        variance = self._backward(self.shapes * self.scales**2, self.carry**2)
        log_mean, log_variance = np.log(mean.clip(1e-300)), np.log(variance.clip(1e-300))
        return 2 * log_mean - log_variance, log_mean - log_variance - self.log_unit

    def unlike_gamma(self, missing: Bools) -> Bools:
        """Vague rows before a later reading, which sets a floor that no gamma law has."""
        later = self._backward(np.where(missing, 0.0, 1.0), np.ones(len(missing))) > 0
        return missing & later & (self.matched_gamma()[0] < np.log(MIN_SHAPE))

    def log_draws_at(self, rows: Bools, n: int, rng: np.random.Generator) -> Floats:
        """Logs of n draws at these rows. Each stretch is drawn back from the row after it."""
        log_shape, log_rate = self.matched_gamma()
        wanted, logs = np.flatnonzero(rows), np.empty((rows.sum(), n))
        for place, row in reversed(list(enumerate(wanted))):
            with np.errstate(divide="ignore"):
                own = log_gamma_draws(max(self.shapes[row], 1e-300), n, rng)
                logs[place] = own + np.log(self.scales[row]) + self.log_unit
            if self.carry[row] == 0:
                continue
            if rows[row + 1]:
                later = logs[place + 1]
            else:
                later = log_gamma_draws(bounded_exp(log_shape[row + 1]), n, rng) - log_rate[row + 1]
            logs[place] = np.logaddexp(logs[place], np.log(self.carry[row]) + later)
        return logs.T

    def log_draws(self, n: int, rng: np.random.Generator) -> Floats:
        """The logs of n paths, of shape (n, n_rows)."""
        # A discount of 1 leaves shapes of -0.0, which NumPy refuses as negative.
        steps = rng.standard_gamma(np.abs(self.shapes)[:, None], (len(self.shapes), n))
        with np.errstate(divide="ignore"):
            paths = self._backward(steps * self.scales[:, None], self.carry)
            return np.log(paths.T) + self.log_unit


def assign_components(n_draws: int, n_components: int, rng: np.random.Generator) -> Ints:
    """A component for each draw, as evenly as can be and in random order."""
    return rng.permutation(rng.permutation(n_components)[np.arange(n_draws) % n_components])


def describe_power(
    log_shape: Floats, log_rate: Floats, log_factor: Any, power: Floats, levels: Floats | None
) -> dict[str, Floats]:
    """Moments and quantiles of factor * level^power, mixed over the first axis."""
    lift = np.maximum(-LOG_RANGE - log_shape, 0)
    shape, log_scale = np.exp(log_shape + lift), log_factor - power * (log_rate + lift)
    with np.errstate(all="ignore"):
        first, second = (
            np.where(shape + r > 0, np.log(poch(shape, r)), np.inf) for r in (power, 2 * power)
        )
        means = np.exp(log_scale + first)
        log_excess = np.log(-np.expm1(np.minimum(2 * first - second, 0)))
        variances = np.where(np.isinf(second), np.inf, np.exp(2 * log_scale + second + log_excess))
    mean, variance = mix_moments(means, variances)
    columns = {"estimate": mean, "std_error": np.sqrt(variance)}
    if levels is None:
        return columns
    rising = power[0, 0] > 0

    def quantile(level: float) -> Floats:
        def excess(x: Floats, i: Ints) -> Floats:
            below = gammainc(shape[:, i], bounded_exp((x - log_scale[:, i]) / power)).mean(axis=0)
            return (below if rising else 1 - below) - level

        each = log_scale + power * gamma_log_quantile(shape, level if rising else 1 - level)
        each = each.clip(-LOG_RANGE, LOG_RANGE)
        return np.exp(solve_rising(excess, each.min(axis=0), each.max(axis=0)))

    names = "median", "lower", "upper"
    return columns | {name: quantile(q) for name, q in zip(names, [0.5, *levels], strict=True)}
