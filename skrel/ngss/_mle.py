"""Maximum likelihood, with the boundary at a discount of 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from skrel._core.typing import Bools, Floats
from skrel.ngss._likelihood import Likelihood

#: Discounts over a typical gap at which the likelihood is scanned for maxima.
SCAN = np.array([1.0, 0.999, 0.99, 0.96, 0.9, 0.8, 0.6, 0.3, 0.05])
MIN_DISCOUNT = 1e-8
#: Up to this many rows, extra starts and central differences cost next to nothing.
SMALL = 20_000
#: The gain in log-likelihood that a Newton step may still promise at convergence.
TOLERANCE = 1e-4


@dataclass
class Maximum:
    theta: Floats
    log_likelihood: float
    #: NaN for a parameter that is fixed, at a limit or not identified.
    covariance: Floats
    #: A rough scale for each parameter, which always exists.
    scale: Floats
    n_iter: int
    #: Why the search has not converged, if it has not.
    trouble: str | None
    collinear: bool


class _Search:
    """Coordinates in which the log-likelihood has about unit curvature.

    The first is log(floor - log w), which spreads out the discounts near 1 yet reaches 1.
    """

    def __init__(self, likelihood: Likelihood, discount: float | None) -> None:
        self.likelihood, self.discount, self.layout = likelihood, discount, likelihood.layout
        family, n = self.layout.family, likelihood.n_observed
        moving = likelihood.gaps[likelihood.gaps > 0]
        self.gap = float(moving.mean()) if moving.size else 1.0
        self.floor = 1 / np.diff(likelihood.offsets).max()
        guess, location_root = likelihood.start()
        coef_root, self.unknown, self.collinear = _whiten(likelihood)
        self.first = np.r_[discount or 1.0, guess, np.zeros(len(coef_root))]
        self.n_logs = self.layout.shapes.stop
        self.steps = np.r_[1 / np.sqrt(1 + n / 20), np.full(len(family.shapes), 1 / np.sqrt(n))]
        self.root = block_diag(location_root, coef_root)
        widest = min(-np.log(MIN_DISCOUNT), 700 * self.gap)
        limits = [(self.floor, self.floor + widest), *map(family.limits, family.shapes)]
        self.bounds = np.vstack(
            [
                np.log(limits) / self.steps[:, None],
                np.tile([-np.inf, np.inf], (self.root.shape[1], 1)),
            ]
        )
        logs = np.log(np.r_[self.floor, self.first[self.layout.shapes]])
        self.origin = np.r_[logs / self.steps, np.zeros(self.root.shape[1])].clip(*self.bounds.T)
        if discount is not None:
            self.bounds[0, 1] = self.bounds[0, 0]
        self.n_iter = 0
        self._last: tuple[Floats, float, Floats] | None = None

    def theta(self, z: Floats) -> Floats:
        theta = self.first.copy()
        theta[: self.n_logs] = np.exp(z[: self.n_logs] * self.steps)
        decay = (theta[0] - self.floor) / self.gap if z[0] > self.bounds[0, 0] else 0.0
        theta[0] = self.discount or min(np.exp(-decay), 1.0)
        theta[self.n_logs :] += self.root @ z[self.n_logs :]
        return theta

    def log_slopes(self, z: Floats, theta: Floats) -> Floats:
        slopes = np.exp(z[: self.n_logs] * self.steps) * self.steps
        slopes[0] *= -theta[0] / self.gap if self.discount is None else 0.0
        return slopes

    def loss(self, z: Floats) -> tuple[float, Floats]:
        if self._last is not None and np.array_equal(z, self._last[0]):
            return self._last[1], self._last[2].copy()
        theta = self.theta(z)
        value, gradient = self.likelihood.value_and_gradient(theta)
        head, tail = gradient[: self.n_logs], gradient[self.n_logs :]
        gradient = np.concatenate([head * self.log_slopes(z, theta), tail @ self.root])
        if not np.isfinite(value + gradient.sum()):
            return 1e100, np.zeros_like(z)
        self._last = z.copy(), -value, -gradient
        return -value, -gradient

    def peaks(self, z: Floats, scan: Floats = SCAN) -> list[tuple[float, Floats]]:
        """The loss and place of each local maximum along the discount, best first."""
        if self.discount is not None:
            return [(0.0, z)]
        places = (np.log(self.floor - np.log(scan)) / self.steps[0]).clip(*self.bounds[0])
        points = [np.concatenate([[place], z[1:]]) for place in places]
        discounts = np.array([self.theta(point)[0] for point in points])
        losses = np.r_[np.inf, -self.likelihood.profile(self.theta(z), discounts), np.inf]
        found = np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] <= losses[2:]))
        peaks = [(float(losses[i + 1]), points[i]) for i in found]
        return sorted(peaks, key=lambda peak: peak[0]) or [(np.inf, z)]

    def descend(self, z: Floats) -> tuple[float, Floats]:
        options = {"gtol": 1e-4 if len(self.likelihood.X) <= SMALL else 5e-3, "ftol": 1e-14}
        # Line searches on an unbounded likelihood would use up SciPy's 15,000 evaluations.
        options |= {"maxiter": 1000, "maxfun": 2000, "maxcor": 20}
        if (self.bounds[:, 0] == self.bounds[:, 1]).all():
            return self.loss(z)[0], z
        found = minimize(
            self.loss, z, jac=True, method="L-BFGS-B", bounds=self.bounds, options=options
        )
        self.n_iter += found.nit
        return found.fun, found.x

    def leap(self, z: Floats) -> Floats:
        """A Newton step in the whitened coefficients, which many rows put far from their start."""
        (loss, gradient), moved = self.loss(z), z.copy()
        moved[self.n_logs :] -= gradient[self.n_logs :]
        return moved if self.loss(moved)[0] < loss else z

    def best(self) -> tuple[float, Floats]:
        scan = SCAN if len(self.likelihood.X) <= SMALL else SCAN[1::2]
        z = self.peaks(self.origin, scan)[0][1]
        loss, z = self.descend(z if len(self.likelihood.X) <= SMALL else self.leap(z))
        if self.discount is not None:
            return loss, z
        # The scan holds the other parameters still, so it understates a distant maximum.
        rivals = [point for height, point in self.peaks(z) if height < loss + 50]
        if len(self.likelihood.X) <= SMALL:
            other = self.floor - np.log(0.8 if z[0] == self.bounds[0, 0] else 1.0)
            rivals.append(np.r_[np.log(other) / self.steps[0], z[1:]].clip(*self.bounds.T))
        found = [self.descend(p) for p in rivals if abs(p[0] - z[0]) * self.steps[0] > 0.7]
        return min([(loss, z), *found], key=lambda pair: pair[0])

    def cross_kinks(self, loss: float, z: Floats) -> tuple[Floats, bool]:
        """Carries on without gradients, which stall where the location meets an observation."""
        moves = np.flatnonzero(self.bounds[:, 0] < self.bounds[:, 1])

        def placed(part: Floats) -> Floats:
            point = z.copy()
            point[moves] = part
            return point.clip(*self.bounds.T)

        for _ in range(20):
            simplex = z[moves] + 0.5 * np.eye(len(moves) + 1, len(moves), -1)
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6, "adaptive": True}
            found = minimize(
                lambda part: -self.likelihood.value(self.theta(placed(part))),
                z[moves],
                method="Nelder-Mead",
                options=options,
            )
            self.n_iter += found.nit
            gain, loss, z = loss - found.fun, found.fun, placed(found.x)
            if gain < TOLERANCE:
                return z, True
        return z, False


def _whiten(likelihood: Likelihood) -> tuple[Floats, Bools, bool]:
    """A rough root of the coefficients' covariance, those not identified, and any collinearity."""
    X, weights = likelihood.X, likelihood.information
    if X.shape[1] == 0:
        return np.empty((0, 0)), np.empty(0, dtype=bool), False
    mean = weights @ X / weights.sum()
    # Rows without events say something too, so that a column that is zero on all events counts.
    roots, gram = np.sqrt(0.9 * weights + 0.1 * weights.mean()), np.zeros((X.shape[1],) * 2)
    for first in range(0, len(X), 4096):
        centred = (X[first : first + 4096] - mean) * roots[first : first + 4096, None]
        gram += centred.T @ centred
    flat = np.diag(gram) <= 1e-24 * weights.sum() * mean**2
    gram[flat], gram[:, flat] = 0.0, 0.0
    norms = np.where(flat, np.where(mean == 0, 1.0, np.abs(mean)), np.sqrt(np.diag(gram)))
    gram /= np.outer(norms, norms)
    values, vectors = np.linalg.eigh(gram)
    collinear = bool(values[0] < 1e-11)
    if likelihood.prior_rate is not None:
        pull = np.exp(likelihood.log_a0) * np.outer(mean / norms, mean / norms)
        values, vectors = np.linalg.eigh(gram + pull / max(1.0, np.trace(pull) / 1e3))
    kept = values >= 1e-11
    root = vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]
    return root, (np.abs(vectors[:, ~kept]) > 1e-6).any(axis=1), collinear


def curvature(
    gradient: Callable[[Floats], Floats], z: Floats, steps: Floats, at_z: Floats | None = None
) -> Floats:
    """The Hessian where ``steps`` is not 0, by central differences or forward from ``at_z``."""
    free = np.flatnonzero(steps)
    hessian = np.empty((len(free), len(free)))
    for row, move in enumerate(np.diag(steps)[free]):
        ahead = gradient(z + move)
        change = (ahead - gradient(z - move)) / 2 if at_z is None else ahead - at_z
        hessian[row] = change[free] / move.sum()
    return (hessian + hessian.T) / 2


def maximize(likelihood: Likelihood, discount: float | None) -> Maximum:
    search, layout = _Search(likelihood, discount), likelihood.layout
    loss, z = search.best()
    nu = layout.family.constants(search.theta(z)[layout.shapes])[0]
    kinked = bool(layout.location_names) and nu <= 1.2
    if kinked:
        z, settled = search.cross_kinks(loss, z)
    loss, gradient = search.loss(z)
    if loss >= 1e100:
        raise ValueError(
            "The likelihood is not finite. Look for extreme values in X and y, and rescale them."
        )

    room = np.minimum(z - search.bounds[:, 0], search.bounds[:, 1] - z)
    free = room > 1e-7
    steps = np.where(free, np.minimum(1e-4, room), 0.0)
    if kinked:
        steps[layout.location] = 2.0  # about two standard errors, to average over the kinks
    central = kinked or len(likelihood.X) <= SMALL
    hessian = curvature(lambda at: search.loss(at)[1], z, steps, None if central else gradient)
    values, vectors = np.linalg.eigh(hessian)
    curved = values > 1e-9
    inverse = vectors[:, curved] / values[curved] @ vectors[:, curved].T
    if not kinked:
        closer = z.copy()
        closer[free] -= inverse @ gradient[free]
        closer = closer.clip(*search.bounds.T)
        trial = search.loss(closer)
        if trial[0] <= loss:
            z, (loss, gradient) = closer, trial
        level = np.abs(gradient[free] @ vectors[:, ~curved]).max(initial=0) < 1e-3
        settled = level and gradient[free] @ inverse @ gradient[free] / 2 < TOLERANCE

    theta = search.theta(z)
    jacobian = block_diag(np.diag(search.log_slopes(z, theta)), search.root)
    covariance = jacobian[:, free] @ inverse @ jacobian[:, free].T
    unknown = (np.abs(jacobian[:, free]) @ (np.abs(vectors[:, ~curved]) > 1e-3)).any(axis=1)
    unknown[: search.n_logs] |= ~free[: search.n_logs]
    unknown[layout.coef] |= search.unknown
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan

    stuck = ~free[: search.n_logs]
    stuck[0] &= discount is None and theta[0] < 0.5 ** (1 / search.gap)
    trouble = None if settled else "the optimiser stopped short of a maximum"
    if stuck.any():
        at = int(stuck.argmax())
        trouble = f"{layout.names[at]} has run to its limit of {theta[at]:.3g}"
    scale = np.linalg.norm(jacobian, axis=1)
    return Maximum(theta, -loss, covariance, scale, search.n_iter, trouble, search.collinear)
