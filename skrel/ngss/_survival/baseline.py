"""Survival and hazard from the smoothed levels of the intervals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, roots_legendre

from skrel._core.checks import check_result_size
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.ngss import _filter
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._level.numerics import LOG_RANGE, bounded_exp, mix_moments, solve_rising
from skrel.ngss._level.smoother import LevelSmoother, assign_components
from skrel.ngss._survival.likelihood import HazardLikelihood

#: Kernel calls take about this many steps each, so that Ctrl-C is heard between them.
STEPS_PER_CALL = 10_000_000
#: Mean life is integrated between at most this many breaks and these multiples of the median,
#: with this many Gauss nodes a piece. The tests find it within 0.1% of adaptive quadrature.
MEAN_BREAKS, MEAN_MULTIPLES, MEAN_NODES = 64, 2.0 ** np.arange(-2, 9), 3


@saved_as("ngss.baseline")
@dataclass
class StepBaseline:
    """The hazard of each interval at x = 0, level times trend, under each component of a fit."""

    starts: Floats
    #: These three have an entry for each component.
    coefs: Floats
    smoothers: list[LevelSmoother]
    log_trends: Floats

    @classmethod
    def of(cls, fit: ParameterEstimate, likelihood: HazardLikelihood) -> "StepBaseline":
        smoothers, rows, grid = [], (likelihood.gaps, likelihood.offsets), likelihood.grid
        for theta, prior in zip(fit.components, fit.priors, strict=True):
            _, k, log_c = likelihood.terms_at(theta)
            track = _filter.run_filter(k, log_c, *rows, np.log(theta[0]), prior[:1], prior[1:])
            smoothers.append(LevelSmoother.of(track, theta[0], *rows))
        log_trends = grid.log_trend(fit.components[:, fit.layout.shapes])[0]
        return cls(grid.starts, fit.components[:, fit.layout.coef].copy(), smoothers, log_trends)

    def interval_of(self, times: Floats) -> Ints:
        return np.searchsorted(self.starts[1:], times)

    def _component(self, i: int, X: Floats, times: Floats) -> Floats:
        """The log survival and the hazard at each row's own time, under one component."""
        level, size = self.smoothers[i], max(1, STEPS_PER_CALL // len(self.starts))
        risks, result = bounded_exp(X @ self.coefs[i] + level.log_unit), np.empty((2, len(times)))
        steps = self.starts, bounded_exp(self.log_trends[i]), np.roll(level.carry, 1)
        for first in range(0, len(times), size):
            part = slice(first, first + size)
            rows = times[part], risks[part]
            result[:, part] = _filter.survival(*rows, *steps, level.shapes, level.scales)
        return result

    def log_survival(self, X: Floats, times: Floats, *, density: bool = False) -> Floats:
        """The log of the survival, or of the density, at each row's own time."""
        if not (density or times.any()):
            return np.zeros(len(times))
        total = np.full(len(times), -np.inf)
        for i in range(len(self.coefs)):
            logs, hazard = self._component(i, X, times)
            logs += np.log(np.fmax(hazard, 1e-300)) if density else 0.0
            total = np.logaddexp(total, logs)
        return np.minimum(total - np.log(len(self.coefs)), np.inf if density else 0.0)

    def survival(self, X: Floats, ages: Floats, times: Floats) -> Floats:
        """The chance that each row, alive at its age, lasts each time more."""
        X, ages, copies = _distinct_rows(X, ages)
        alive, result = self.log_survival(X, ages), np.empty((len(copies), len(times)))
        for column, time in enumerate(times):
            result[:, column] = (self.log_survival(X, ages + time) - alive)[copies]
        return np.exp(np.minimum(result, 0.0))

    def quantile(self, X: Floats, ages: Floats, level: float) -> Floats:
        """A quantile of the life that remains."""
        X, ages, copies = _distinct_rows(X, ages)
        alive = self.log_survival(X, ages)

        def excess(log_time: Floats, rows: Ints) -> Floats:
            # The log cumulative hazard is nearly straight in log time.
            cumulative = alive[rows] - self.log_survival(X[rows], ages[rows] + np.exp(log_time))
            return np.log(cumulative.clip(1e-300, 1e300) / -np.log1p(-level))

        log_means = np.subtract(*self._matched_gammas())
        typical = logsumexp(log_means) - np.log(log_means.size)
        guess = np.log(-np.log1p(-level)) - typical - X @ self.coefs.mean(axis=0)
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

    def mean(self, X: Floats, ages: Floats) -> Floats:
        """The mean life that remains."""
        X, ages, copies = _distinct_rows(X, ages)
        size = STEPS_PER_CALL // (10 * MEAN_BREAKS * MEAN_NODES)
        parts = [self._mean(X[i : i + size], ages[i : i + size]) for i in range(0, len(X), size)]
        return np.concatenate(parts)[copies]

    def _mean(self, X: Floats, ages: Floats) -> Floats:
        alive, ends = self.log_survival(X, ages), np.maximum(ages, self.starts[-1])
        breaks = self.starts[:: -len(self.starts) // MEAN_BREAKS]
        own = ages[:, None] + np.outer(self.quantile(X, ages, 0.5), np.r_[0, MEAN_MULTIPLES])
        edges = np.sort(np.c_[own, np.tile(breaks, (len(X), 1))].clip(ages[:, None], ends[:, None]))
        rows, pieces = np.nonzero(np.diff(edges))
        low, width, total = edges[rows, pieces], np.diff(edges)[rows, pieces], np.zeros(len(X))
        for node, weight in zip(*roots_legendre(MEAN_NODES), strict=True):
            logs = self.log_survival(X[rows], low + width * (node + 1) / 2) - alive[rows]
            total += np.bincount(rows, np.exp(logs) * width * weight / 2, len(X))

        # In the last interval survival falls as a power, -shape, of time. Its integral has no
        # bound as the shape falls to 1, so it is held to twice that of an exponential tail.
        for i, level in enumerate(self.smoothers):
            logs, hazard = self._component(i, X, np.nextafter(ends, np.inf))
            stretch = 1 / (1 - 1 / max(level.shapes[-1], 2.0))
            total += np.exp(logs - alive) / np.fmax(hazard, 1e-300) * stretch / len(self.coefs)
        return total

    def _matched_gammas(self) -> tuple[Floats, Floats]:
        """Log shapes and log rates of the hazards, with a row for each component."""
        log_shape, log_rate = np.swapaxes([s.matched_gamma() for s in self.smoothers], 0, 1)
        return log_shape, log_rate - self.log_trends

    def hazard_moments(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of one subject's hazard in each interval."""
        log_shape, log_rate = self._matched_gammas()
        log_mean = (self.coefs @ x)[:, None] + log_shape - log_rate
        return mix_moments(bounded_exp(log_mean), bounded_exp(2 * log_mean - log_shape))

    def draw_log_hazards(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Exact draws of the log hazards at x = 0, and the coefficients that go with them."""
        check_result_size(len(self.starts), n, "Drawing the hazard of every interval")
        which, logs = assign_components(n, len(self.coefs), rng), np.empty((n, len(self.starts)))
        for i, count in zip(*np.unique(which, return_counts=True), strict=True):
            logs[which == i] = self.smoothers[i].log_draws(count, rng) + self.log_trends[i]
        return logs, self.coefs[which]

    def cumulate(self, hazards: Floats, times: Floats, at: Ints | None = None) -> Floats:
        """Integrates step hazards, along the last axis, up to times in the intervals ``at``."""
        passed = np.zeros_like(hazards)
        passed[..., 1:] = np.cumsum(hazards[..., :-1] * np.diff(self.starts), axis=-1)
        at = self.interval_of(times) if at is None else at
        return passed[..., at] + hazards[..., at] * (times - self.starts[at])

    def draw_lives(self, X: Floats, ages: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Remaining lives of shape (n, n_rows), under one drawn baseline for each of the n."""
        lives = rng.standard_exponential((n, len(X)))
        for life, logs, coef in zip(lives, *self.draw_log_hazards(n, rng), strict=True):
            hazards = bounded_exp(logs - logs.max())
            due = life * bounded_exp(-X @ coef - logs.max()) + self.cumulate(hazards, ages)
            passed = self.cumulate(hazards, self.starts)
            at = np.searchsorted(passed[1:], due)
            with np.errstate(over="ignore"):
                life[:] = self.starts[at] + (due - passed[at]) / hazards[at] - ages
        return lives.clip(0, np.exp(LOG_RANGE))

    def survival_under(
        self, draws: tuple[Floats, Floats], X: Floats, ages: Floats, times: Floats
    ) -> Iterator[Floats]:
        """``survival`` under each of the given log hazards and coefficients, in turn."""
        distinct, copies = np.unique(ages, return_inverse=True)
        reached = distinct[:, None] + np.r_[0.0, times]
        at = self.interval_of(reached)
        for logs, coef in zip(*draws, strict=True):
            top = max(logs.max(), -1e300)
            passed = self.cumulate(np.exp(logs - top), reached, at)
            added = np.maximum(passed[:, 1:] - passed[:, :1], 0.0)[copies]
            with np.errstate(over="ignore"):
                survival = np.exp(added * -bounded_exp(X @ coef + top)[:, None])
            yield survival


def _distinct_rows(X: Floats, ages: Floats) -> tuple[Floats, Floats, Ints]:
    if X.shape[1] == 0:
        distinct, copies = np.unique(ages, return_inverse=True)
        return X[: len(distinct)], distinct, copies
    rows, copies = np.unique(np.c_[X, ages], axis=0, return_inverse=True)
    return np.ascontiguousarray(rows[:, :-1]), rows[:, -1].copy(), copies.ravel()
