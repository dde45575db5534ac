"""The predictive law of y, given a gamma level, mixed over parameter vectors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri, poch, xlogy

from skrel._core.checks import check_result_size
from skrel._core.typing import Floats, Ints
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._level.numerics import (
    LOG_RANGE,
    beta_logit_quantile,
    beta_tail,
    bounded_exp,
    mix_moments,
    solve_rising,
)
from skrel.ngss._series import negative_binomial
from skrel.ngss._series.history import LevelRuns

#: Counts are capped where floats stop holding every integer.
MAX_COUNT = 2.0**52


@dataclass
class PredictiveLaw:
    """The state is Gamma(p, s). Arrays have a row per component and a column per data row.

    With ``overdispersed`` counts that law takes in their noise too, whose shape is k.
    """

    kind: str
    overdispersed: bool
    p: Floats
    log_s: Floats
    location: Floats
    nu: Floats
    k: Floats
    log_kappa: Floats

    @classmethod
    def ahead(cls, fit: ParameterEstimate, runs: LevelRuns) -> "PredictiveLaw":
        """Each row given the rows before it, so only discounted where their y is missing."""
        layout, shape = fit.layout, (len(fit.components), len(runs.rows.y))
        check_result_size(shape[1], 3 * shape[0], "The posterior")
        p, log_s, location = np.empty((3, *shape))
        for i, theta in enumerate(fit.components):
            log_p, log_q = runs.filter(fit, i)[:2]
            if layout.family.overdispersed:
                log_size = negative_binomial.log_size(log_p, theta[1])
                log_p, log_q = log_size, log_q + (log_size - log_p)
            eta, location[i] = runs.rows.predictors(layout, theta)
            # The shape is kept from underflow without moving the mean, p / s.
            lift = np.maximum(-LOG_RANGE - log_p, 0)
            p[i], log_s[i] = np.exp(log_p + lift), log_q - eta + lift
        constants = [layout.family.constants(theta[layout.shapes]) for theta in fit.components]
        kind = layout.family.kind, layout.family.overdispersed
        return cls(*kind, p, log_s, location, *np.transpose(constants)[..., None])

    def take(self, rows: Ints) -> "PredictiveLaw":
        p, log_s, location = self.p[:, rows], self.log_s[:, rows], self.location[:, rows]
        return replace(self, p=p, log_s=log_s, location=location)

    def component_moments(self, log_growth: Any = (0.0, 0.0)) -> tuple[Floats, Floats]:
        """Means and variances, infinite where they do not exist.

        ``log_growth`` raises the first and second moments of s^(1 / nu), where s is random.
        """
        with np.errstate(all="ignore"):
            if self.kind == "count":
                mean = np.exp(np.log(self.p) - self.log_s)
                return mean, mean + np.exp(np.log(self.p) - 2 * self.log_s)
            first, second = (self._moment(r / self.nu, log_growth[r - 1]) for r in (1, 2))
            if self.kind == "symmetric":
                return self.location, second
            return first, np.where(np.isfinite(second), second - first**2, np.inf)

    def _moment(self, power: Floats, log_growth: Any) -> Floats:
        ratio = poch(self.k, power) / poch(self.p - power, power)
        value = ratio * np.exp(power * (self.log_s - self.log_kappa) + log_growth)
        return np.where(self.p > power, value, np.inf)

    def moments(self) -> tuple[Floats, Floats]:
        return mix_moments(*self.component_moments())

    def tail(self, y: Floats, upper: bool = False) -> Floats:
        """P(Y <= y), or with ``upper`` P(Y > y)."""
        if self.kind == "count":
            tails = beta_tail(self.p, np.maximum(y, 0) + 1, self.log_s, upper)
            return np.where(y < 0, float(upper), tails.mean(axis=0))
        logit = self._log_c(y) - self.log_s
        if self.kind == "positive":
            return beta_tail(self.k, self.p, logit, upper).mean(axis=0)
        beyond = beta_tail(self.k, self.p, logit, True) / 2
        return np.where((y > self.location) == upper, beyond, 1 - beyond).mean(axis=0)

    def _log_c(self, y: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.log_kappa + self.nu * np.log(np.abs(y - self.location))

    def quantile(self, level: float) -> Floats:
        if self.kind == "count":
            return self._count_quantile(level)
        if self.kind == "positive":
            logs = self._log_size(level)
            ends = logs.min(axis=0), logs.max(axis=0)
            return np.exp(solve_rising(lambda x, i: self.take(i).tail(np.exp(x)) - level, *ends))
        each = self.location
        if level != 0.5:
            each = each + np.sign(level - 0.5) * np.exp(self._log_size(abs(2 * level - 1)))
        if len(each) == 1:
            return each[0]
        # The root is sought on a scale that is linear near the centre and logarithmic far out.
        centre = self.location.mean(axis=0)
        scale = bounded_exp(((self.log_s - np.log1p(self.p)) / self.nu).mean(axis=0))
        with np.errstate(over="ignore"):
            x = np.arcsinh((each - centre) / scale).clip(-LOG_RANGE, LOG_RANGE)

            def excess(x: Floats, i: Ints) -> Floats:
                return self.take(i).tail(centre[i] + scale[i] * np.sinh(x)) - level

            return centre + scale * np.sinh(solve_rising(excess, x.min(axis=0), x.max(axis=0)))

    def _log_size(self, level: float) -> Floats:
        logit = beta_logit_quantile(self.k, self.p, level)
        return ((logit + self.log_s - self.log_kappa) / self.nu).clip(-LOG_RANGE, LOG_RANGE)

    def _count_quantile(self, level: float) -> Floats:
        mean, variance = self.moments()
        # Cantelli's inequality brackets the quantile.
        deviation, odds = np.sqrt(variance), np.sqrt(level / (1 - level))
        high = np.ceil(np.fmin(mean + deviation * odds, MAX_COUNT))
        low = np.floor(np.fmax(np.fmin(mean, MAX_COUNT) - deviation / odds, 0)) - 1
        while (active := np.flatnonzero(high - low > 1)).size:
            middle = np.floor((low[active] + high[active]) / 2)
            reached = self.take(active).tail(middle) >= level
            high[active[reached]], low[active[~reached]] = middle[reached], middle[~reached]
        return high

    def residuals(self, y: Floats, kind: str, rng: np.random.Generator) -> Floats:
        if kind == "pearson":
            mean, variance = self.moments()
            with np.errstate(invalid="ignore", divide="ignore"):
                return np.where(np.isfinite(variance), (y - mean) / np.sqrt(variance), np.nan)
        if kind == "quantile":
            below, above = self.tail(y), self.tail(y, upper=True)
            if self.kind == "count":
                share = rng.random(len(y))
                below += share * (self.tail(y - 1) - below)
                above += share * (self.tail(y - 1, upper=True) - above)
            return np.sign(above - below) * ndtri(np.minimum(below, above).clip(1e-300))
        if self.kind == "count":
            mean = self.moments()[0].clip(1e-300)
            excess, chi = y - mean, self.k.mean()
            if self.overdispersed:
                excess = (y + chi) * np.log1p(excess / (mean + chi))
            return np.sign(y - mean) * np.sqrt(2 * (xlogy(y, y / mean) - excess).clip(0))
        log_v = self._log_c(y) + np.log(self.p / self.k) - self.log_s
        return (np.sign(log_v) * np.sqrt(2 * self.k * (np.expm1(log_v) - log_v))).mean(axis=0)
