"""Models whose hidden level has a gamma law and drifts, which makes their likelihood exact.

``_regressor`` and ``_hazard`` hold the two estimators' whole public faces. They delegate to:

- ``_series``: a series' rows, their likelihoods, forecasts and smoothed states.
- ``_survival``: lifetimes, their grid of ages, the baseline hazard and its bands.
- ``_inference``: maximum likelihood, quadrature and MCMC, for any likelihood here.
- ``_level``: the families, the likelihood's base class and the smoother, over the kernels in
  ``_filter.pyx``.
"""

from skrel.ngss._hazard import PiecewiseExponentialHazard
from skrel.ngss._inference.posterior import Posterior
from skrel.ngss._regressor import NGSSRegressor

__all__ = ["NGSSRegressor", "PiecewiseExponentialHazard", "Posterior"]
