"""The GMA filter for rows that are slow to reach: one pass serves every period.

The compiled filter settles a period before it opens the next, which on a cluster would take
several rounds of tasks for each period. Here every period holds the quadratic expansion of its
likelihood about an anchor. A sweep over those, which reads no row, gives each period a Newton step,
and one pass tries all the steps. When no step is left, the anchors are the modes that GMA finds.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from skrel._core.typing import Array, Bools, Floats, Ints

#: A fit needs about five; only a prior far from the rows needs more.
MAX_PASSES = 200
#: A step changes the linear predictor by at most this, in root mean square. Newton's first step up
#: an exponential is far too long, and every halving would cost a pass.
LONGEST_STEP = 2.0
#: As in the compiled filter: the tolerance grows with a period's events beyond this many, and
#: changes below this share of a log-likelihood are lost in its rounding.
FEW_EVENTS, ROUNDING = 10, 1e-13


class BatchFilter:
    """``evaluate(periods, coefs)`` gives each period's log-likelihood, gradient and curvature."""

    def __init__(
        self, evaluate: Callable[[Ints, Floats], Floats], has_rows: Bools, start: Floats, tol: float
    ) -> None:
        self._evaluate, self._has_rows, self._tol = evaluate, has_rows, tol
        n_periods, d = len(has_rows), len(start)
        self.anchors, self._trials = np.tile(start, (2, n_periods, 1))
        self._sums, self._trial_sums = np.zeros((2, n_periods, 1 + d + d * d))
        self._sums[:, 0] = -np.inf  # so that the first trial is taken
        self._lengths, self._is_pending = np.ones(n_periods), has_rows.copy()
        self.n_redone = self.n_stalled = 0

    def run(
        self, initial_mean: Floats, initial_cov: Floats, transition: Floats, noise: Floats
    ) -> tuple[Floats, Floats, float]:
        n_periods, q = len(self.anchors), len(initial_mean)
        means, covs = np.empty((n_periods + 1, q)), np.empty((n_periods + 1, q, q))
        means[0], covs[0] = initial_mean, initial_cov
        for _ in range(MAX_PASSES):
            if (periods := np.flatnonzero(self._is_pending)).size:
                self._trial_sums[periods] = self._evaluate(periods, self._trials[periods])
            log_likelihood = 0.0
            for t in range(n_periods):
                means[t + 1] = transition @ means[t]
                covs[t + 1] = transition @ covs[t] @ transition.T + noise
                root = _cholesky(covs[t + 1], t)
                if self._has_rows[t]:
                    log_likelihood += self._correct(t, root, means[t + 1], covs[t + 1])
            self.n_stalled = int(self._is_pending.sum())
            if not self.n_stalled:
                break
        return means, covs, log_likelihood

    def _correct(self, t: int, root: Floats, mean: Floats, cov: Floats) -> float:
        """Turns the prior into the posterior in place, and gives the period's log evidence.

        The coefficients are mean + factor u, where u is standard normal under the prior.
        """
        d = self.anchors.shape[1]
        factor = root[:d, :d]
        u, log_posterior = self._best_point(t, mean[:d], factor)
        gradient, curvature = self._sums[t, 1 : 1 + d], self._sums[t, 1 + d :].reshape(d, d)
        hessian = _cholesky(np.eye(d) + factor.T @ curvature @ factor, t), True
        slope = factor.T @ gradient - u
        step = cho_solve(hessian, slope)
        decrement, n_events = step @ slope, curvature[0, 0]
        tol = max(self._tol * max(n_events / FEW_EVENTS, 1), ROUNDING * abs(log_posterior))
        self._is_pending[t] = decrement >= tol
        if self._is_pending[t]:
            reach = np.sqrt(
                abs(factor @ step @ curvature @ (factor @ step)) / max(n_events, 1e-300)
            )
            step *= self._lengths[t] / max(reach / LONGEST_STEP, 1)
            self._trials[t] = self.anchors[t] + factor @ step
        mean += root[:, :d] @ (u + step)
        cov[:] = root[:, :d] @ cho_solve(hessian, root[:, :d].T) + root[:, d:] @ root[:, d:].T
        cov[:] = (cov + cov.T) / 2
        return float(log_posterior + decrement / 2 - np.log(hessian[0].diagonal()).sum())

    def _best_point(self, t: int, mean: Floats, factor: Floats) -> tuple[Floats, float]:
        """Moves the anchor to the trial if this prior prefers that, or shortens the step."""
        points = np.column_stack([self.anchors[t] - mean, self._trials[t] - mean])
        anchor, trial = solve_triangular(factor, points, lower=True).T
        at_anchor = self._sums[t, 0] - anchor @ anchor / 2
        if not self._is_pending[t]:
            return anchor, at_anchor
        at_trial = self._trial_sums[t, 0] - trial @ trial / 2
        if not at_trial >= at_anchor - ROUNDING * abs(at_anchor):
            self._lengths[t] /= 2
            return anchor, at_anchor
        self.anchors[t], self._sums[t], self._lengths[t] = self._trials[t], self._trial_sums[t], 1
        return trial, at_trial


def _cholesky(matrix: Floats, period: int) -> Array:
    try:
        return np.linalg.cholesky(np.asarray_chkfinite(matrix))
    except ValueError:
        raise np.linalg.LinAlgError(
            f"The covariance of the coefficients is singular or overflows in period {period + 1}. "
            "Check the scale of transition, state_cov, initial_cov and sample_weight, or leave "
            "them at None."
        ) from None
