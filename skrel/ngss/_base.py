"""Estimation and its reports, which the two estimators share."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import (
    check_integer,
    check_number,
    check_option,
    draw_seed,
    interval_levels,
    make_rng,
)
from skrel._core.persistence import Versioned, saved_as
from skrel._core.typing import Floats, Seed, TableLike
from skrel._panel import Panel, make_table
from skrel.ngss import _mcmc, _quadrature
from skrel.ngss._families import Layout
from skrel.ngss._likelihood import Likelihood
from skrel.ngss._mle import maximize
from skrel.ngss._posterior import Posterior
from skrel.ngss._target import Target

REMEDIES = {
    "mle": "Try a simpler family, fewer covariates, a fixed discount or inference='mcmc'.",
    "quadrature": "Raise n_nodes, use tighter priors, or use inference='mcmc'.",
    "mcmc": "Raise n_draws, use tighter priors, or drop covariates that say the same.",
}


@saved_as("ngss.fit")
@dataclass
class Fit:
    layout: Layout
    #: The maximum likelihood estimate or the posterior mean.
    theta: Floats
    #: The equally weighted parameter vectors over which predictions are mixed.
    components: Floats
    #: The logs of the prior shape and rate for each component.
    priors: Floats
    covariance: Floats
    estimates_discount: bool = False
    n_observed: int = 0
    #: Simulated forecasts and bands reuse this, so that they repeat.
    seed: int = 0


class GammaLevelEstimator(Versioned, BaseEstimator, ABC):
    discount: float | None
    prior_shape: float
    prior_rate: float | str
    inference: str
    priors: Any
    n_nodes: int | None
    n_draws: int
    random_state: Seed
    _fit: Fit

    def _level_prior(self) -> tuple[float, float | None]:
        shape = check_number(self.prior_shape, "prior_shape", 0, strict=True)
        if isinstance(self.prior_rate, str) and self.prior_rate == "auto":
            return shape, None
        return shape, check_number(self.prior_rate, "prior_rate, unless 'auto',", 0, strict=True)

    def _estimate(self, likelihood: Likelihood) -> None:
        """Sets the fitted attributes, once nothing more can go wrong."""
        inference = check_option(self.inference, "inference", REMEDIES)
        discount = None if self.discount is None else check_discount(self.discount)
        n_draws = check_integer(self.n_draws, "n_draws", 100, 1_000_000)
        n_nodes = None if self.n_nodes is None else check_integer(self.n_nodes, "n_nodes", 4, 5000)
        rng, layout = make_rng(self.random_state), likelihood.layout
        n_parameters = layout.size - (discount is not None)
        if inference == "mle" and self.priors is not None:
            warn("priors is ignored by inference='mle'. Use 'quadrature' or 'mcmc'.")
        if inference != "mle" and n_parameters == 0:
            raise ValueError(
                "With a fixed discount this model has no parameter left to infer. Use "
                "inference='mle', or discount=None."
            )

        # Searches stray where terms overflow, and treat such points as impossible.
        with np.errstate(all="ignore"):
            target = None if inference == "mle" else Target(likelihood, self.priors, discount)
            maximum = maximize(likelihood, discount)
            theta, trouble, posterior = maximum.theta, maximum.trouble, None
            components, value = theta[None].copy(), maximum.log_likelihood
            if target is not None:
                start = target.approximate(maximum)
                posterior, components, trouble = (
                    _mcmc.sample(target, *start, n_draws, rng)
                    if inference == "mcmc"
                    else _quadrature.integrate(target, *start, n_nodes, n_draws, rng)
                )
                theta[target.free] = posterior.mean
                value = likelihood.value(theta)
            priors = np.array([likelihood.prior_at(component) for component in components])
            prior_rate = likelihood.prior_rate or float(np.exp(likelihood.prior_at(theta)[1]))
        if maximum.collinear:
            warn(
                "X has a constant column, or columns that add up to a constant. The level is the "
                "intercept, so only the prior identifies their coefficients. Drop one column."
            )
        if trouble:
            warn(f"The fit has not converged: {trouble}. {REMEDIES[inference]}", ConvergenceWarning)

        # Equal fits give equal forecasts, unless a random_state asks for other paths.
        seed = 0 if self.random_state is None else draw_seed(rng)
        sizes = discount is None, likelihood.n_observed, seed
        self._adopt(Fit(layout, theta, components, priors, maximum.covariance, *sizes), posterior)
        self.prior_rate_, self.log_likelihood_ = prior_rate, float(value)
        self.n_parameters_, self.n_iter_ = n_parameters, maximum.n_iter
        self.converged_ = trouble is None

    def _adopt(self, fit: Fit, posterior: Posterior | None) -> None:
        self._fit, self.posterior_ = fit, posterior
        self.discount_, self.coef_ = float(fit.theta[0]), fit.theta[fit.layout.coef].copy()

    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return self._fit

    def _estimated(self) -> Fit:
        if not self._fitted().n_observed:
            raise ValueError("This model was given its parameters, not fitted. Call fit first.")
        return self._fit

    def summary(self, coverage: float = 0.95) -> TableLike:
        """A DataFrame with a row for each estimated parameter.

        Maximum likelihood gives ``estimate``, ``std_error``, ``z``, ``p_value``, ``lower`` and
        ``upper``; all but the first are NaN for a parameter at a limit, such as a discount of 1,
        or one that the data do not identify. Bayesian fits give the posterior mean as
        ``estimate``, its standard deviation as ``std_error``, ``median``, ``lower`` and
        ``upper``, and from MCMC ``ess``, ``r_hat`` and ``geweke_z``.
        """
        fit, levels, posterior = self._estimated(), interval_levels(coverage), self.posterior_
        columns: dict[str, Any]
        if posterior is not None:
            median, lower, upper = posterior.quantiles([0.5, *levels]).T
            columns = {"parameter": posterior.names, "estimate": posterior.mean}
            columns |= {"std_error": posterior.std, "median": median}
            columns |= {"lower": lower, "upper": upper} | posterior.diagnostics
            return make_table(columns, ["parameter"])
        error = np.sqrt(np.diag(fit.covariance))
        limits = fit.theta + np.outer(ndtri(levels), error)
        limits[:, : fit.layout.shapes.stop] = limits[:, : fit.layout.shapes.stop].clip(0)
        limits[:, 0] = limits[:, 0].clip(0, 1)
        z = fit.theta / error
        columns = {"parameter": fit.layout.names, "estimate": fit.theta, "std_error": error}
        columns |= {"z": z, "p_value": 2 * ndtr(-np.abs(z)), "lower": limits[0], "upper": limits[1]}
        first = 0 if fit.estimates_discount else 1
        return make_table({name: cells[first:] for name, cells in columns.items()}, ["parameter"])

    def aic(self, X: TableLike = None, y: Any = None) -> float:
        """Akaike's criterion, by default of the training data. Given rows start from the prior."""
        log_likelihood, _ = self._marginal(X, y)
        return 2 * self.n_parameters_ - 2 * log_likelihood

    def bic(self, X: TableLike = None, y: Any = None) -> float:
        """The Bayesian information criterion, of the same data as ``aic``."""
        log_likelihood, n_observed = self._marginal(X, y)
        return float(self.n_parameters_ * np.log(n_observed) - 2 * log_likelihood)

    def _marginal(self, X: TableLike, y: Any) -> tuple[float, int]:
        fit = self._estimated()
        if X is None and y is None:
            return self.log_likelihood_, fit.n_observed
        likelihood = self._likelihood_of(X, y)
        return likelihood.value(fit.theta), likelihood.n_observed

    @abstractmethod
    def _likelihood_of(self, X: TableLike, y: Any) -> Likelihood:
        """Of other data, under the fitted prior."""

    def _fitted_prior(self) -> tuple[float, float]:
        return float(np.exp(self._fit.priors[0, 0])), self.prior_rate_

    def _rng(self, random_state: Seed) -> np.random.Generator:
        return make_rng(self.random_state if random_state is None else random_state)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn(message, category, stacklevel=4)


def check_discount(value: Any) -> float:
    discount = check_number(value, "discount", 0, 1)
    if discount == 0:
        raise ValueError("discount must be above 0 and at most 1; got 0.")
    return discount


def require_complete(panel: Panel, values: Floats, names: list[Any]) -> Floats:
    """Sorted columns, if they have no missing cell."""
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise ValueError(
            f"Column {names[column]!r} holds NaN for {panel.describe(row)}. Covariates cannot be "
            "missing: impute them, or drop the row."
        )
    return values
