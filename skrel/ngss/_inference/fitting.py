"""Runs the inference that an estimator's parameters ask for, and says what went wrong."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skrel._core.checks import (
    check_floats,
    check_integer,
    check_number,
    check_option,
    draw_seed,
    make_rng,
)
from skrel._core.typing import Bools, Floats
from skrel._core.warning import warn
from skrel.ngss._inference import mcmc, quadrature
from skrel.ngss._inference.density import PosteriorDensity
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._inference.mle import LikelihoodMaximum, maximize
from skrel.ngss._inference.posterior import Posterior, marginal_posterior
from skrel.ngss._level.families import ParameterLayout
from skrel.ngss._level.likelihood import MarginalLikelihood

REMEDIES = {
    "mle": "Try a simpler family, fewer covariates, a fixed discount or inference='mcmc'.",
    "quadrature": "Raise n_nodes, use tighter priors, or use inference='mcmc'.",
    "mcmc": "Raise n_draws, use tighter priors, or drop covariates that say the same.",
}
#: From this many columns on, two observations a column are too few; below it, one is.
MANY_COLUMNS = 10


@dataclass
class FittedParameters:
    """The outcome of inference, held back until nothing more can go wrong."""

    estimate: ParameterEstimate
    posterior: Posterior | None
    prior_rate: float
    log_likelihood: float
    n_iter: int
    converged: bool

    def publish(self, model: Any) -> None:
        """Sets the fitted attributes that the two estimators share."""
        estimate, layout = self.estimate, self.estimate.layout
        model._fit, model.posterior_ = estimate, self.posterior
        model.discount_, model.coef_ = float(estimate.theta[0]), estimate.theta[layout.coef].copy()
        model.prior_rate_, model.log_likelihood_ = self.prior_rate, self.log_likelihood
        model.n_parameters_ = layout.size - (not estimate.estimates_discount)
        model.n_iter_, model.converged_ = self.n_iter, self.converged


def fit_parameters(model: Any, likelihood: MarginalLikelihood) -> FittedParameters:
    """``model`` is either estimator; only its constructor's parameters are read."""
    inference, layout = check_option(model.inference, "inference", REMEDIES), likelihood.layout
    discount = None if model.discount is None else check_discount(model.discount)
    n_draws = check_integer(model.n_draws, "n_draws", 100, 1_000_000)
    n_nodes = model.n_nodes
    if n_nodes is not None:
        n_nodes = check_integer(n_nodes, "n_nodes", 4, quadrature.MAX_NODES_EACH)
    rng, start = make_rng(model.random_state), _read_start(model.params_init, layout)
    if inference == "mle" and model.priors is not None:
        warn("priors is ignored by inference='mle'. Use 'quadrature' or 'mcmc'.")
    if inference != "mle" and discount is not None and len(layout.reported) == 1:
        raise ValueError(
            "With a fixed discount this model has no parameter left to infer. Use "
            "inference='mle', or discount=None."
        )

    # Searches stray where terms overflow, and treat such points as impossible.
    with np.errstate(all="ignore"):
        target = None
        if inference != "mle":
            target = PosteriorDensity(likelihood, model.priors, discount)
        maximum = maximize(likelihood, discount, start)
        theta, trouble, posterior = maximum.theta, maximum.trouble, None
        components, value = theta[None].copy(), maximum.log_likelihood
        if target is not None:
            peak = target.approximate(maximum)
            posterior, components, trouble = (
                mcmc.sample(target, *peak, n_draws, rng)
                if inference == "mcmc"
                else quadrature.integrate(target, *peak, n_nodes, n_draws, rng)
            )
            theta[target.free] = posterior.mean
            value = likelihood.value(theta)
            posterior = marginal_posterior(posterior, layout.reported)
        priors = np.array([likelihood.prior_at(component) for component in components])
        prior_rate = likelihood.prior_rate or float(np.exp(likelihood.prior_at(theta)[1]))

    has_prior = target is not None and "coef" in (model.priors or {})
    _warn_of_columns(likelihood, maximum, has_prior=has_prior)
    remedy = REMEDIES[inference]
    if target is None and maximum.unbounded.any():
        trouble, remedy = _describe_separation(layout, maximum.unbounded), likelihood.remedy
    if trouble:
        warn(f"The fit has not converged: {trouble}. {remedy}", ConvergenceWarning)

    # Equal fits give equal forecasts, unless a random_state asks for other paths.
    seed = 0 if model.random_state is None else draw_seed(rng)
    sizes = discount is None, likelihood.n_observed, seed
    estimate = ParameterEstimate(layout, theta, components, priors, maximum.covariance, *sizes)
    return FittedParameters(
        estimate, posterior, prior_rate, float(value), maximum.n_iter, trouble is None
    )


def check_level_prior(shape: Any, rate: Any) -> tuple[float, float | None]:
    """The shape, and the rate or None for "auto"."""
    shape = check_number(shape, "prior_shape", 0, strict=True)
    if isinstance(rate, str) and rate == "auto":
        return shape, None
    return shape, check_number(rate, "prior_rate, unless 'auto',", 0, strict=True)


def check_discount(value: Any, name: str = "discount") -> float:
    discount = check_number(value, name, 0, 1)
    if discount == 0:
        raise ValueError(f"{name} must be above 0 and at most 1; got 0.")
    return discount


def _read_start(given: Any, layout: ParameterLayout) -> Floats | None:
    """``params_init`` as a parameter vector, with NaN for what it leaves out."""
    if given is None:
        return None
    places = {name: slice(i, i + 1) for i, name in enumerate(layout.names[: layout.shapes.stop])}
    if layout.location_names:
        places["mu" if layout.location_names == ["mu"] else "location_coef"] = layout.location
    places["coef"] = layout.coef
    if not isinstance(given, Mapping) or not set(given) <= set(places):
        raise ValueError(
            f"params_init must be a dict whose keys are among {list(places)} for this model; got "
            f"{given!r}."
        )
    start = np.full(layout.size, np.nan)
    for key, value in given.items():
        name, part = f"params_init[{key!r}]", start[places[key]]
        if key == "discount":
            part[:] = check_discount(value, name)
        elif key in layout.family.shapes:
            part[:] = check_number(value, name, *layout.family.limits(key))
        else:
            part[:] = check_floats(np.atleast_1d(value), name, part.shape)
    return start


def _warn_of_columns(
    likelihood: MarginalLikelihood, maximum: LikelihoodMaximum, *, has_prior: bool
) -> None:
    n_columns, n_informative = len(maximum.collinear), likelihood.n_informative
    if n_columns * (2 if n_columns >= MANY_COLUMNS else 1) > n_informative:
        if not (likelihood.ridge or has_prior):
            warn(
                f"X has too many columns, {n_columns}, for {n_informative:g} "
                f"{likelihood.informative_noun}, so the coefficients fit noise and predictions "
                f"are overconfident. {likelihood.remedy}"
            )
    elif maximum.collinear.any():
        warn(
            "X has a constant column, or columns that add up to a constant: "
            f"{_list_columns(likelihood.layout, maximum.collinear)}. The level is the intercept, "
            "so only the prior identifies their coefficients. Drop one column."
        )


def _describe_separation(layout: ParameterLayout, unbounded: Bools) -> str:
    return (
        f"there is no finite estimate for {_list_columns(layout, unbounded)}. The data are "
        "separated, as when a group has no events, so predictions for that group mean nothing"
    )


def _list_columns(layout: ParameterLayout, chosen: Bools) -> str:
    names = [repr(layout.coef_names[i]) for i in np.flatnonzero(chosen)]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
