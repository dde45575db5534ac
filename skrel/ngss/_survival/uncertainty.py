"""Draws of a maximum likelihood fit's hazard that allow for error in its parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from skrel._core.checks import check_result_size
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.ngss import _filter
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._level.likelihood import automatic_log_rate
from skrel.ngss._level.smoother import LevelSmoother
from skrel.ngss._survival.grid import AgeGrid
from skrel.ngss._survival.likelihood import HazardLikelihood

#: Discounts at even steps of log odds, from a level that forgets everything to a constant one.
DISCOUNT_NODES = expit(np.linspace(-12, 7, 58))
#: Nodes for the log of the Weibull shape, and how far they reach: three prior deviations.
N_SHAPE_NODES, SHAPE_REACH = 41, 3.0
#: Draws times intervals that are filtered at once, which bounds the memory.
BATCH_CELLS = 500_000


@saved_as("ngss.parameter_error")
@dataclass
class ParameterError:
    """An approximate posterior: normal coefficients, and a grid of discounts and shapes.

    The last two need the grid because a discount of 1 has no standard error, and because the
    shape is far less certain where the level drifts than where it does not.
    """

    grid: AgeGrid
    gaps: Floats
    events: Floats
    #: The nodes, and the mass of each pair of them. Without a trend the shapes have no column.
    discounts: Floats
    shapes: Floats
    mass: Floats
    coef: Floats
    #: A root of the coefficients' covariance, and the slope of the log shape on them.
    root: Floats
    shape_slopes: Floats
    #: Log exposures at ``coef``, their gradients, and the Hessian that they about share.
    log_exposure: Floats
    mean_x: Floats
    covariance_x: Floats
    #: The logs of the prior's shape and rate, and the rows that set the rate if it is automatic.
    prior: Floats
    opening: Ints | None

    @classmethod
    def of(cls, fit: ParameterEstimate, likelihood: HazardLikelihood) -> "ParameterError | None":
        """None if no parameter is in doubt. On a given or published grid, the discount is not."""
        layout, grid, coef = fit.layout, likelihood.grid, fit.theta[fit.layout.coef]
        varies = fit.estimates_discount and grid.refined
        if layout.size == 1 and not varies:
            return None
        discounts = DISCOUNT_NODES if varies else fit.theta[:1]
        shapes, mass = _weigh_nodes(fit, likelihood, discounts)

        # A coefficient without a finite error, which fit has warned of, is held still.
        covariance = np.nan_to_num(fit.covariance)
        own = covariance[layout.coef, layout.coef]
        scale = np.sqrt(np.where(np.diag(own) > 0, np.diag(own), 1.0))
        values, vectors = np.linalg.eigh(own / np.outer(scale, scale))
        values, vectors = values[values > 1e-12], vectors[:, values > 1e-12]
        with_log_shape = covariance[layout.coef, layout.shapes] / fit.theta[layout.shapes]
        slopes = (vectors / np.sqrt(values)).T @ (with_log_shape / scale[:, None])
        return cls(
            grid,
            likelihood.gaps,
            likelihood.events,
            discounts,
            shapes,
            mass,
            coef,
            scale[:, None] * vectors * np.sqrt(values),
            slopes,
            likelihood.log_exposure(coef),
            *_moments_at_risk(likelihood, coef),
            fit.priors[0],
            likelihood.opening if likelihood.prior_rate is None else None,
        )

    def draw_log_hazards(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Log hazards at x = 0, of shape (n, n_intervals), and the coefficients of each draw."""
        check_result_size(len(self.gaps), n, "Drawing the hazard of every interval")
        size = max(1, BATCH_CELLS // len(self.gaps))
        batches = [self._draw(min(size, n - first), rng) for first in range(0, n, size)]
        logs, coefs = map(np.concatenate, zip(*batches, strict=True))
        return logs, coefs

    def _draw(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        node = rng.choice(self.mass.size, n, p=self.mass.ravel())
        which_discount, which_shape = np.unravel_index(node, self.mass.shape)
        normal = rng.standard_normal((n, self.root.shape[1]))
        errors = normal @ self.root.T
        shapes = self.shapes[which_shape] * np.exp((normal @ self.shape_slopes).clip(-3, 3))
        log_trend = self.grid.log_trend(shapes)[0]
        bend = ((errors @ self.covariance_x) * errors).sum(axis=1, keepdims=True) / 2
        log_c = self.log_exposure + errors @ self.mean_x.T + bend + log_trend

        log_a0, log_b0 = np.full(n, self.prior[0]), np.full(n, self.prior[1])
        if self.opening is not None:
            opening = self.events[self.opening], log_c[:, self.opening].T
            log_b0 = automatic_log_rate(self.prior[0], *opening)[0]
        # Each draw is a run of its own. They share a discount of 1 / e, and differ in their gaps.
        gaps = np.outer(-np.log(self.discounts[which_discount]), self.gaps).ravel()
        offsets, top = np.arange(n + 1) * len(self.gaps), log_c.max(axis=1, keepdims=True)
        rows = np.tile(self.events, n), (log_c - top).ravel(), gaps, offsets
        track = _filter.run_filter(*rows, -1.0, log_a0, log_b0 - top[:, 0])
        levels = LevelSmoother.of(track, np.exp(-1.0), gaps, offsets).log_draws(1, rng)
        return levels.reshape(n, -1) - top + log_trend, self.coef + errors


def _weigh_nodes(
    fit: ParameterEstimate, likelihood: HazardLikelihood, discounts: Floats
) -> tuple[Floats, Floats]:
    """Shapes, and their posterior mass with each discount, under a uniform prior on that."""
    layout, shapes, log_prior = fit.layout, np.empty((1, 0)), np.zeros(1)
    if layout.family.shapes:
        # The nodes are close together within a standard error of the estimate.
        error = 0.5 / np.sqrt(max(likelihood.events.sum(), 1.0))
        places = np.linspace(-1, 1, N_SHAPE_NODES) * np.arcsinh(SHAPE_REACH / error)
        logs = np.log(fit.theta[1]) + error * np.sinh(places)
        shapes = np.exp(logs)[:, None]
        log_prior = np.log(np.cosh(places)) - likelihood.log_shape_precision * logs**2 / 2
    if len(discounts) > 1:
        # Discounting a vague prior before the first failure costs likelihood, yet is no evidence.
        idle = likelihood.gaps[: np.flatnonzero(likelihood.events)[0] + 1].sum()
        log_prior = log_prior + ((1 - idle) * np.log(discounts) + np.log1p(-discounts))[:, None]
    # The coefficients' terms are the same at every node, so the subjects are summed only once.
    log_trend = likelihood.grid.log_trend(shapes)[0]
    log_c = (likelihood.log_exposure(fit.theta[layout.coef]) + log_trend).T
    with np.errstate(all="ignore"):
        fits = likelihood.sweep(discounts, likelihood.events, log_c) + log_trend @ likelihood.events
    return shapes, softmax(np.where(np.isfinite(fits), fits + log_prior, -np.inf))


def _moments_at_risk(likelihood: HazardLikelihood, coef: Floats) -> tuple[Floats, Floats]:
    """The mean covariates of the exposure in each interval, and their covariance within one."""
    X, at_risk, events = likelihood.X, likelihood.at_risk, likelihood.events
    eta, centre = X @ coef, X.mean(axis=0)
    risk, centred = np.exp(eta - eta.max()), X - centre
    exposure = at_risk.by_interval(risk)
    inverse = np.divide(1, exposure, out=np.zeros_like(exposure), where=exposure > 1e-280)
    means = at_risk.by_interval(risk[:, None] * centred) * inverse[:, None]
    shares = events / events.sum()
    weights = risk * at_risk.by_subject(shares * inverse)
    return centre + means, (centred.T * weights) @ centred - (means.T * shares) @ means
