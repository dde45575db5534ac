"""Tails, quantiles and draws that survive the tiny shapes of a vague or long-discounted level."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betainc, betaincc, betaincinv, betaln, expit, gammaincinv, gammaln

from skrel._core.typing import Floats, Ints

#: Logs are clipped to this, so that a quantile beyond the range of floats stays finite.
LOG_RANGE = 690.0


def bounded_exp(logs: Any) -> Any:
    return np.exp(np.clip(logs, -LOG_RANGE, LOG_RANGE))


def beta_tail(a: Any, b: Any, logit: Floats, upper: Any = False) -> Floats:
    """The Beta(a, b) distribution function, or its complement, at the given log odds."""
    flip = logit > 0
    a, b, x = np.broadcast_arrays(np.where(flip, b, a), np.where(flip, a, b), expit(-np.abs(logit)))
    near, other = betainc(a, b, x), flip != upper
    tail = np.where(other, 1 - near, near)
    delicate = other & (tail < 1e-6)
    tail[delicate] = betaincc(a[delicate], b[delicate], x[delicate])
    return tail


def beta_logit_quantile(a: Any, b: Any, level: float) -> Floats:
    def log_quantile(a: Any, b: Any, level: float) -> Floats:
        x = betaincinv(a, b, level)
        return np.where(x > 1e-290, np.log(x), (np.log(level * a) + betaln(a, b)) / a)

    with np.errstate(divide="ignore"):
        return log_quantile(a, b, level) - log_quantile(b, a, 1 - level)


def gamma_log_quantile(shape: Floats, level: float) -> Floats:
    x = gammaincinv(shape, level)
    with np.errstate(divide="ignore"):
        return np.where(x > 1e-290, np.log(x), (np.log(level) + gammaln(shape + 1)) / shape)


def log_gamma_draws(shape: Any, size: int, rng: np.random.Generator) -> Floats:
    """Logs of standard gamma draws, which would often be exactly 0 for a tiny shape."""
    if np.min(shape) >= 1:
        return np.log(rng.standard_gamma(shape, size))
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape


def mix_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of equal mixtures along the first axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        variance = variances.mean(axis=0) + means.var(axis=0)
        return means.mean(axis=0), np.where(np.isnan(variance), np.inf, variance)


def solve_rising(excess: Callable[[Floats, Ints], Floats], low: Floats, high: Floats) -> Floats:
    """The root in each bracket, by the Illinois rule. ``excess`` takes points and their indices."""
    root, active = (low + high) / 2, np.flatnonzero(high > low)
    if not active.size:
        return root
    old, new = low[active], high[active]
    at_old, at_new = excess(old, active), excess(new, active)
    root[active] = np.where(at_old >= 0, old, new)
    going = (at_old < 0) & (at_new > 0)
    for step in range(200):
        active = active[going]
        old, new, at_old, at_new = (values[going] for values in (old, new, at_old, at_new))
        if not active.size:
            break
        # A bisection now and then bounds the work where the function is flat.
        share = 0.5 if step % 6 == 5 else at_new / (at_new - at_old)
        root[active] = point = new + share * (old - new)
        value = excess(point, active)
        crossed = (value > 0) != (at_new > 0)
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = point, value
        going = (np.abs(value) > 1e-11) & (np.abs(new - old) > 1e-12 * (1 + np.abs(new)))
    return root
