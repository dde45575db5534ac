"""What Bayesian inference leaves behind."""

from dataclasses import dataclass, field, replace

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

    You meet it as the ``posterior_`` of a model fitted with ``inference="quadrature"`` or
    ``"mcmc"``. Its parameters are also its attributes.

    Parameters
    ----------
    names : list of str
        The parameters, in the order of every array here.
    samples : ndarray of shape (n_chains, n_draws, n_parameters)
        Quadrature gives one chain of independent draws.
    mean : ndarray of shape (n_parameters,)
        The posterior means.
    covariance : ndarray of shape (n_parameters, n_parameters)
        The posterior covariance.
    log_evidence : float
        The log marginal likelihood; from MCMC, an importance sampling estimate.
    dic : float
        The deviance information criterion.
    diagnostics : dict of ndarray
        From MCMC: "ess", "r_hat" and "geweke_z" of each parameter.
    marginals : list of ndarray of shape (2, n_points)
        From quadrature: values of each parameter, and its distribution function at them.

    See Also
    --------
    skrel.plotting.PosteriorDisplay : Draws marginals, contours and traces.

    Examples
    --------
    >>> import numpy as np
    >>> from skrel import NGSSRegressor
    >>> counts = [4, 5, 4, 6, 3, 5, 4, 1, 0, 1, 1, 0, 2, 0, 1, 0]
    >>> model = NGSSRegressor(inference="quadrature").fit(np.empty((16, 0)), counts)
    >>> model.posterior_.names
    ['discount']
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
        """Give quantiles of each parameter's marginal posterior.

        Parameters
        ----------
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n_parameters, n_quantiles)
            A row for each of ``names``.
        """
        levels = check_quantiles(quantiles)
        if self.marginals:
            return np.array([np.interp(levels, cdf, values) for values, cdf in self.marginals])
        return np.quantile(self.samples, levels, axis=(0, 1)).T


def marginal_posterior(posterior: Posterior, names: list[str]) -> Posterior:
    """The posterior of those parameters that are among ``names``."""
    kept = [i for i, name in enumerate(posterior.names) if name in names]
    return replace(
        posterior,
        names=[posterior.names[i] for i in kept],
        samples=posterior.samples[..., kept],
        mean=posterior.mean[kept],
        covariance=posterior.covariance[np.ix_(kept, kept)],
        diagnostics={key: values[kept] for key, values in posterior.diagnostics.items()},
        marginals=[values for i, values in enumerate(posterior.marginals) if i in kept],
    )
