"""Laws of a continuous time X rounded up to whole steps."""

from abc import abstractmethod
from typing import Self

import numpy as np
from scipy import special

from skrel._core.checks import check_number
from skrel._core.typing import Floats
from skrel.durations._counts import Counts
from skrel.durations._logs import LOG_FLOOR, LOG_HALF, log_complement, log_of
from skrel.durations._parametric import ParametricLaw, check_positive
from skrel.durations._quadrature import count_steep_steps, log_gamma_masses
from skrel.durations._special import log_incomplete_gamma

_SUMMED_DURATIONS = 2**14
_MAX_SHAPE = 1e6


class RoundedUpLaw(ParametricLaw):
    """P(U = u) = P(u - 1 < X <= u)."""

    @staticmethod
    @abstractmethod
    def _log_sides(x: Floats, first: Floats, second: Floats, /) -> tuple[Floats, Floats]:
        """log P(X <= x) and log P(X > x), both finite, for x > 0 and the two parameters."""

    @abstractmethod
    def _log_partial_moments(self, orders: Floats, x: float) -> Floats:
        """log E[X^k; X > x] for each order k."""

    def _log_survival(self, durations: Floats) -> Floats:
        return self._log_sides(durations, *self._values())[1]

    def _log_mass(self, durations: Floats) -> Floats:
        edges = np.stack([np.maximum(durations - 1, 1), durations], axis=-1)
        below, above = self._log_sides(edges, *self._values())
        return np.where(durations == 1, below[:, 1], _log_between(below, above)[:, 0])

    def _log_cells(self, n: int, max_duration: int | None, *values: Floats) -> Floats:
        return self._log_cells_up_to(np.arange(1.0, n + 1), max_duration, *values)

    def _log_cells_up_to(self, edges: Floats, max_duration: int | None, *values: Floats) -> Floats:
        """As ``_log_cells``, for cells that end at the given edges."""
        if max_duration is not None and max_duration > edges[-1]:
            edges = np.append(edges, max_duration)
        below, above = self._log_sides(edges, *values)
        rest = [above[..., -1:]] if max_duration is None else []
        return np.concatenate([below[..., :1], _log_between(below, above), *rest], axis=-1)

    def _moments(self) -> tuple[float, float]:
        # Past the summed durations the density is flat within a step, so U is X + 1/2 plus
        # uniform noise; the terms in `edge` are the Euler-Maclaurin correction at the join.
        u = float(self.quantile(1e-30)) + np.arange(_SUMMED_DURATIONS, dtype=np.float64)
        pmf = np.exp(self._log_mass(u))
        end, edge = float(u[-1]), float(pmf[-1]) / 12
        with np.errstate(over="ignore"):
            mass, first, second = np.exp(self._log_partial_moments(np.arange(3.0), end)).tolist()
        mean = float(pmf @ u) + first + mass / 2 + edge
        if second > 1e300:
            return mean, np.inf
        centre = mean - 0.5
        rest = second - 2 * centre * first + (centre**2 + 1 / 12) * mass + 2 * (end - centre) * edge
        return mean, float(pmf @ (u - mean) ** 2) + max(rest, 0.0)


def _log_between(below: Floats, above: Floats) -> Floats:
    """Log masses between neighbouring edges, from the side of the median that keeps digits."""
    early = below[..., 1:] < LOG_HALF
    larger = np.where(early, below[..., 1:], above[..., :-1])
    smaller = np.where(early, below[..., :-1], above[..., 1:])
    log_share = log_of(-np.expm1(np.minimum(smaller - larger, 0.0)))
    return np.maximum(larger + log_share, LOG_FLOOR)


class Gamma(RoundedUpLaw):
    """A gamma time, rounded up to whole steps.

    Parameters
    ----------
    shape : float
        From 1e-6 to 1e6.
    scale : float
        From 1e-12 to 1e12. The mean before rounding is ``shape * scale``.
    """

    family = "gamma"
    shape: float
    scale: float
    _fitted = ("shape", "scale")
    _box = np.log([[1e-3, 1e-3], [1e5, 1e8]])

    def __init__(self, shape: float, scale: float) -> None:
        vars(self).update(
            shape=check_positive(shape, "shape", _MAX_SHAPE), scale=check_positive(scale, "scale")
        )

    @staticmethod
    def _log_sides(x: Floats, shape: Floats, scale: Floats, /) -> tuple[Floats, Floats]:
        return log_incomplete_gamma(shape, x / scale)

    def _log_cells(self, n: int, max_duration: int | None, *values: Floats) -> Floats:
        steep = count_steep_steps(n, *values)
        if steep == n:
            return super()._log_cells(n, max_duration, *values)
        # The gentle steps go in as one cell, which the quadrature then replaces.
        cells = self._log_cells_up_to(
            np.append(np.arange(1.0, steep + 1), n), max_duration, *values
        )
        gentle = log_gamma_masses(steep + 1, n, *values)
        return np.concatenate([cells[..., :steep], gentle, cells[..., steep + 1 :]], axis=-1)

    def _log_partial_moments(self, orders: Floats, x: float) -> Floats:
        log_share = log_incomplete_gamma(self.shape + orders, np.array(x / self.scale))[1]
        return np.log(special.poch(self.shape, orders) * self.scale**orders) + log_share

    def _coordinates(self) -> Floats:
        # The likelihood is nearly separable in shape and mean, but a ridge in shape and scale.
        return np.log([self.shape, self.shape * self.scale])

    @staticmethod
    def _values_at(coordinates: Floats) -> tuple[Floats, ...]:
        shape, mean = np.exp(coordinates)
        return shape, mean / shape

    @classmethod
    def _start(cls, counts: Counts) -> Self:
        mean, variance = counts.moments()
        shape = float(np.clip(mean**2 / variance, 1e-2, 1e4))
        return cls(shape, mean / shape)


class Weibull(RoundedUpLaw):
    """A Weibull time, rounded up to whole steps: P(U > u) = exp(-(u / scale)^shape).

    Parameters
    ----------
    shape : float
        From 1e-6 to 1e6. Above 1, the hazard rises with age.
    scale : float
        From 1e-12 to 1e12.
    """

    family = "weibull"
    shape: float
    scale: float
    _fitted = ("shape", "scale")
    _box = np.log([[2e-2, 1e-6], [5e2, 1e9]])

    def __init__(self, shape: float, scale: float) -> None:
        vars(self).update(
            shape=check_positive(shape, "shape", _MAX_SHAPE), scale=check_positive(scale, "scale")
        )

    @classmethod
    def from_discrete(cls, q: float, beta: float) -> Self:
        """The discrete Weibull law in its usual parameters: P(U > u) = q^(u^beta).

        Parameters
        ----------
        q : float
            The chance of lasting more than one step, strictly between 0 and 1.
        beta : float
            The shape.

        Returns
        -------
        Weibull
            The same law, by shape and scale.
        """
        rate = -np.log(check_number(q, "q", 0, 1, strict=True))
        beta = check_positive(beta, "beta", _MAX_SHAPE)
        return cls(beta, float(np.exp(min(-np.log(rate) / beta, 700))))

    @property
    def discrete_params(self) -> dict[str, float]:
        """The arguments of :meth:`from_discrete` that give this law."""
        return {"q": float(self.tail(2)), "beta": self.shape}

    @staticmethod
    def _log_sides(x: Floats, shape: Floats, scale: Floats, /) -> tuple[Floats, Floats]:
        log_hazard = shape * np.log(x / scale)
        above = -np.exp(np.minimum(log_hazard, np.log(-LOG_FLOOR)))
        # A tiny cumulative hazard equals the probability, and its log cannot underflow.
        return np.where(log_hazard < -40, log_hazard, log_complement(above)), above

    def _log_partial_moments(self, orders: Floats, x: float) -> Floats:
        hazard = np.maximum(-self._log_survival(np.array([x])), 1e-300)
        power = 1 + orders / self.shape
        log_share = log_incomplete_gamma(power, hazard)[1]
        return orders * np.log(self.scale) + special.gammaln(power) + log_share

    @classmethod
    def _start(cls, counts: Counts) -> Self:
        # The log of a Weibull time has a Gumbel law.
        mean, variance = counts.moments(of_log=True)
        shape = min(np.pi / np.sqrt(6 * variance), 100.0)
        return cls(shape, np.exp(mean + np.euler_gamma / shape))


class LogNormal(RoundedUpLaw):
    """A lognormal time, rounded up to whole steps.

    Parameters
    ----------
    meanlog : float
        The mean of the log of the time, from -100 to 100.
    sdlog : float
        Its standard deviation, from 1e-6 to 1e6.
    """

    family = "lognormal"
    meanlog: float
    sdlog: float
    _fitted = ("meanlog", "sdlog")
    _box = np.array([[-20, np.log(2e-3)], [25, np.log(20)]])

    def __init__(self, meanlog: float, sdlog: float) -> None:
        vars(self).update(
            meanlog=check_number(meanlog, "meanlog", -100, 100),
            sdlog=check_positive(sdlog, "sdlog", _MAX_SHAPE),
        )

    @staticmethod
    def _log_sides(x: Floats, meanlog: Floats, sdlog: Floats, /) -> tuple[Floats, Floats]:
        z = (np.log(x) - meanlog) / sdlog
        smaller = special.log_ndtr(-np.abs(z))
        larger = np.log1p(-np.exp(smaller))
        return np.where(z < 0, smaller, larger), np.where(z < 0, larger, smaller)

    def _log_partial_moments(self, orders: Floats, x: float) -> Floats:
        log_share = special.log_ndtr((self.meanlog - np.log(x)) / self.sdlog + orders * self.sdlog)
        return orders * self.meanlog + (orders * self.sdlog) ** 2 / 2 + log_share

    def _coordinates(self) -> Floats:
        return np.array([self.meanlog, np.log(self.sdlog)])

    @staticmethod
    def _values_at(coordinates: Floats) -> tuple[Floats, ...]:
        return coordinates[0], np.exp(coordinates[1])

    @classmethod
    def _start(cls, counts: Counts) -> Self:
        mean, variance = counts.moments(of_log=True)
        return cls(mean, max(np.sqrt(variance), 1e-2))
