"""Masses of the gamma density on unit steps, by Gauss-Legendre quadrature.

Where the density changes slowly this is as accurate as differencing the incomplete gamma
function, which would otherwise take most of the time of a fit.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from skrel._core.typing import Floats

_NODES, _WEIGHTS = special.roots_sh_legendre(6)
# Six nodes are good to about 1e-13 under this slope of the log density, away from its pole at 0.
_MAX_SLOPE = 1.5
_CLEAR_OF_POLE = 6
# Shorter tables gain nothing, and longer ones would make the cached nodes large.
_LENGTHS = range(32, 2**15)


def count_steep_steps(n: int, shape: Floats, scale: Floats) -> int:
    """How many of the steps 1..n, from the first, are beyond the reach of the quadrature."""
    if n not in _LENGTHS or scale.min() * _MAX_SLOPE < 1:
        return n
    return min(n, max(_CLEAR_OF_POLE, int(shape.max() / _MAX_SLOPE) + 1))


@lru_cache(maxsize=8)
def _statistics(first: int, last: int) -> tuple[Floats, Floats]:
    """log x and -x at the middle of each step, and their changes from there to each node."""
    middles = np.arange(first, last + 1) - 0.5
    offsets = np.broadcast_to(_NODES[:, None] - 0.5, (_NODES.size, middles.size))
    changes = np.stack([np.log1p(offsets / middles), -offsets])
    return np.stack([np.log(middles), -middles]), changes.reshape(2, -1)


def log_gamma_masses(first: int, last: int, shape: Floats, scale: Floats) -> Floats:
    """Log masses of the steps first..last. The parameters have a last axis of length 1."""
    at_middles, changes = _statistics(first, last)
    natural = np.concatenate([shape - 1, 1 / scale], axis=-1)
    ratios = np.exp(natural @ changes).reshape(*shape.shape[:-1], _NODES.size, -1)
    log_constant = special.gammaln(shape) + shape * np.log(scale)
    return natural @ at_middles - log_constant + np.log(_WEIGHTS @ ratios)
