"""Logs of special functions, continued to where SciPy's values underflow or cancel."""

import numpy as np
from scipy import special

from skrel._core.typing import Floats
from skrel.durations._logs import log_complement, log_of

# Below this probability the argument is so far out that a short continued fraction is exact.
_FAR_TAIL = 1e-200
_DEPTH = 10


def log_incomplete_gamma(a: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Logs of the lower and upper regularised incomplete gamma functions, for a, x > 0."""
    a, x = a + np.zeros(x.shape), x + np.zeros(a.shape)
    # Only the smaller side is computed. For small a the median is far below the mean.
    below = x < a
    if a.size and a.min() < 0.1:
        below &= (a >= 0.1) | (a * np.log(x) < -0.7)
    above = ~below
    smaller = np.empty(x.shape)
    smaller[below] = special.gammainc(a[below], x[below])
    smaller[above] = special.gammaincc(a[above], x[above])
    log_smaller, log_larger = log_of(smaller), np.log1p(-smaller)
    far = smaller < _FAR_TAIL
    if far.any():
        for side, fraction in ((far & below, _lower_fraction), (far & above, _upper_fraction)):
            if side.any():
                s, z = a[side], x[side]
                log_smaller[side] = s * np.log(z) - z - special.gammaln(s) - np.log(fraction(s, z))
    return np.where(below, log_smaller, log_larger), np.where(below, log_larger, log_smaller)


def _lower_fraction(a: Floats, x: Floats) -> Floats:
    value = a - x + _DEPTH
    for n in range(_DEPTH, 0, -1):
        value = a - x + (n - 1) + n * x / value
    return value


def _upper_fraction(a: Floats, x: Floats) -> Floats:
    value = x - a + (2 * _DEPTH + 1)
    for n in range(_DEPTH, 0, -1):
        value = x - a + (2 * n - 1) + n * (a - n) / value
    return value


def log_incomplete_beta(a: Floats, b: Floats, odds: Floats) -> Floats:
    """Log of the regularised incomplete beta function at x = odds / (1 + odds)."""
    a, b, odds = np.broadcast_arrays(a, b, odds)
    x, rest = odds / (1 + odds), 1 / (1 + odds)
    # Whichever of x and 1 - x is the smaller has kept its digits.
    small = odds < 1
    value = np.where(small, special.betainc(a, b, x), special.betaincc(b, a, rest))
    other = np.where(small, special.betaincc(a, b, x), special.betainc(b, a, rest))
    result = np.where(value < 0.5, log_of(value), log_complement(log_of(other)))
    far = value < _FAR_TAIL
    if far.any():
        a, b, odds = a[far], b[far], odds[far]
        log_front = (
            log_rising_ratio(b, a)
            + a * np.log(b * x[far])
            - b * np.log1p(odds)
            - special.gammaln(a + 1)
        )
        result[far] = log_front - np.log(_beta_fraction(a, b, x[far]))
    return result


def _beta_fraction(a: Floats, b: Floats, x: Floats) -> Floats:
    value = np.ones(x.shape)
    for n in range(_DEPTH, -1, -1):
        even = (n + 1) * (b - n - 1) * x / ((a + 2 * n + 1) * (a + 2 * n + 2))
        odd = (a + n) * (a + b + n) * x / ((a + 2 * n) * (a + 2 * n + 1))
        value = 1 - odd / (1 + even / value)
    return value


def log_rising_ratio(r: Floats, k: Floats) -> Floats:
    """log(Gamma(r + k) / (Gamma(r) r^k)), without the cancellation that a large r brings."""
    direct = special.gammaln(r + k) - special.gammaln(r) - k * np.log(r)
    if (r < 100).all():
        return direct
    stirling = (r + k - 0.5) * np.log1p(k / r) - k + _stirling_error(r + k) - _stirling_error(r)
    return np.where(r < 100, direct, stirling)


def _stirling_error(z: Floats) -> Floats:
    inverse_square = 1 / (z * z)
    return (1 / 12 - inverse_square * (1 / 360 - inverse_square / 1260)) / z
