"""Laws of a duration on 1, 2, ..., with their fits to complete and censored counts.

``_base`` has what every law offers, and ``_parametric`` the fit that most share. The laws are in
``_continuous``, ``_discrete``, ``_elementary`` and ``_nonparametric``, and ``_families`` lists
them. ``calculus`` has their derivatives. The other modules hold counts and numerical helpers.
"""

from skrel.durations._base import DurationLaw
from skrel.durations._continuous import Gamma, LogNormal, Weibull
from skrel.durations._counts import MAX_DURATION
from skrel.durations._discrete import Logarithmic, NegativeBinomial, Poisson
from skrel.durations._elementary import Geometric, Uniform
from skrel.durations._families import FAMILIES, make_law, select_family
from skrel.durations._nonparametric import Nonparametric

__all__ = [
    "FAMILIES",
    "MAX_DURATION",
    "DurationLaw",
    "Gamma",
    "Geometric",
    "LogNormal",
    "Logarithmic",
    "NegativeBinomial",
    "Nonparametric",
    "Poisson",
    "Uniform",
    "Weibull",
    "make_law",
    "select_family",
]
