"""What Bayesian inference leaves behind."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_quantiles
from skrel._core.persistence import Versioned
from skrel._core.typing import Floats

#: Predictions are mixtures over this many parameter vectors.
N_COMPONENTS = 256


@dataclass
class Posterior(Versioned):
    """The posterior of the parameters that are estimated.

    Attributes
    ----------
    names : list of str
    samples : ndarray of shape (n_chains, n_draws, n_parameters)
        Quadrature gives one chain of independent draws.
    mean : ndarray of shape (n_parameters,)
    covariance : ndarray of shape (n_parameters, n_parameters)
    log_evidence : float
        The log marginal likelihood; from MCMC, an importance sampling estimate.
    dic : float
        The deviance information criterion.
    diagnostics : dict of ndarray
        From MCMC: "ess", "r_hat" and "geweke_z" of each parameter.
    marginals : list of ndarray of shape (2, n_points)
        From quadrature: values of each parameter, and its distribution function at them.
    """

    names: list[str]
    samples: Floats = field(repr=False)
    mean: Floats
    covariance: Floats = field(repr=False)
    log_evidence: float
    dic: float
    diagnostics: dict[str, Floats] = field(default_factory=dict, repr=False)
    marginals: list[Floats] = field(default_factory=list, repr=False)

    @property
    def draws(self) -> dict[str, Floats]:
        """An array of shape (n_chains, n_draws) by name, which is ArviZ's dictionary form."""
        return {name: self.samples[..., i] for i, name in enumerate(self.names)}

    @property
    def std(self) -> Floats:
        """The standard deviation of each parameter."""
        return np.sqrt(np.diag(self.covariance))

    def quantiles(self, quantiles: ArrayLike) -> Floats:
        """Marginal quantiles, of shape (n_parameters, len(quantiles))."""
        levels = check_quantiles(quantiles)
        if self.marginals:
            return np.array([np.interp(levels, cdf, values) for values, cdf in self.marginals])
        return np.quantile(self.samples, levels, axis=(0, 1)).T
