"""The rows of a time series model, reduced to the terms that the filter takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.ngss._level.families import ObservationFamily, ParameterLayout
from skrel.ngss._level.likelihood import MarginalLikelihood

#: The attributes of ``SeriesRows`` that have an entry for each row.
PER_ROW = ("y", "X", "Z", "log_exposure", "gaps")


@saved_as("ngss.rows")
@dataclass
class SeriesRows:
    """Sorted rows in runs, each of which has a level of its own. NaN in ``y`` is missing."""

    y: Floats
    X: Floats
    #: The location is ``centre + Z @ location_coef``.
    Z: Floats
    centre: float
    log_exposure: Floats
    gaps: Floats
    offsets: Ints

    def window(self, size: int) -> "SeriesRows":
        """The stretch of at most ``size`` rows that has the most y above 0."""
        if len(self.y) <= size:
            return self
        found = np.r_[0, np.cumsum(self.y > 0)]
        first = int((found[size:] - found[:-size]).argmax())
        part, offsets = slice(first, first + size), np.unique((self.offsets - first).clip(0, size))
        cells = {name: getattr(self, name)[part] for name in PER_ROW}
        return replace(self, offsets=offsets, **cells)

    def predictors(self, layout: ParameterLayout, theta: Floats) -> tuple[Floats, Floats]:
        """The log of the state over the level, and the location."""
        link = layout.family.link(layout.family.constants(theta[layout.shapes])[0])
        eta = self.X @ (link * theta[layout.coef]) + self.log_exposure
        return eta, self.centre + self.Z @ theta[layout.location]

    def terms(self, layout: ParameterLayout, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """H, k and log C of each row."""
        family, seen = layout.family, ~np.isnan(self.y)
        nu, k, log_kappa = family.constants(theta[layout.shapes])
        eta, location = self.predictors(layout, theta)
        if family.kind == "count":
            k, log_h, log_c = self.y, -_log_factorial(np.where(seen, self.y, 0.0)), eta
        else:
            with np.errstate(divide="ignore"):
                log_size = np.log(np.abs(self.y - location))
            log_h, log_c = _log_h(family, nu, k, log_kappa, log_size), log_kappa + nu * log_size
            log_c = log_c + eta
        return (
            np.where(seen, log_h + k * eta, 0.0),
            np.where(seen, k, 0.0),
            np.where(seen, log_c, -np.inf),
        )


def _log_factorial(counts: Floats) -> Floats:
    """From a table, where the counts are whole and repeat."""
    top = counts.max()
    if top < len(counts) and ((whole := counts.astype(np.intp)) == counts).all():
        return gammaln(np.arange(1, top + 2))[whole]
    return gammaln(counts + 1)


def _log_h(family: ObservationFamily, nu: float, k: float, log_kappa: float, log_y: Any) -> Any:
    if family.kind == "positive":
        return np.log(nu) + (nu * k - 1) * log_y - gammaln(k)
    return np.log(nu / 2) + log_kappa / nu - gammaln(k)


class SeriesLikelihood(MarginalLikelihood):
    """``SeriesRows.terms`` with all that does not depend on the parameters done once."""

    def __init__(
        self, layout: ParameterLayout, rows: SeriesRows, prior: tuple[float, float | None]
    ) -> None:
        seen, kind = ~np.isnan(rows.y), layout.family.kind
        # BLAS multiplies a tall, thin matrix faster by columns.
        self.X, self.Z, self.n_observed = np.asfortranarray(rows.X), rows.Z, int(seen.sum())
        self.n_informative = self.n_observed
        self._seen, self._n_location = seen, rows.Z.shape[1]
        self._y = np.where(seen, rows.y - rows.centre, 0.0 if kind == "count" else 1.0)
        self._offset = np.where(seen, rows.log_exposure, -np.inf)
        self._has_offset = bool(self._offset.any())
        self.information = self._y if kind == "count" else seen.astype(np.float64)
        self._x_total = self.information @ self.X
        if kind == "count":
            self._constant = self._y @ rows.log_exposure - _log_factorial(self._y).sum()
        else:
            with np.errstate(divide="ignore"):
                self._log_size = np.log(np.abs(self._y))
            self._mean_log_size = self._log_size[seen].mean()
        informative = self._y != (self._y[seen][0] if self._n_location else 0.0)
        super().__init__(layout, rows.gaps, rows.offsets, seen, seen & informative, prior)

    def terms(self, shapes: Floats, linear: Floats) -> tuple[Any, Floats, Floats]:
        # Transposes let a vector over the rows broadcast against one or many parameter sets.
        family, coef = self.layout.family, linear[self._n_location :]
        if family.kind == "count":
            log_c = (self.X @ coef).T
            if self._has_offset:
                log_c += self._offset
            return self._constant + self._x_total @ coef, self._y, log_c.T
        nu, k, log_kappa = family.constants(shapes)
        coef = family.link(nu) * coef
        log_size = self._log_size
        if self._n_location:
            with np.errstate(divide="ignore"):
                log_size = np.log(np.abs(self._y - (self.Z @ linear[: self._n_location]).T))
        log_c = ((self.X @ coef).T + (self._offset + log_kappa + nu * log_size)).T
        h = self.n_observed * _log_h(family, nu, k, log_kappa, self._mean_log_size)
        return h + k * (self._x_total @ coef), k * self.information, log_c

    def pull_back(self, theta: Floats, log_c: Floats, by_log_c: Floats, by_k: float) -> Floats:
        layout, family, n = self.layout, self.layout.family, self.n_observed
        if family.kind == "count":
            return self._x_total + by_log_c @ self.X
        nu, k, log_kappa = family.constants(theta[layout.shapes])
        coef, link = theta[layout.coef], family.link(nu)
        by_coef = k * self._x_total + by_log_c @ self.X
        by_k += link * (self._x_total @ coef)
        by_location = np.empty(0)
        if family.kind == "positive":
            by_nu = n * (1 / nu + k * self._mean_log_size) + by_log_c @ self._log_size
            by_nu -= by_coef @ coef if family.name == "sr_weibull" else 0.0
            by_shape = {"nu": by_nu, "chi": by_k + n * (nu * self._mean_log_size - digamma(k))}
        else:
            residual = self._y - self.Z @ theta[layout.location]
            residual[residual == 0] = 1.0  # C is 0 there, and so is by_log_c
            by_location = -nu * (by_log_c / residual) @ self.Z
            first, third = digamma(1 / nu), digamma(3 / nu)
            by_nu = n * (1 / nu + 1.5 * (first - third) / nu**2) - by_k / nu**2
            by_nu += by_log_c @ np.log(np.abs(residual))
            by_shape = {"nu": by_nu + by_log_c.sum() * (log_kappa + (first - 3 * third) / 2) / nu}
        return np.concatenate([[by_shape[s] for s in family.shapes], by_location, link * by_coef])

    def start(self) -> tuple[Floats, Floats]:
        family, y = self.layout.family, self._y[self._seen]
        if family.kind == "count":
            return super().start()
        if family.kind == "positive":
            # Differences are free of the level's drift.
            spread = max(np.sqrt(np.mean(np.diff(np.log(y)) ** 2) / 2), 1e-4)
            guess = {"nu": 1.28 / spread, "chi": 1.0}
            if "nu" not in family.shapes:
                guess["chi"] = 1 / spread**2 + 0.5 / spread
            return np.array([guess[s] for s in family.shapes]), np.empty((0, 0))
        shapes = np.full(len(family.shapes), 1.5)
        if not self._n_location:
            return shapes, np.empty((0, 0))
        Z = self.Z[self._seen]
        norms = np.linalg.norm(Z, axis=0)
        if not norms.all() or np.linalg.matrix_rank(Z / norms) < Z.shape[1]:
            raise ValueError("The columns in location_cols are collinear or zero. Drop one.")
        location, root = _local_least_squares(Z / norms, y)
        return np.r_[shapes, location / norms], root / norms[:, None]


def _local_least_squares(Z: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Coefficients and a root of their covariance, when the variance drifts from row to row."""
    spread, window = np.ones(len(y)), np.full(15, 1 / 15)
    for _ in range(8):
        q, r = np.linalg.qr(Z / spread[:, None])
        root = np.linalg.inv(r)
        location = root @ (q.T @ (y / spread))
        errors = np.abs(y - Z @ location)
        if errors.mean() <= 1e-14 * np.abs(y).max():
            raise ValueError(
                "The location fits y exactly, which leaves no variance to model. Use fewer "
                "location_cols, or more rows."
            )
        spread = np.convolve(np.pad(errors, 7, "symmetric"), window, "valid")
        spread = spread.clip(np.quantile(errors[errors > 0], 0.05))
    return location, root
