"""The priors, and the posterior density in the coordinates that quadrature and MCMC use."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import betaln, gammaln

from skrel._core.checks import check_floats
from skrel._core.differences import hessian_from_gradient
from skrel._core.typing import Floats
from skrel.ngss._inference.mle import IMPOSSIBLE, LikelihoodMaximum
from skrel.ngss._level.likelihood import MarginalLikelihood

#: The default shape and rate of the gamma prior of nu and chi, which are those of the R package.
VAGUE_SHAPE_PRIOR = (0.01, 0.01)
#: That for counts, whose chi is a million where the noise is a thousandth of the mean.
VAGUE_NOISE_PRIOR = (0.01, 1e-6)


class PosteriorDensity:
    """Coordinates are arcsin sqrt(w), the logs of the shapes, and the rest as they are.

    The arcsine spreads out the discounts near 1 and keeps the limits at a finite distance.
    ``free`` leaves out a discount that is fixed.
    """

    def __init__(self, likelihood: MarginalLikelihood, priors: Any, discount: float | None) -> None:
        self.likelihood, self.discount, self.layout = likelihood, discount, likelihood.layout
        family, layout = self.layout.family, self.layout
        self.free = slice(0 if discount is None else 1, None)
        self.linear = slice(layout.shapes.stop, None)
        self.names = layout.names[self.free]
        limits = np.tile([-np.inf, np.inf], (layout.size, 1))
        limits[0] = 0.0, np.pi / 2
        limits[layout.shapes] = np.log([family.limits(s) for s in family.shapes]).reshape(-1, 2)
        self.limits = limits[self.free]

        # The default normal priors are vague at the scale of the data, whatever its unit.
        guess, root = likelihood.start()
        variance = likelihood.covariate_variances()
        constant = variance <= 1e-24 * likelihood.X[0] ** 2
        normals = {"coef": (np.zeros(len(variance)), 100 / np.where(constant, 1.0, variance))}
        if likelihood.ridge:
            normals["coef"] = np.zeros(len(variance)), np.full(len(variance), 1 / likelihood.ridge)
        if layout.location_names:
            key = "mu" if layout.location_names == ["mu"] else "location_coef"
            wide = 1e4 * likelihood.n_observed * (root**2).sum(axis=1)
            normals = {key: (guess[len(family.shapes) :], wide)} | normals
        shapes = [name for name in family.shapes if name in layout.reported]
        given = _check_keys(priors, ["discount", *shapes, *normals])
        if likelihood.ridge and "coef" in given:
            raise ValueError("alpha is a prior on the coefficients. Drop it, or priors['coef'].")
        self.beta = _positive_pair(given.get("discount", (1, 1)), "discount")
        vague = VAGUE_NOISE_PRIOR if family.overdispersed else VAGUE_SHAPE_PRIOR
        gamma = np.reshape([_positive_pair(given.get(s, vague), s) for s in shapes], (-1, 2)).T
        # A hazard's trend has a log-normal prior in place of a gamma one.
        self.precision, n_trends = likelihood.log_shape_precision, len(family.shapes) - len(shapes)
        self.gamma = np.c_[gamma, np.zeros((2, n_trends))]
        blocks = [_normal(given.get(key, pair), len(pair[0]), key) for key, pair in normals.items()]
        self.mean = np.concatenate([mean for mean, _ in blocks])
        self.whitener = block_diag(*[whitener for _, whitener in blocks])
        self.constant = (
            np.log(np.diag(self.whitener) / np.sqrt(2 * np.pi)).sum()
            + (gamma[0] * np.log(gamma[1]) - gammaln(gamma[0])).sum()
            + (np.log(self.precision / (2 * np.pi)) / 2 if n_trends else 0.0)
            + (np.log(2) - betaln(*self.beta) if discount is None else 0.0)
        )

    def theta(self, z: Floats) -> Floats:
        """Parameter vectors from coordinates, along the last axis."""
        theta = np.empty((*z.shape[:-1], self.layout.size))
        theta[..., self.free] = z
        theta[..., 0] = self.discount or np.sin(theta[..., 0]) ** 2
        theta[..., self.layout.shapes] = np.exp(theta[..., self.layout.shapes])
        return theta

    def log_prior_of_discount(self, w: Any) -> Any:
        if self.discount is not None:
            return np.zeros_like(w)
        return (self.beta[0] - 0.5) * np.log(w) + (self.beta[1] - 0.5) * np.log1p(-w)

    def log_prior_of_rest(self, shapes: Floats, linear: Floats) -> Any:
        distance = (((linear - self.mean) @ self.whitener.T) ** 2).sum(axis=-1)
        distance = distance + self.precision * (np.log(shapes) ** 2).sum(axis=-1)
        gamma = np.log(shapes) @ self.gamma[0] - shapes @ self.gamma[1]
        return self.constant + gamma - distance / 2

    def log_prior(self, theta: Floats) -> Any:
        """The log prior density of the coordinates, so with the Jacobian."""
        rest = self.log_prior_of_rest(theta[..., self.layout.shapes], theta[..., self.linear])
        return rest + self.log_prior_of_discount(theta[..., 0])

    def log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        """The log of prior times likelihood, and of the likelihood, for each row of ``z``."""
        inside = ((z > self.limits[:, 0]) & (z < self.limits[:, 1])).all(axis=1)
        theta, fit = self.theta(z), np.full(len(z), -np.inf)
        fit[inside] = [self.likelihood.value(row) for row in theta[inside]]
        density = fit + self.log_prior(theta)
        return np.where(np.isfinite(density), density, -np.inf), fit

    def loss(self, z: Floats) -> tuple[float, Floats]:
        theta, shapes = self.theta(z), self.layout.shapes
        value, gradient = self.likelihood.value_and_gradient(theta)
        if self.discount is None:
            gradient[0] += (self.beta[0] - 0.5) / theta[0] - (self.beta[1] - 0.5) / (1 - theta[0])
            gradient[0] *= np.sin(2 * z[0])
        gradient[shapes] = (gradient[shapes] - self.gamma[1]) * theta[shapes] + self.gamma[0]
        gradient[shapes] -= self.precision * np.log(theta[shapes])
        gradient[self.linear] -= self.whitener.T @ self.whitener @ (theta[self.linear] - self.mean)
        value += self.log_prior(theta)
        if not np.isfinite(value):
            return IMPOSSIBLE, np.zeros_like(z)
        return -value, -gradient[self.free]

    def approximate(self, maximum: LikelihoodMaximum) -> tuple[Floats, Floats]:
        """The mode, and a covariance from the curvature there."""
        start, scale, shapes = maximum.theta.copy(), maximum.scale.copy(), self.layout.shapes
        # Where the likelihood has no maximum, the search ended far outside the prior.
        start[self.layout.coef][maximum.unbounded] = 0.0
        scale[0] = 0.5 / np.sqrt(self.likelihood.n_observed)
        scale[shapes] /= start[shapes]
        prior_scale = 1 / np.linalg.norm(self.whitener, axis=0)
        scale[self.linear] = np.fmin(np.where(scale > 0, scale, np.nan)[self.linear], prior_scale)
        start[0], start[shapes] = np.arcsin(np.sqrt(start[0])), np.log(start[shapes])
        start, scale = start[self.free], scale[self.free]
        bounds = (self.limits - start[:, None]) / scale[:, None] + [1e-3, -1e-3]

        def loss(u: Floats) -> tuple[float, Floats]:
            value, gradient = self.loss(start + scale * u)
            return value, gradient * scale

        first = np.zeros(len(start)).clip(bounds[:, 0] + 0.5, bounds[:, 1] - 0.5)
        u = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12).x
        steps = np.full(self.layout.size, 1e-4)
        steps[self.layout.location] = 1.0  # wide, because the location may have kinks
        hessian = hessian_from_gradient(lambda at: loss(at)[1], u, steps[self.free])
        values, vectors = np.linalg.eigh(hessian)
        root = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
        # No coordinate can be more spread out than its range.
        span = np.ptp(self.limits, axis=1)
        root *= np.minimum(1, span / 4 / np.linalg.norm(root, axis=1))[:, None]
        return start + scale * u, root @ root.T


def _check_keys(priors: Any, known: list[str]) -> Mapping[str, Any]:
    if priors is not None and (not isinstance(priors, Mapping) or not set(priors) <= set(known)):
        raise ValueError(
            f"priors must be a dict whose keys are among {known} for this model; got {priors!r}."
        )
    return priors or {}


def _positive_pair(pair: Any, key: str) -> Floats:
    values = check_floats(pair, f"priors[{key!r}]", (2,))
    if (values <= 0).any():
        raise ValueError(f"priors[{key!r}] must be two positive numbers; got {pair!r}.")
    return values


def _normal(pair: Any, size: int, key: str) -> tuple[Floats, Floats]:
    """The mean, and the inverse of the covariance's Cholesky factor."""
    try:
        mean, spread = (check_floats(part, key) for part in pair)
        covariance = spread if spread.ndim == 2 else np.diag(np.broadcast_to(spread, size))
        if covariance.shape != (size, size) or not np.allclose(covariance, covariance.T, atol=0):
            raise ValueError
        return np.broadcast_to(mean, size), np.linalg.inv(np.linalg.cholesky(covariance))
    except (TypeError, ValueError):
        raise ValueError(
            f"priors[{key!r}] must be (mean, variance) for {size} parameter(s). Each is a number "
            "or a vector, and the variance, which must be positive, may be a covariance matrix."
        ) from None
