"""Distributions of the readings given the hidden state.

``_base`` has the interface, and ``_custom`` the short way to write an emission. ``_gaussian``
delegates to the ``_mixture`` modules and the kernels, ``_regressions`` to ``_linear``, and the
spline emissions to ``_splines``. ``_discrete``, ``_robust`` and ``_product`` stand alone.
"""

from skrel.emissions._base import Emission, Sums
from skrel.emissions._custom import CustomEmission
from skrel.emissions._discrete import Categorical, Poisson
from skrel.emissions._gaussian import Gaussian
from skrel.emissions._product import Product
from skrel.emissions._regressions import AdditiveRegression, Autoregression, Regression
from skrel.emissions._robust import Huber, StudentT
from skrel.emissions._spline_density import SplineDensity

__all__ = [
    "AdditiveRegression",
    "Autoregression",
    "Categorical",
    "CustomEmission",
    "Emission",
    "Gaussian",
    "Huber",
    "Poisson",
    "Product",
    "Regression",
    "SplineDensity",
    "StudentT",
    "Sums",
]
