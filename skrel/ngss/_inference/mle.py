"""Maximum likelihood, with the boundary at a discount of 1."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from skrel._core.differences import hessian_from_gradient
from skrel._core.typing import Bools, Floats
from skrel.ngss._level.likelihood import MarginalLikelihood

#: Discounts over a typical gap at which the likelihood is scanned for maxima.
SCANNED_DISCOUNTS = np.array([1.0, 0.999, 0.99, 0.96, 0.9, 0.8, 0.6, 0.3, 0.05])
MIN_DISCOUNT = 1e-8
#: Up to this many rows, extra starts and central differences cost next to nothing.
FEW_ROWS = 20_000
#: The gain in log-likelihood that a Newton step may still promise at convergence.
TOLERANCE = 1e-4
#: The loss at a point where the likelihood overflows.
IMPOSSIBLE = 1e100
#: Whitened coefficients have a curvature near 1; a direction this flat may have no maximum.
FLAT_CURVATURE = 0.05
#: With nu up to this, a symmetric family's likelihood bends too sharply for gradients.
KINKED_NU = 1.2


@dataclass
class LikelihoodMaximum:
    theta: Floats
    log_likelihood: float
    #: NaN for a parameter that is fixed, at a limit or not identified.
    covariance: Floats
    #: A rough scale for each parameter, which always exists.
    scale: Floats
    n_iter: int
    #: Why the search has not converged, if it has not.
    trouble: str | None
    #: The coefficients of columns that are constant, or that others add up to.
    collinear: Bools
    #: The coefficients along which the likelihood rises for ever.
    unbounded: Bools


class _LikelihoodSearch:
    """Coordinates in which the log-likelihood has about unit curvature.

    The first is log(floor - log w), which spreads out the discounts near 1 yet reaches 1.
    """

    def __init__(self, likelihood: MarginalLikelihood, discount: float | None) -> None:
        self.likelihood, self.discount, self.layout = likelihood, discount, likelihood.layout
        family, n = self.layout.family, likelihood.n_observed
        moving = likelihood.gaps[likelihood.gaps > 0]
        self.gap = float(moving.mean()) if moving.size else 1.0
        self.floor = 1 / np.diff(likelihood.offsets).max()
        guess, location_root = likelihood.start()
        self.coef_root, self.unknown, self.collinear = _whiten(likelihood)
        self.first = np.r_[discount or 1.0, guess, np.zeros(len(self.coef_root))]
        self.n_logs = self.layout.shapes.stop
        self.steps = np.r_[1 / np.sqrt(1 + n / 20), np.full(len(family.shapes), 1 / np.sqrt(n))]
        self.root = block_diag(location_root, self.coef_root)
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

    def place(self, theta: Floats) -> Floats:
        """The coordinates nearest to a parameter vector."""
        logs = np.log(np.r_[self.floor - self.gap * np.log(theta[0]), theta[self.layout.shapes]])
        linear = np.linalg.pinv(self.root) @ (theta - self.first)[self.n_logs :]
        return np.r_[logs / self.steps, linear].clip(*self.bounds.T)

    def log_slopes(self, z: Floats, theta: Floats) -> Floats:
        slopes = np.exp(z[: self.n_logs] * self.steps) * self.steps
        slopes[0] *= -theta[0] / self.gap if self.discount is None else 0.0
        return slopes

    def loss(self, z: Floats) -> tuple[float, Floats]:
        if self._last is not None and np.array_equal(z, self._last[0]):
            return self._last[1], self._last[2].copy()
        theta = self.theta(z)
        value, gradient = self.likelihood.value_and_gradient(theta)
        penalty, by_penalty = self.likelihood.penalty(theta)
        value, gradient = value - penalty, gradient - by_penalty
        head, tail = gradient[: self.n_logs], gradient[self.n_logs :]
        gradient = np.concatenate([head * self.log_slopes(z, theta), tail @ self.root])
        if not np.isfinite(value + gradient.sum()):
            return IMPOSSIBLE, np.zeros_like(z)
        self._last = z.copy(), -value, -gradient
        return -value, -gradient

    def peaks(self, z: Floats, scan: Floats = SCANNED_DISCOUNTS) -> list[tuple[float, Floats]]:
        """The loss and place of each local maximum along the discount, best first."""
        if self.discount is not None:
            return [(0.0, z)]
        places = (np.log(self.floor - np.log(scan)) / self.steps[0]).clip(*self.bounds[0])
        points = [np.concatenate([[place], z[1:]]) for place in places]
        discounts = np.array([self.theta(point)[0] for point in points])
        losses = np.r_[np.inf, -self.likelihood.profile(self.theta(z), discounts), np.inf]
        losses += self.likelihood.penalty(self.theta(z))[0]
        found = np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] <= losses[2:]))
        peaks = [(float(losses[i + 1]), points[i]) for i in found]
        return sorted(peaks, key=lambda peak: peak[0]) or [(np.inf, z)]

    def descend(self, z: Floats) -> tuple[float, Floats]:
        options = {"gtol": 1e-4 if len(self.likelihood.X) <= FEW_ROWS else 5e-3, "ftol": 1e-14}
        # Line searches on an unbounded likelihood would use up SciPy's 15,000 evaluations.
        options |= {"maxiter": 1000, "maxfun": 2000, "maxcor": 20}
        if (self.bounds[:, 0] == self.bounds[:, 1]).all():
            return self.loss(z)[0], z
        # Curvature remembered from far away can stall the search on a slope, so it starts anew.
        for _ in range(2):
            found = minimize(
                self.loss, z, jac=True, method="L-BFGS-B", bounds=self.bounds, options=options
            )
            self.n_iter, z = self.n_iter + found.nit, found.x
            slope = np.abs((z - found.jac).clip(*self.bounds.T) - z).max()
            if not found.success or slope < 10 * options["gtol"]:
                break
        return found.fun, found.x

    def newton_start(self, z: Floats) -> Floats:
        """A Newton step in the whitened coefficients, which many rows put far from their start."""
        (loss, gradient), moved = self.loss(z), z.copy()
        moved[self.n_logs :] -= gradient[self.n_logs :]
        return moved if self.loss(moved)[0] < loss else z

    def best(self) -> tuple[float, Floats]:
        scan = SCANNED_DISCOUNTS if len(self.likelihood.X) <= FEW_ROWS else SCANNED_DISCOUNTS[1::2]
        z = self.peaks(self.origin, scan)[0][1]
        loss, z = self.descend(z if len(self.likelihood.X) <= FEW_ROWS else self.newton_start(z))
        if self.discount is not None:
            return loss, z
        # The scan holds the other parameters still, so it understates a distant maximum.
        rivals = [point for height, point in self.peaks(z) if height < loss + 50]
        if len(self.likelihood.X) <= FEW_ROWS:
            other = self.floor - np.log(0.8 if z[0] == self.bounds[0, 0] else 1.0)
            rivals.append(np.r_[np.log(other) / self.steps[0], z[1:]].clip(*self.bounds.T))
        found = [self.descend(p) for p in rivals if abs(p[0] - z[0]) * self.steps[0] > 0.7]
        return min([(loss, z), *found], key=lambda pair: pair[0])

    def prefer_poisson(self, loss: float, z: Floats) -> tuple[float, Floats]:
        """Ends at the largest chi if that fits as well; the search stalls on the way there."""
        limit = np.r_[z[0], self.bounds[1, 1], z[2:]]
        return self.descend(limit) if self.loss(limit)[0] < loss + TOLERANCE else (loss, z)

    def unbounded(self, z: Floats, hessian: Floats) -> Bools:
        """The coefficients in any direction where three standard errors further cost nothing."""
        flagged, size = np.zeros(len(self.coef_root), dtype=bool), self.coef_root.shape[1]
        if not size:
            return flagged
        block, loss = hessian[-size:, -size:], self.loss(z)[0]
        values, vectors = np.linalg.eigh(block)
        flat = vectors[:, values < FLAT_CURVATURE]
        # Where several directions are flat, only the way that the search ran may be open.
        for way in [flat @ (z[-size:] @ flat), *flat.T, *-flat.T] if flat.size else []:
            step = 3 * way / np.sqrt(max(way @ block @ way, 1e-8 * way @ way, 1e-300))
            if self.loss(z + np.r_[np.zeros(len(z) - size), step])[0] < loss + 0.1:
                effects = np.abs(self.coef_root @ step) * self.likelihood.X.std(axis=0)
                flagged |= effects > 0.05 * effects.max()
        return flagged & ~self.collinear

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


def _whiten(likelihood: MarginalLikelihood) -> tuple[Floats, Bools, Bools]:
    """A rough root of the coefficients' covariance, those not identified, and those collinear."""
    X, weights = likelihood.X, likelihood.information
    if X.shape[1] == 0:
        return np.empty((0, 0)), np.empty(0, dtype=bool), np.empty(0, dtype=bool)
    mean = weights @ X / weights.sum()
    # Rows without events say something too, so that a column that is zero on all events counts.
    roots, gram = np.sqrt(0.9 * weights + 0.1 * weights.mean()), np.zeros((X.shape[1],) * 2)
    for first in range(0, len(X), 4096):
        centred = (X[first : first + 4096] - mean) * roots[first : first + 4096, None]
        gram += centred.T @ centred
    flat = np.diag(gram) <= 1e-24 * weights.sum() * mean**2
    gram[flat], gram[:, flat] = 0.0, 0.0
    gram[np.diag_indices_from(gram)] += likelihood.ridge
    flat &= likelihood.ridge == 0
    norms = np.where(flat, np.where(mean == 0, 1.0, np.abs(mean)), np.sqrt(np.diag(gram)))
    gram /= np.outer(norms, norms)
    values, vectors = np.linalg.eigh(gram)
    collinear = (np.abs(vectors[:, values < 1e-11]) > 1e-6).any(axis=1)
    if likelihood.prior_rate is not None:
        pull = np.exp(likelihood.log_a0) * np.outer(mean / norms, mean / norms)
        values, vectors = np.linalg.eigh(gram + pull / max(1.0, np.trace(pull) / 1e3))
    kept = values >= 1e-11
    root = vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]
    return root, (np.abs(vectors[:, ~kept]) > 1e-6).any(axis=1), collinear


def maximize(
    likelihood: MarginalLikelihood, discount: float | None, start: Floats | None = None
) -> LikelihoodMaximum:
    """``start`` is one more point to search from, with NaN where the caller gave no value."""
    search, layout = _LikelihoodSearch(likelihood, discount), likelihood.layout
    loss, z = search.best()
    if start is not None:
        given = search.descend(search.place(np.where(np.isnan(start), search.theta(z), start)))
        loss, z = min((loss, z), given, key=lambda pair: pair[0])
    if layout.family.overdispersed:
        loss, z = search.prefer_poisson(loss, z)
    nu = layout.family.constants(search.theta(z)[layout.shapes])[0]
    kinked = bool(layout.location_names) and nu <= KINKED_NU
    if kinked:
        z, settled = search.cross_kinks(loss, z)
    loss, gradient = search.loss(z)
    if loss >= IMPOSSIBLE:
        raise ValueError(
            "The likelihood is not finite. Look for extreme values in X and y, and rescale them."
        )

    room = np.minimum(z - search.bounds[:, 0], search.bounds[:, 1] - z)
    free = room > 1e-7
    steps = np.where(free, np.minimum(1e-4, room), 0.0)
    if kinked:
        steps[layout.location] = 2.0  # about two standard errors, to average over the kinks
    central = kinked or len(likelihood.X) <= FEW_ROWS
    at_z = None if central else gradient
    hessian = hessian_from_gradient(lambda at: search.loss(at)[1], z, steps, at_z)
    unbounded = search.unbounded(z, hessian)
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
    unknown[layout.coef] |= search.unknown | unbounded
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    trouble = None if settled else "the optimiser stopped short of a maximum"
    return LikelihoodMaximum(
        theta,
        likelihood.penalty(theta)[0] - loss,
        covariance,
        np.linalg.norm(jacobian, axis=1),
        search.n_iter,
        _describe_limit(search, theta, free) or trouble,
        search.collinear,
        unbounded,
    )


def _describe_limit(search: _LikelihoodSearch, theta: Floats, free: Bools) -> str | None:
    """Names a parameter at a limit, unless that is a model itself: no drift, or no noise."""
    stuck = ~free[: search.n_logs]
    stuck[0] &= search.discount is None and theta[0] < 0.5 ** (1 / search.gap)
    if search.layout.family.overdispersed:
        stuck[1] &= theta[1] < 1
    if not stuck.any():
        return None
    at = int(stuck.argmax())
    return f"{search.layout.names[at]} has run to its limit of {theta[at]:.3g}"
