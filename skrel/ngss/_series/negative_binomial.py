"""Counts with gamma noise of shape chi, whose variance given the state is mu + mu^2 / chi.

No gamma law is conjugate to these, so the model is defined by its one-step laws. It keeps three
discounted sums: a of the counts, b of their exposures exp(eta), and d of the squared exposures.
The level's mean is a / b, as for Poisson counts, and the noise raises its squared coefficient of
variation from 1 / a to 1 / a + d / (chi b^2). The next count is negative binomial, with
1 / size = that + 1 / chi. As chi grows, all of this becomes the exact Poisson filter.

Sums are held as logs, stacked along the first axis.
"""

from typing import Any

import numpy as np
from scipy.special import betaln, digamma, expit

from skrel._core.typing import Floats
from skrel.ngss import _filter
from skrel.ngss._level.families import FAMILIES, ParameterLayout
from skrel.ngss._level.numerics import bounded_exp
from skrel.ngss._series.rows import SeriesLikelihood, SeriesRows

#: The log of d / b^2 before any row: nothing, but finite.
LOG_NO_NOISE = -60.0


def opening_sums(log_shape: Any, log_rate: Any) -> Floats:
    """The sums that stand for a gamma prior."""
    return np.array(np.broadcast_arrays(log_shape, log_rate, 2 * log_rate + LOG_NO_NOISE))


def run_sums(rows: Any, y: Floats, eta: Floats, log_discount: float, starts: Floats) -> Floats:
    """The sums before and after each row, of shape (2, 3, n_rows, ...).

    ``rows`` has the gaps and offsets. A missing row has y = 0 and eta = -inf. ``starts`` is of
    shape (3, n_runs, ...), and the axes left open are those of ``eta`` after its first.
    """
    terms = np.empty((len(y), 3, *eta.shape[1:]))
    with np.errstate(divide="ignore"):
        terms[:, 0], terms[:, 1], terms[:, 2] = _along_rows(np.log(y), eta), eta, 2 * eta
    first = np.ascontiguousarray(starts.swapaxes(0, 1)).reshape(starts.shape[1], -1)
    flat = terms.reshape(len(y), -1)
    sums = _filter.discounted_log_sums(flat, rows.gaps * log_discount, rows.offsets, first)
    return sums.reshape(2, *terms.shape).swapaxes(1, 2)


def matched_level(sums: Floats, chi: Any) -> Floats:
    """The log shape and log rate of the gamma law with the level's mean and variance."""
    log_shape = -np.logaddexp(-sums[0], sums[2] - 2 * sums[1] - np.log(chi))
    return np.array([log_shape, sums[1] + (log_shape - sums[0])])


def log_size(log_level_shape: Floats, chi: Any) -> Floats:
    """The log of the next count's negative binomial size."""
    return -np.logaddexp(-log_level_shape, -np.log(chi))


def log_probability(y: Floats, eta: Floats, before: Floats, chi: Any) -> Floats:
    """Of each count given those before it; 0 for a missing row."""
    y, log_r = _along_rows(y, eta), log_size(matched_level(before, chi)[0], chi)
    log_odds, r, some = before[0] - before[1] + eta - log_r, np.exp(log_r), np.where(y > 0, y, 1.0)
    # This form of the binomial coefficient outlives the underflow of r.
    choices = log_r - np.log(some * (r + some)) - betaln(r + 1, some)
    counted = choices - some * np.logaddexp(0, -log_odds)
    return np.where(y > 0, counted, 0.0) - r * np.logaddexp(0, log_odds)


def _along_rows(values: Floats, like: Floats) -> Floats:
    return values.reshape(-1, *[1] * (like.ndim - 1))


class NegativeBinomialLikelihood(SeriesLikelihood):
    """The product of the one-step laws. Its k and log C are y and eta, as for Poisson counts."""

    grid_cost = 50

    def start(self) -> tuple[Floats, Floats]:
        """Half the squared differences are noise, if the level is steady."""
        y = self._y[self._seen]
        excess = np.mean(np.diff(y) ** 2) / 2 - y.mean()
        return np.array([np.mean(y[1:] * y[:-1] + 0.1) / max(excess, y.mean())]), np.empty((0, 0))

    def _sums(self, eta: Floats, discount: float) -> Floats:
        starts = opening_sums(self.log_a0, self.log_b0(self._y, eta)[0])
        starts = np.repeat(starts[:, None], len(self.offsets) - 1, axis=1)
        return run_sums(self, self._y, eta, np.log(discount), starts)

    def total(self, eta: Floats, discount: float, chi: Any) -> Any:
        """The log-likelihood, for each column of ``eta`` or entry of ``chi``."""
        return log_probability(self._y, eta, self._sums(eta, discount)[0], chi).sum(axis=0)

    def profile(self, theta: Floats, discounts: Floats) -> Floats:
        eta = self.terms_at(theta)[2]
        return np.array([self.total(eta, discount, theta[1]) for discount in discounts])

    def on_grid(self, discounts: Floats, shapes: Floats, linear: Floats) -> Floats:
        eta = self.terms(shapes, linear)[2]
        return np.array([self.total(eta, discount, shapes[0]) for discount in discounts])

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        y, eta, chi = self._y, self.terms_at(theta)[2], theta[1]
        before, after = self._sums(eta, theta[0])
        log_r = log_size(matched_level(before, chi)[0], chi)
        log_odds, r = before[0] - before[1] + eta - log_r, np.exp(log_r)
        by_log_mean = y * expit(-log_odds) - r * expit(log_odds)
        by_log_r = np.where(y > 0, 1 + r * (digamma(r + np.where(y > 0, y, 1)) - digamma(r + 1)), 0)
        by_log_r -= r * np.logaddexp(0, log_odds) + by_log_mean
        # 1 / r is the sum of 1 / a, d / (chi b^2) and 1 / chi. These are the first two's shares.
        from_counts = np.exp(log_r - before[0])
        from_noise = np.exp(log_r + before[2] - 2 * before[1] - np.log(chi))
        by_chi = by_log_r @ (from_noise + r / chi) / chi

        by_sums = np.array([from_counts, 2 * from_noise, -from_noise]) * by_log_r
        by_sums[0] += by_log_mean
        by_sums[1] -= by_log_mean
        kept = np.exp(before - after, order="C")
        for adjoint, factors in zip(by_sums, kept, strict=True):
            _filter.accumulate(adjoint[:, None], factors, self.offsets, True)
        by_terms = np.roll(by_sums, -1, axis=1) * -np.expm1(before - after)
        by_terms[:, self.offsets[1:] - 1] = 0.0
        by_eta = by_log_mean + by_terms[1] + 2 * by_terms[2]
        if (shares := self.log_b0(y, eta)[1]) is not None:
            by_eta[self.opening] += (by_sums[1] + 2 * by_sums[2])[self.offsets[:-1]].sum() * shares
        by_discount = by_sums.sum(axis=0) @ self.gaps / theta[0]
        value = log_probability(y, eta, before, chi).sum()
        return value, np.concatenate([[by_discount, by_chi], by_eta @ self.X])


def series_likelihood(
    layout: ParameterLayout, rows: SeriesRows, prior: tuple[float, float | None]
) -> SeriesLikelihood:
    kind = NegativeBinomialLikelihood if layout.family.overdispersed else SeriesLikelihood
    return kind(layout, rows, prior)


#: The check for overdispersion reads this many rows, where the fewest counts are 0.
CHECKED_ROWS = 2000
#: The gain in log-likelihood that chance gives about once in a thousand.
CLEAR_GAIN = 5.0
#: The rivals' discounts over a typical gap. A Poisson fit above the limit has too little drift to
#: do harm, and so has one whose best rival does not multiply the discount's odds by the factor.
RIVAL_DISCOUNTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0])
HARMLESS_DISCOUNT, STEADIER_ODDS = 0.85, 3.0
#: The rivals' variances, as multiples of the mean, less 1.
EXCESS_VARIANCES = 2.0 ** np.arange(-1, 30)


def noise_read_as_drift(
    layout: ParameterLayout, rows: SeriesRows, prior: tuple[float, float | None], theta: Floats
) -> bool:
    """Whether noisier counts about a much steadier level clearly beat this Poisson fit."""
    moving = rows.gaps[rows.gaps > 0]
    gap = moving.mean() if moving.size else 1.0
    own = theta[0] ** gap
    if own >= HARMLESS_DISCOUNT:
        return False
    rows = rows.window(CHECKED_ROWS)
    rival_layout = ParameterLayout(FAMILIES["negative_binomial"], [], layout.coef_names)
    rival = NegativeBinomialLikelihood(rival_layout, rows, prior)
    counts, steadier = rows.y[rows.y > 0], RIVAL_DISCOUNTS[own < RIVAL_DISCOUNTS]
    excess = EXCESS_VARIANCES * max(1.0, counts.mean() / EXCESS_VARIANCES[-1])
    chi = counts.mean() / excess[excess < 10 * counts.max() + 1]
    with np.errstate(all="ignore"):
        eta = rival.terms(chi, theta[1:])[2][:, None]
        fits = [rival.total(eta, w, chi).max() for w in bounded_exp(np.log(steadier) / gap)]
        gain = max(fits) - SeriesLikelihood(layout, rows, prior).value(theta)
    best = steadier[np.argmax(fits)]
    return gain > CLEAR_GAIN and best * (1 - own) > STEADIER_ODDS * own * (1 - best)
