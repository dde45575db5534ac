"""Survival and hazard from the smoothed levels of the intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from skrel._core.checks import check_result_size
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.ngss import _filter
from skrel.ngss._base import Fit
from skrel.ngss._intervals import HazardLikelihood
from skrel.ngss._levels import Smoother, share_out
from skrel.ngss._numerics import LOG_RANGE, bounded_exp, mix_moments, solve_rising

#: Kernel calls take about this many steps each, so that Ctrl-C is heard between them.
STEPS_PER_CALL = 10_000_000


@saved_as("ngss.baseline")
@dataclass
class Baseline:
    """The levels of the intervals under each component of a fit."""

    starts: Floats
    #: A row per component.
    coefs: Floats
    smoothers: list[Smoother]

    @classmethod
    def of(cls, fit: Fit, likelihood: HazardLikelihood, breaks: Floats) -> "Baseline":
        smoothers, rows = [], (likelihood.gaps, likelihood.offsets)
        for theta, prior in zip(fit.components, fit.priors, strict=True):
            _, k, log_c = likelihood.terms_at(theta)
            track = _filter.run_filter(k, log_c, *rows, np.log(theta[0]), prior[:1], prior[1:])
            smoothers.append(Smoother.of(track, theta[0], *rows))
        return cls(np.r_[0.0, breaks], fit.components[:, 1:].copy(), smoothers)

    def interval_of(self, times: Floats) -> Ints:
        return np.searchsorted(self.starts[1:], times)

    def log_survival(self, X: Floats, times: Floats, *, density: bool = False) -> Floats:
        """The log of the survival, or of the density, at each row's own time."""
        total, size = np.full(len(times), -np.inf), max(1, STEPS_PER_CALL // len(self.starts))
        for coef, level in zip(self.coefs, self.smoothers, strict=True):
            risks = bounded_exp(X @ coef + level.log_unit)
            model = self.starts, np.roll(level.carry, 1), level.shapes, level.scales
            for first in range(0, len(times), size):
                part = slice(first, first + size)
                logs, hazard = _filter.survival(times[part], risks[part], *model)
                logs += np.log(np.fmax(hazard, 1e-300)) if density else 0.0
                total[part] = np.logaddexp(total[part], logs)
        return np.minimum(total - np.log(len(self.coefs)), np.inf if density else 0.0)

    def survival(self, X: Floats, times: Floats) -> Floats:
        result = np.empty((len(X), len(times)))
        distinct, copies = _distinct_rows(X)
        for column, time in enumerate(times):
            result[:, column] = self.log_survival(distinct, np.full(len(distinct), time))[copies]
        return np.exp(result)

    def quantile(self, X: Floats, level: float) -> Floats:
        distinct, copies = _distinct_rows(X)

        def excess(log_time: Floats, rows: Ints) -> Floats:
            # The log cumulative hazard is nearly straight in log time.
            cumulative = -self.log_survival(distinct[rows], np.exp(log_time))
            return np.log(cumulative.clip(1e-300, 1e300) / -np.log1p(-level))

        log_means = [np.subtract(*smoother.matched_gamma()) for smoother in self.smoothers]
        typical = logsumexp(log_means) - np.log(np.size(log_means))
        guess = np.log(-np.log1p(-level)) - typical - distinct @ self.coefs.mean(axis=0)
        ends = []
        for side in (-1, 1):
            end, rows = guess.clip(-LOG_RANGE, LOG_RANGE), np.arange(len(guess))
            for stride in 2.0 ** np.arange(11):
                end[rows] = (end[rows] + side * stride).clip(-LOG_RANGE, LOG_RANGE)
                rows = rows[side * excess(end[rows], rows) < 0]
                if not rows.size:
                    break
            ends.append(end)
        return np.exp(solve_rising(excess, *ends))[copies]

    def hazard_moments(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of one subject's hazard in each interval."""
        log_shape, log_rate = np.swapaxes([s.matched_gamma() for s in self.smoothers], 0, 1)
        log_mean = (self.coefs @ x)[:, None] + log_shape - log_rate
        return mix_moments(bounded_exp(log_mean), bounded_exp(2 * log_mean - log_shape))

    def draw_log_levels(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Exact draws of the log levels, and the coefficients that go with them."""
        check_result_size(len(self.starts), n, "Drawing the hazard of every interval")
        which, logs = share_out(n, len(self.coefs), rng), np.empty((n, len(self.starts)))
        for i, count in zip(*np.unique(which, return_counts=True), strict=True):
            logs[which == i] = self.smoothers[i].log_draws(count, rng)
        return logs, self.coefs[which]

    def cumulate(self, hazards: Floats, times: Floats) -> Floats:
        """Integrates step hazards, which lie along the last axis, up to each time."""
        passed = np.zeros_like(hazards)
        passed[..., 1:] = np.cumsum(hazards[..., :-1] * np.diff(self.starts), axis=-1)
        at = self.interval_of(times)
        return passed[..., at] + hazards[..., at] * (times - self.starts[at])


def _distinct_rows(X: Floats) -> tuple[Floats, Ints]:
    if X.shape[1] == 0:
        return X[:1], np.zeros(len(X), dtype=np.intp)
    distinct, copies = np.unique(X, axis=0, return_inverse=True)
    return distinct, copies.ravel()
