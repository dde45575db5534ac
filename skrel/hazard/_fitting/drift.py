"""Estimates the drift's covariance, and chooses its pattern, without reading a row.

After a pass over the rows, each period's likelihood is frozen as a Gaussian factor.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from skrel._core.typing import Floats
from skrel.hazard._fitting.settings import FitSettings
from skrel.hazard._kernels.evidence import log_evidence
from skrel.hazard._state.path import Dynamics, StatePath, symmetric

#: On frozen factors: most L-BFGS steps, and the bound on each parameter. A variance then moves at
#: most twentyfold before the rows are read again.
MAX_INNER_STEPS, TRUST = 30, 1.5
#: Patterns are compared after this many such searches, which lets a variance move 400-fold.
SEARCHES_PER_PATTERN = 2


class DriftPattern:
    """The free cells of a covariance's lower triangle, and the parameter that sets each."""

    def __init__(self, settings: FitSettings, size: int) -> None:
        self.kind, self.scale = settings.covariance_type, settings.drift_scale
        self.rows, self.columns = (np.tril_indices if self.kind == "full" else np.diag_indices)(
            size
        )
        self.parameters = np.arange(len(self.rows))
        if self.kind == "shared":  # one for the intercept, and one for all the features
            self.parameters = np.minimum(self.parameters, int(not settings.static_intercept))
        counts = np.bincount(self.parameters)
        self.n_parameters = len(counts)
        #: Each variance's part of the penalty, which counts a shared one once.
        self.penalty_weights = 1 / counts[self.parameters[self.rows == self.columns]]

    def project(self, cov: Floats) -> Floats:
        if self.kind == "full":
            return cov
        means = np.bincount(self.parameters, cov.diagonal() * self.penalty_weights)
        return np.diag(means[self.parameters])

    def penalty(self, step_cov: Floats) -> tuple[float, Floats]:
        """The log prior that keeps the drift's covariance positive definite, and its gradient."""
        inverse, weights = np.linalg.inv(step_cov), self.penalty_weights
        log_variances = 2 * np.log(np.linalg.cholesky(step_cov).diagonal())
        value = -0.5 * weights @ (log_variances + self.scale * inverse.diagonal())
        return float(value), 0.5 * weights * (self.scale * inverse @ inverse - inverse)


@dataclass
class FrozenPeriods:
    """The Gaussian factors that would give a filtered path, as ``log_evidence`` takes them."""

    centres: Floats
    slopes: Floats
    precisions: Floats

    @classmethod
    def of(cls, path: StatePath, n_coefs: int) -> "FrozenPeriods":
        d = n_coefs
        mean, cov = path.dynamics.advance(path.filtered_mean[:-1], path.filtered_cov[:-1])
        # The rows see only the leading block, which is also better conditioned than the whole.
        prior_precision = np.linalg.inv(cov[:, :d, :d])
        centres = np.ascontiguousarray(path.filtered_mean[1:])
        slopes, precisions = np.zeros(mean.shape), np.zeros(cov.shape)
        slopes[:, :d] = np.einsum("tij,tj->ti", prior_precision, (centres - mean)[:, :d])
        posterior_precision = np.linalg.inv(path.filtered_cov[1:, :d, :d])
        precisions[:, :d, :d] = symmetric(posterior_precision - prior_precision)
        return cls(centres, slopes, precisions)

    def evidence(self, dynamics: Dynamics) -> tuple[float, Floats]:
        """The log evidence, up to a constant, and its gradient in ``step_cov``."""
        factors = self.centres, self.slopes, self.precisions
        value, gradient = log_evidence(*factors, *dynamics.matrices())
        return value, dynamics.loading.T @ gradient @ dynamics.loading


class DriftObjective:
    """Minus the penalised evidence, about the drift of ``dynamics``.

    Its argument sets the free cells of K, with a log diagonal: step_cov = (L K)(L K)'.
    """

    def __init__(self, frozen: FrozenPeriods, dynamics: Dynamics, pattern: DriftPattern) -> None:
        self.frozen, self.dynamics, self.pattern = frozen, dynamics, pattern
        self.root = np.linalg.cholesky(pattern.project(dynamics.step_cov))

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        (relative, dynamics), pattern = self._unpack(parameters), self.pattern
        evidence, gradient = self.frozen.evidence(dynamics)
        prior, prior_gradient = pattern.penalty(dynamics.step_cov)
        gradient = 2 * self.root.T @ (gradient + prior_gradient) @ self.root @ relative
        gradient[np.diag_indices_from(gradient)] *= relative.diagonal()
        by_cell = gradient[pattern.rows, pattern.columns]
        return -evidence - prior, -np.bincount(pattern.parameters, by_cell).astype(float)

    def improved(self) -> Dynamics:
        n_free = self.pattern.n_parameters
        result = minimize(
            self,
            np.zeros(n_free),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-TRUST, TRUST)] * n_free,
            options={"maxiter": MAX_INNER_STEPS},
        )
        return self._unpack(result.x)[1]

    def _unpack(self, parameters: Floats) -> tuple[Floats, Dynamics]:
        relative, pattern = np.zeros_like(self.root), self.pattern
        relative[pattern.rows, pattern.columns] = parameters[pattern.parameters]
        np.fill_diagonal(relative, np.exp(relative.diagonal()))
        root = self.root @ relative
        return relative, replace(self.dynamics, step_cov=root @ root.T)


def choose_pattern(
    path: StatePath, n_coefs: int, settings: FitSettings
) -> tuple[FitSettings, Dynamics]:
    """The settings with the best covariance type, and that type's estimate of the drift.

    The criterion is Schwarz's, and never milder than Akaike's. A drift is seen once a period, so
    the periods are its sample.
    """
    frozen, dynamics = FrozenPeriods.of(path, n_coefs), path.dynamics
    size, price = len(dynamics.step_cov), max(np.log(path.n_periods) / 2, 1)
    # A full covariance cannot be learned from fewer steps than it has variables.
    kinds = ["shared", "diag", "full"] if size < path.n_periods else ["shared", "diag"]
    candidates, n_parameters = [], 0
    for kind in kinds:
        chosen = replace(settings, covariance_type=kind)
        pattern = DriftPattern(chosen, size)
        if pattern.n_parameters == n_parameters:
            continue
        for _ in range(SEARCHES_PER_PATTERN):
            dynamics = DriftObjective(frozen, dynamics, pattern).improved()
        n_parameters = pattern.n_parameters
        candidates.append((frozen.evidence(dynamics)[0] - price * n_parameters, chosen, dynamics))
    return max(candidates, key=lambda candidate: candidate[0])[1:]
