"""Estimates the drift: by the penalised recipe, or by plain EM."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from tqdm.auto import tqdm

from skrel._core.parallel import Mapper
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats
from skrel.hazard._evidence import log_evidence
from skrel.hazard._filters import Filter
from skrel.hazard._links import LINKS, constant_predictor
from skrel.hazard._path import Dynamics, Path, symmetric
from skrel.hazard._risk_sets import RiskSets
from skrel.hazard._rows import Rows

#: Newton takes its last step from this squared distance to the mode, in standard deviations.
SEARCH_TOL, EXACT_TOL = 1e-5, 1e-16
#: On frozen factors: most L-BFGS steps, and the bound on each parameter.
MAX_INNER_STEPS, TRUST = 30, 1.5


@saved_as("hazard.settings")
@dataclass
class Settings:
    """The checked parameters that steer a fit."""

    method: str
    link: str
    solver: str
    diagonal: bool
    learns_mean: bool
    learns_cov: bool
    #: The penalty's scale, and the variance that the drift starts from.
    drift_scale: float
    learning_rate: float
    denom_term: float
    n_scoring_steps: int
    #: The unscented filter's c, and the extra covariance weight of its centre.
    sigma: tuple[float, float]
    max_iter: int
    tol: float

    @property
    def is_penalized(self) -> bool:
        return self.solver == "penalized" and self.learns_cov


@dataclass
class Fit:
    path: Path
    log_likelihood: float
    history: Floats
    converged: bool
    n_redone: int


def make_filter(
    features: Floats, risk: RiskSets, n_states: int, settings: Settings, run: Mapper | None
) -> Filter:
    link = LINKS.index(settings.link)
    rows = Rows(
        features,
        risk.rows,
        risk.events,
        risk.weights,
        risk.exposure,
        link,
        settings.denom_term,
        run,
    )
    return Filter(
        rows,
        risk.offsets,
        settings.method,
        n_states,
        _constant_model(risk, settings.link, features.shape[1] + 1),
        learning_rate=settings.learning_rate,
        n_scoring_steps=settings.n_scoring_steps,
        sigma=settings.sigma,
        newton_tol=SEARCH_TOL if settings.is_penalized else EXACT_TOL,
    )


def static_fit(features: Floats, risk: RiskSets, settings: Settings, run: Mapper | None) -> Floats:
    """Fixed coefficients under a standard normal prior about the constant model."""
    d, pooled = features.shape[1] + 1, risk.pooled()
    newton = make_filter(features, pooled, d, replace(settings, method="gma"), run)
    prior_mean = _constant_model(pooled, settings.link, d)
    return newton.run(prior_mean, np.eye(d), np.eye(d), np.zeros((d, d)))[0][1]


def train(
    features: Floats,
    risk: RiskSets,
    dynamics: Dynamics,
    settings: Settings,
    run: Mapper | None = None,
    verbose: int = 0,
) -> Fit:
    """Alternates passes over the rows with updates of ``dynamics``."""
    row_filter = make_filter(features, risk, len(dynamics.transition), settings, run)
    penalized = settings.is_penalized

    def evaluate(dynamics: Dynamics) -> tuple[float, Fit]:
        means, covs, log_likelihood = row_filter.run(*dynamics.matrices())
        path = Path.smooth(dynamics, means, covs)
        fit = Fit(path, log_likelihood, np.empty(0), not row_filter.n_stalled, row_filter.n_redone)
        extra = penalty(dynamics.step_cov, settings.drift_scale)[0] if penalized else 0.0
        return log_likelihood + extra, fit

    objective, fit = best = evaluate(dynamics)
    history: list[float] = []
    settled = not (settings.learns_cov or settings.learns_mean)
    with tqdm(total=settings.max_iter, desc="Drift", disable=not verbose or settled) as bar:
        while not settled and len(history) < settings.max_iter:
            before = objective
            if penalized:
                dynamics = maximize_frozen(fit.path, features.shape[1] + 1, settings)
            else:
                dynamics = _em_step(fit.path, settings)
            objective, fit = evaluate(dynamics)
            if objective > best[0] or not penalized:
                best = objective, fit
            gain = objective - before if penalized else abs(objective - before)
            settled = settings.tol > 0 and gain < settings.tol
            history.append(fit.log_likelihood)
            bar.set_postfix_str(f"log-likelihood {fit.log_likelihood:.2f}", False)
            bar.update()
        bar.total = len(history)
    return replace(best[1], history=np.array(history), converged=settled and best[1].converged)


def penalty(step_cov: Floats, scale: float) -> tuple[float, Floats]:
    """The log prior that keeps the drift's covariance positive definite, and its gradient."""
    inverse = np.linalg.inv(step_cov)
    value = -0.5 * (np.linalg.slogdet(step_cov)[1] + scale * np.trace(inverse))
    return float(value), 0.5 * (scale * inverse @ inverse - inverse)


class FrozenObjective:
    """Minus the penalised evidence, with each period's rows replaced by a Gaussian factor.

    Its argument holds the free cells of K, with a log diagonal: step_cov = (L K)(L K)'.
    """

    def __init__(self, path: Path, n_coefs: int, scale: float, *, diagonal: bool) -> None:
        self.dynamics, self.scale = path.dynamics, scale
        self.root = np.linalg.cholesky(path.dynamics.step_cov)
        p, d = len(self.root), n_coefs
        self.free = np.eye(p, dtype=bool) if diagonal else np.tri(p, dtype=bool)
        mean, cov = path.dynamics.advance(path.filtered_mean[:-1], path.filtered_cov[:-1])
        # The rows see only the leading block, which is also better conditioned than the whole.
        prior_precision = np.linalg.inv(cov[:, :d, :d])
        centres = np.ascontiguousarray(path.filtered_mean[1:])
        slopes, precisions = np.zeros(mean.shape), np.zeros(cov.shape)
        slopes[:, :d] = np.einsum("tij,tj->ti", prior_precision, (centres - mean)[:, :d])
        posterior_precision = np.linalg.inv(path.filtered_cov[1:, :d, :d])
        precisions[:, :d, :d] = symmetric(posterior_precision - prior_precision)
        self.factors = centres, slopes, precisions

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        relative, dynamics = self.unpack(parameters)
        p = len(relative)
        evidence, gradient = log_evidence(*self.factors, *dynamics.matrices())
        prior, prior_gradient = penalty(dynamics.step_cov, self.scale)
        gradient = 2 * self.root.T @ (gradient[:p, :p] + prior_gradient) @ self.root @ relative
        gradient[np.diag_indices(p)] *= relative.diagonal()
        return -evidence - prior, -gradient[self.free]

    def unpack(self, parameters: Floats) -> tuple[Floats, Dynamics]:
        relative = np.zeros_like(self.root)
        relative[self.free] = parameters
        np.fill_diagonal(relative, np.exp(relative.diagonal()))
        root = self.root @ relative
        return relative, replace(self.dynamics, step_cov=root @ root.T)


def maximize_frozen(path: Path, n_coefs: int, settings: Settings) -> Dynamics:
    objective = FrozenObjective(path, n_coefs, settings.drift_scale, diagonal=settings.diagonal)
    n_free = int(objective.free.sum())
    result = minimize(
        objective,
        np.zeros(n_free),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-TRUST, TRUST)] * n_free,
        options={"maxiter": MAX_INNER_STEPS},
    )
    return objective.unpack(result.x)[1]


def _em_step(path: Path, settings: Settings) -> Dynamics:
    dynamics = path.dynamics
    if settings.learns_cov:
        step_cov = path.step_scatter() / path.n_periods
        step_cov = np.diag(step_cov.diagonal()) if settings.diagonal else step_cov
        dynamics = replace(dynamics, step_cov=step_cov)
    return replace(dynamics, initial_mean=path.mean[0]) if settings.learns_mean else dynamics


def _constant_model(risk: RiskSets, link: str, n_coefs: int) -> Floats:
    total = risk.total_weight
    if risk.exposure is not None:
        total = float(risk.exposure.sum() if risk.weights is None else risk.exposure @ risk.weights)
    coefs = np.zeros(n_coefs)
    if total > 0:
        coefs[0] = constant_predictor(link, risk.event_weight or 1e-6 * total, total)
    return coefs
