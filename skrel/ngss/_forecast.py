"""Forecasts along paths: the rows in between will be observed, but have not been yet."""

import numpy as np
from scipy.special import poch

from skrel._core.typing import Floats, Ints
from skrel.ngss import _filter
from skrel.ngss._base import Fit
from skrel.ngss._history import Runs
from skrel.ngss._laws import MAX_COUNT, Law
from skrel.ngss._numerics import bounded_exp, log_gamma_draws, mix_moments

N_PATHS = 4096


def path_moments(fit: Fit, runs: Runs) -> tuple[Floats, Floats]:
    """Exact means and variances. ``runs`` has no y."""
    law, n = Law.ahead(fit, runs), len(runs.rows.y)

    def sum_before(terms: Floats) -> Floats:
        sums = np.ascontiguousarray(np.roll(terms.T, 1, axis=0))
        sums[runs.rows.offsets[:-1]] = 0.0
        _filter.accumulate(sums, np.ones(n), runs.rows.offsets, False)
        return sums.T

    with np.errstate(all="ignore"):
        if law.kind == "count":
            mean = law.component_moments()[0]
            etas = np.array([runs.rows.predictors(fit.layout, th)[0] for th in fit.components])
            tracks = [runs.advance(fit, i, np.zeros(n), eta)[[1, 3]] for i, eta in enumerate(etas)]
            log_q, log_b = np.swapaxes(tracks, 0, 1)
            own, shift = mean * (1 + bounded_exp(etas - log_q)), etas.mean(axis=1, keepdims=True)
            inherited = sum_before(own * bounded_exp(2 * (shift - log_b)))
            return mix_moments(mean, own + bounded_exp(2 * (etas - shift)) * inherited)

        # Each value divides the rate by an independent Beta(p, k), and the shapes are known.
        nothing = np.full(n, -np.inf)
        log_p = [runs.advance(fit, i, np.full(n, k), nothing)[0] for i, (k,) in enumerate(law.k)]
        law.p = p = bounded_exp(np.array(log_p))
        growth = []
        for power in (1 / law.nu, 2 / law.nu):
            ratio = poch(p + law.k - power, power) / poch(p - power, power)
            growth.append(sum_before(np.where(p > power, np.log(ratio), np.inf)))
        return mix_moments(*law.component_moments(growth))


def path_quantiles(fit: Fit, runs: Runs, levels: Floats) -> Floats:
    """Exact at the first row of a run; from simulated paths at the others."""
    offsets, law = runs.rows.offsets, Law.ahead(fit, runs)
    result = np.empty((offsets[-1], len(levels)))
    result[offsets[:-1]] = np.transpose([law.take(offsets[:-1]).quantile(q) for q in levels])
    which = np.arange(N_PATHS) % len(fit.components)
    ranks = np.ceil(levels * N_PATHS).astype(np.intp) - 1
    for run in np.flatnonzero(np.diff(offsets) > 1).tolist():
        # The same numbers for each unit, so that no forecast depends on the other units asked for.
        paths = Paths(fit, runs, run, which, np.random.default_rng(fit.seed))
        paths.draw(offsets[run])
        for row in range(offsets[run] + 1, offsets[run + 1]):
            result[row] = np.sort(paths.draw(row))[ranks]
    if law.kind == "symmetric" and (levels == 0.5).any():
        result[:, levels == 0.5] = law.quantile(0.5)[:, None]
    return result


class Paths:
    """Simulates one run, a row at a time. ``which`` gives each path's component."""

    def __init__(
        self, fit: Fit, runs: Runs, run: int, which: Ints, rng: np.random.Generator
    ) -> None:
        layout, theta = fit.layout, fit.components[which].T
        self.rows, self.rng, self.kind = runs.rows, rng, layout.family.kind
        self.nu, self.k, self.log_kappa = layout.family.constants(theta[layout.shapes])
        self.coef = layout.family.link(self.nu) * theta[layout.coef]
        self.location, self.log_w = theta[layout.location], np.log(theta[0])
        self.log_a, self.log_b = runs.starts[which, :, run].T

    def draw(self, row: int) -> Floats:
        rows, rng, n = self.rows, self.rng, len(self.log_w)
        log_p, log_q = (part + rows.gaps[row] * self.log_w for part in (self.log_a, self.log_b))
        eta, p = rows.X[row] @ self.coef + rows.log_exposure[row], bounded_exp(log_p)
        log_level = log_gamma_draws(p, n, rng) - log_q
        if self.kind == "count":
            y = rng.poisson(np.exp(np.minimum(log_level + eta, np.log(MAX_COUNT)))).astype(float)
            self.log_a = np.where(y > 0, np.log(p + y), log_p)
            self.log_b = np.logaddexp(log_q, eta)
            return y
        log_c = log_gamma_draws(self.k, n, rng) - log_level
        self.log_a, self.log_b = np.log(p + self.k), np.logaddexp(log_q, log_c)
        size = bounded_exp((log_c - eta - self.log_kappa) / self.nu)
        if self.kind == "positive":
            return size
        return rows.centre + rows.Z[row] @ self.location + np.copysign(size, rng.random(n) - 0.5)
