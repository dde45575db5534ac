"""Forecasts along paths: the rows in between will be observed, but have not been yet."""

import numpy as np
from scipy.special import poch

from skrel._core.typing import Floats, Ints
from skrel._core.warning import warn
from skrel._panel import Panel
from skrel.ngss import _filter
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._level.numerics import bounded_exp, log_gamma_draws, mix_moments
from skrel.ngss._level.smoother import assign_components
from skrel.ngss._series import negative_binomial
from skrel.ngss._series.history import LevelRuns, levels_of
from skrel.ngss._series.laws import MAX_COUNT, PredictiveLaw

#: Paths behind a forecast's quantiles, which place a 5% one to within 0.7 percentage points.
N_PATHS = 4096
#: A level whose gamma shape is below this says next to nothing.
VAGUE_SHAPE = 0.5


def path_moments(fit: ParameterEstimate, runs: LevelRuns) -> tuple[Floats, Floats]:
    """Exact means and variances. ``runs`` has no y."""
    law, n = PredictiveLaw.ahead(fit, runs), len(runs.rows.y)

    with np.errstate(all="ignore"):
        if law.kind == "count":
            means = law.component_moments()[0]
            variances = [_count_variance(fit, runs, i, mean) for i, mean in enumerate(means)]
            return mix_moments(means, np.array(variances))

        # Each value divides the rate by an independent Beta(p, k), and the shapes are known.
        nothing = np.full(n, -np.inf)
        log_p = [runs.advance(fit, i, np.full(n, k), nothing)[0] for i, (k,) in enumerate(law.k)]
        law.p = p = bounded_exp(np.array(log_p))
        growth = []
        for power in (1 / law.nu, 2 / law.nu):
            ratio = poch(p + law.k - power, power) / poch(p - power, power)
            logs = np.where(p > power, np.log(ratio), np.inf)
            growth.append(_sum_before(logs.T, np.ones(n), runs.rows.offsets).T)
        return mix_moments(*law.component_moments(growth))


def _count_variance(fit: ParameterEstimate, runs: LevelRuns, i: int, mean: Floats) -> Floats:
    """A count's own variance, and that which the counts before it pass on through the level."""
    theta, zeros = fit.components[i], np.zeros(len(mean))
    eta, noise = runs.rows.predictors(fit.layout, theta)[0], zeros
    if fit.layout.family.overdispersed:
        (_, log_q, log_d), (_, log_b, _) = runs.sums(fit, i, zeros, eta)
        noise = (1 + bounded_exp(log_d - 2 * log_q)) / theta[1]
    else:
        log_q, log_b = runs.advance(fit, i, zeros, eta)[[1, 3]]
    own, shift = mean * (1 + bounded_exp(eta - log_q) + mean * noise), eta.mean()
    passed, growth = own * bounded_exp(2 * (shift - log_b)), 1 + noise * np.exp(2 * (eta - log_b))
    inherited = _sum_before(passed[:, None], growth, runs.rows.offsets)[:, 0]
    return own + bounded_exp(2 * (eta - shift)) * (1 + noise) * inherited


def _sum_before(terms: Floats, growth: Floats, offsets: Ints) -> Floats:
    """Within each run, the sum of the rows before, which each row multiplies by its growth."""
    sums = np.ascontiguousarray(np.roll(terms, 1, axis=0))
    sums[offsets[:-1]] = 0.0
    _filter.accumulate(sums, np.roll(growth, 1), offsets, False)
    return sums


def path_quantiles(fit: ParameterEstimate, runs: LevelRuns, levels: Floats) -> Floats:
    """Exact at the first row of a run; from simulated paths at the others."""
    offsets, law = runs.rows.offsets, PredictiveLaw.ahead(fit, runs)
    result = np.empty((offsets[-1], len(levels)))
    result[offsets[:-1]] = np.transpose([law.take(offsets[:-1]).quantile(q) for q in levels])
    which = np.arange(N_PATHS) % len(fit.components)
    ranks = np.ceil(levels * N_PATHS).astype(np.intp) - 1
    for run in np.flatnonzero(np.diff(offsets) > 1).tolist():
        # The same numbers for each unit, so that no forecast depends on the other units asked for.
        paths = PathSimulator(fit, runs, run, which, np.random.default_rng(fit.seed))
        paths.draw(offsets[run])
        for row in range(offsets[run] + 1, offsets[run + 1]):
            result[row] = np.sort(paths.draw(row))[ranks]
    if law.kind == "symmetric" and (levels == 0.5).any():
        result[:, levels == 0.5] = law.quantile(0.5)[:, None]
    return result


class PathSimulator:
    """Simulates one run, a row at a time. ``which`` gives each path's component."""

    def __init__(
        self,
        fit: ParameterEstimate,
        runs: LevelRuns,
        run: int,
        which: Ints,
        rng: np.random.Generator,
    ) -> None:
        layout, theta = fit.layout, fit.components[which].T
        self.rows, self.rng, self.kind = runs.rows, rng, layout.family.kind
        self.nu, self.k, self.log_kappa = layout.family.constants(theta[layout.shapes])
        self.coef = layout.family.link(self.nu) * theta[layout.coef]
        self.location, self.log_w = theta[layout.location], np.log(theta[0])
        self.overdispersed, self.state = layout.family.overdispersed, runs.starts[which, :, run].T

    def draw(self, row: int) -> Floats:
        rows, rng, n = self.rows, self.rng, len(self.log_w)
        before = self.state + rows.gaps[row] * self.log_w
        eta = rows.X[row] @ self.coef + rows.log_exposure[row]
        if self.kind == "count":
            return self._draw_count(before, eta)
        p, log_q = bounded_exp(before[0]), before[1]
        log_level = log_gamma_draws(p, n, rng) - log_q
        log_c = log_gamma_draws(self.k, n, rng) - log_level
        self.state = np.array([np.log(p + self.k), np.logaddexp(log_q, log_c)])
        size = bounded_exp((log_c - eta - self.log_kappa) / self.nu)
        if self.kind == "positive":
            return size
        return rows.centre + rows.Z[row] @ self.location + np.copysign(size, rng.random(n) - 0.5)

    def _draw_count(self, before: Floats, eta: Floats) -> Floats:
        log_size, log_rate = before[:2]
        after = [np.logaddexp(before[1], eta)]
        if self.overdispersed:
            log_shape = negative_binomial.matched_level(before, self.k)[0]
            log_size = negative_binomial.log_size(log_shape, self.k)
            log_rate = log_rate + (log_size - before[0])
            after.append(np.logaddexp(before[2], 2 * eta))
        log_mean = log_gamma_draws(bounded_exp(log_size), len(eta), self.rng) - log_rate + eta
        y = self.rng.poisson(np.exp(np.minimum(log_mean, np.log(MAX_COUNT)))).astype(float)
        self.state = np.array(
            [np.where(y > 0, np.log(bounded_exp(before[0]) + y), before[0]), *after]
        )
        return y


def draw_paths(fit: ParameterEstimate, runs: LevelRuns, n: int, rng: np.random.Generator) -> Floats:
    """n values of y for each sorted row, of shape (n_rows, n)."""
    which, offsets = assign_components(n, len(fit.components), rng), runs.rows.offsets
    draws = np.empty((offsets[-1], n))
    for run in range(len(offsets) - 1):
        paths = PathSimulator(fit, runs, run, which, rng)
        for row in range(offsets[run], offsets[run + 1]):
            draws[row] = paths.draw(row)
    return draws


def warn_of_skipped_steps(fit: ParameterEstimate, runs: LevelRuns, panel: Panel) -> None:
    log_w, gaps = np.log(fit.components[:, 0]).mean(), runs.rows.gaps
    log_shape = levels_of(fit, runs.starts)[:, 0].mean(axis=0).repeat(np.diff(runs.rows.offsets))
    lost = np.maximum(log_shape + gaps * log_w, (gaps - 1) * log_w) < np.log(VAGUE_SHAPE)
    if lost.any():
        row = int(lost.argmax())
        warn(
            f"The row of {panel.describe(row)} follows {gaps[row] - 1:g} skipped steps. They "
            "count as missing, which leaves almost nothing known of the level, so medians and "
            "intervals there are extreme. Pass a row for every step up to it."
        )
