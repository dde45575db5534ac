"""Carries the error of an estimated drift into the covariances of the path."""

from dataclasses import replace

import numpy as np

from skrel._core.typing import Array, Floats
from skrel.hazard._fitting.drift import DriftPattern
from skrel.hazard._state.path import StatePath, symmetric

#: Most cells in the responses that are held at a time.
_CHUNK = 1_000_000


def with_drift_error(path: StatePath, pattern: DriftPattern, n_fitted: int) -> StatePath:
    """The path with its ``extra_cov``, for a drift estimated on the first ``n_fitted`` periods.

    An error in the drift's covariance moves the smoothed means, which the delta method turns into
    a variance. That counts twice, as in the Prasad-Rao estimate of mean squared error, because
    covariances at the estimate are on average too small by about as much.

    The drift's covariance is written as root (I + S) root'. In the axes chosen below the cells of
    S are nearly independent, which spares a matrix whose size is the fourth power of the state's.
    """
    root: Array = np.linalg.cholesky(path.dynamics.step_cov)
    steps, step_covs = path.steps()
    whitener = np.linalg.inv(root)
    if pattern.kind == "full":
        axes = np.linalg.eigh(whitener @ step_covs.mean(axis=0) @ whitener.T)[1]
        root, whitener = root @ axes, axes.T @ whitener
    steps, p = steps @ whitener.T, len(root)
    stiffness = 0.5 * pattern.scale * pattern.penalty_weights * (whitener**2).sum(axis=1)

    response, extra = SmootherResponse(path, root), np.zeros_like(path.cov)
    length = max(_CHUNK // path.mean.size, p)
    for first in range(0, len(pattern.rows), length):
        cells = slice(first, first + length)
        i, j, k = pattern.rows[cells], pattern.columns[cells], pattern.parameters[cells] - first
        # Raising a cell of S acts like these shifts in the prior means of the whitened steps.
        shifts = np.zeros((path.n_periods, p, k[-1] + 1))
        shifts[:, i, k] = steps[:, j]
        shifts[:, j, k] = steps[:, i]
        moves, undone = response(shifts)
        information = 0.5 * np.einsum("tik,tik->k", shifts, undone).clip(0)
        information *= n_fitted / path.n_periods
        information += np.bincount(k, stiffness[i] + stiffness[j] * (i != j))  # the penalty's
        extra += (2 * moves / information) @ moves.mT
    return replace(path, extra_cov=symmetric(extra))


class SmootherResponse:
    """The smoother, linearised: what it makes of shifts in the steps' prior means."""

    def __init__(self, path: StatePath, root: Floats) -> None:
        _, prior_cov, self.gains = path.backward_terms()
        self.transition = path.dynamics.transition
        self.loading = path.dynamics.loading @ root
        #: The share of a shift in a period's prior mean that survives its rows.
        self.kept = np.linalg.solve(prior_cov, path.filtered_cov[1:]).mT
        self.step_gains = np.linalg.solve(prior_cov, self.loading).mT

    def __call__(self, shifts: Floats) -> tuple[Floats, Floats]:
        """The moves of the states 0 to T, and the part of each shift that the data undo."""
        prior = self.loading @ shifts
        moves = np.zeros((len(prior) + 1, *prior.shape[1:]))
        for t in range(len(prior)):
            prior[t] += self.transition @ moves[t]
            moves[t + 1] = self.kept[t] @ prior[t]
        for t in reversed(range(len(prior))):
            moves[t] += self.gains[t] @ (moves[t + 1] - prior[t])
        return moves, self.step_gains @ (prior - moves[1:])
