"""Alternates passes over the rows with updates of the drift: penalised, or by plain EM."""

from dataclasses import dataclass, field, replace

import numpy as np

from skrel._core.progress import ProgressBar
from skrel._core.typing import Floats
from skrel.hazard._fitting.drift import DriftObjective, DriftPattern, FrozenPeriods, choose_pattern
from skrel.hazard._fitting.rows import StateFilter, TrainingRows
from skrel.hazard._fitting.settings import FitSettings
from skrel.hazard._state.path import Dynamics, StatePath


@dataclass
class PathFit:
    path: StatePath
    log_likelihood: float
    converged: bool
    n_redone: int
    history: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, row_filter: StateFilter, dynamics: Dynamics) -> "PathFit":
        means, covs, log_likelihood = row_filter.run(*dynamics.matrices())
        path = StatePath.smooth(dynamics, means, covs)
        return cls(path, log_likelihood, not row_filter.n_stalled, row_filter.n_redone)


def train(
    rows: TrainingRows, dynamics: Dynamics, settings: FitSettings, verbose: int = 0
) -> tuple[PathFit, FitSettings]:
    """The best fit from these starting dynamics, and the settings with the chosen pattern."""
    row_filter = rows.filter(len(dynamics.transition), settings)
    penalized, fit = settings.is_penalized, PathFit.of(row_filter, dynamics)
    if settings.covariance_type == "auto":
        if penalized and settings.max_iter > 0:
            settings, dynamics = choose_pattern(fit.path, rows.n_coefs, settings)
            fit = PathFit.of(row_filter, dynamics)
        else:
            settings = replace(settings, covariance_type="full")
    pattern = DriftPattern(settings, len(dynamics.step_cov))

    def objective(fit: PathFit) -> float:
        penalty = pattern.penalty(fit.path.dynamics.step_cov)[0] if penalized else 0.0
        return fit.log_likelihood + penalty

    best, history = fit, list[float]()
    settled = not (settings.learns_cov or settings.learns_mean)
    with ProgressBar(total=settings.max_iter, desc="Drift", disable=not verbose or settled) as bar:
        while not settled and len(history) < settings.max_iter:
            before, path = objective(fit), fit.path
            if penalized:
                frozen = FrozenPeriods.of(path, rows.n_coefs)
                dynamics = DriftObjective(frozen, path.dynamics, pattern).improved()
            else:
                dynamics = _em_step(path, pattern, settings)
            fit = PathFit.of(row_filter, dynamics)
            if not penalized or objective(fit) > objective(best):
                best = fit
            gain = objective(fit) - before
            settled = settings.tol > 0 and (gain if penalized else abs(gain)) < settings.tol
            history.append(fit.log_likelihood)
            bar.set_postfix_str(f"log-likelihood {fit.log_likelihood:.2f}", False)
            bar.update()
        bar.total = len(history)
    return replace(best, history=np.array(history), converged=settled and best.converged), settings


def extend(path: StatePath, rows: TrainingRows, settings: FitSettings) -> PathFit:
    """Filters on through later periods, and smooths the whole path. The likelihood is theirs."""
    row_filter = rows.filter(path.mean.shape[1], settings)
    last = replace(path.dynamics, initial_mean=path.mean[-1], initial_cov=path.filtered_cov[-1])
    means, covs, log_likelihood = row_filter.run(*last.matrices())
    means = np.concatenate([path.filtered_mean, means[1:]])
    path = StatePath.smooth(path.dynamics, means, np.concatenate([path.filtered_cov, covs[1:]]))
    return PathFit(path, log_likelihood, not row_filter.n_stalled, row_filter.n_redone)


def _em_step(path: StatePath, pattern: DriftPattern, settings: FitSettings) -> Dynamics:
    dynamics = path.dynamics
    if settings.learns_cov:
        dynamics = replace(dynamics, step_cov=pattern.project(path.step_scatter() / path.n_periods))
    return replace(dynamics, initial_mean=path.mean[0]) if settings.learns_mean else dynamics
