"""Emissions with heavy tails, whose columns are independent given the state."""

from abc import abstractmethod
from typing import Self

import numpy as np
from scipy.special import betaln, ndtr, ndtri

from skrel._core.checks import check_number
from skrel._core.scaling import ColumnScale
from skrel._core.typing import Floats, Ints
from skrel.emissions._base import NO_WEIGHT, Emission, Sums, by_first_column, soft_labels
from skrel.emissions._mixture_update import variance_floor


class _LocationScale(Emission):
    """Fitted by reweighted least squares, each step of which raises the likelihood."""

    reg_covar: float
    locations_: Floats
    scales_: Floats

    @abstractmethod
    def _log_standard(self, z: Floats) -> Floats:
        """The log density at unit scale."""

    @abstractmethod
    def _weight(self, z: Floats) -> Floats:
        """Minus the derivative of the log density, over z."""

    @abstractmethod
    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats: ...

    @property
    def n_parameters_(self) -> int:
        return 2 * self.locations_.size

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        self._size(n_states, values.shape[1])
        scale = ColumnScale.of(values)
        self._floor = variance_floor(
            scale, check_number(self.reg_covar, "reg_covar", 0, strict=True)
        )
        self.locations_, self.scales_ = (
            np.tile(a, (n_states, 1)) for a in (scale.centre, scale.spread)
        )
        clipped, weights = scale.clip(values), soft_labels(labels, n_states)
        for _ in range(5):
            self.maximize(self.statistics(clipped, weights, None))
        return self

    def evaluate(self, rows: Floats) -> tuple[Floats, None]:
        seen = ~np.isnan(rows)
        log_density = -(seen @ np.log(self.scales_.T))
        for state in range(self.n_states_):
            log_density[:, state] += (
                self._log_standard(self._scores(rows, seen, state)) * seen
            ).sum(axis=1)
        return log_density, None

    def statistics(self, rows: Floats, posterior: Floats, cache: None) -> Sums:
        seen, sums = ~np.isnan(rows), np.empty((3, *self.scales_.shape))
        for state, weights in enumerate(posterior.T):
            z = self._scores(rows, seen, state)
            damping = self._weight(z) * seen
            sums[:, state] = [weights @ terms for terms in (damping, damping * z, damping * z * z)]
        return Sums([posterior.T @ seen, *sums])

    def maximize(self, statistics: Sums) -> None:
        count, weight, first, second = statistics
        fed = (count > NO_WEIGHT) & (weight > 0)
        shift = np.divide(first, weight, out=np.zeros_like(first), where=fed)
        # One or two rows would collapse the scale onto the floor.
        ratio = np.divide(second - shift * first, count, out=np.ones_like(first), where=count > 2.5)
        self.locations_ = self.locations_ + shift * self.scales_
        self.scales_ = np.sqrt(np.maximum(ratio * self.scales_**2, self._floor))

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        return self.locations_[states] + self.scales_[states] * self._draw(
            (len(states), self.n_features_in_), rng
        )

    def state_means(self) -> Floats:
        return self.locations_

    def state_order(self) -> Ints:
        return by_first_column(self.locations_)

    def reorder(self, order: Ints) -> None:
        self.locations_, self.scales_ = self.locations_[order], self.scales_[order]

    def _scores(self, rows: Floats, seen: Floats, state: int) -> Floats:
        residuals = np.clip(np.where(seen, rows - self.locations_[state], 0), -1e100, 1e100)
        return residuals / self.scales_[state]


class Huber(_LocationScale):
    """Normal within ``threshold`` scales of its location, and exponential beyond.

    Outliers barely move the location, but a huge one still inflates the scale; :class:`StudentT`
    resists that too.

    Parameters
    ----------
    threshold : float, default=1.345
        Where the tails begin, in scales.
    reg_covar : float, default=1e-6
        The floor under the squared scale, as in :class:`Gaussian`.

    Attributes
    ----------
    locations_, scales_ : ndarray of shape (n_states, n_features)
    """

    def __init__(self, threshold: float = 1.345, *, reg_covar: float = 1e-6) -> None:
        self.threshold = threshold
        self.reg_covar = reg_covar

    def _masses(self) -> tuple[float, float]:
        """The areas under the unnormalised centre and tails."""
        k = self.threshold
        return np.sqrt(2 * np.pi) * (2 * ndtr(k) - 1), 2 / k * np.exp(-k * k / 2)

    def _log_standard(self, z: Floats) -> Floats:
        size = np.abs(z)
        inner = np.minimum(size, self.threshold)
        return inner * (inner / 2 - size) - np.log(sum(self._masses()))

    def _weight(self, z: Floats) -> Floats:
        k = check_number(self.threshold, "threshold", 1e-3, 1e3)
        return k / np.maximum(np.abs(z), k)

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        k, (centre, tails) = self.threshold, self._masses()
        inner, outer = ndtri(rng.uniform(0.5, ndtr(k), shape)), k + rng.exponential(1 / k, shape)
        return rng.choice([-1, 1], shape) * np.where(
            rng.random(shape) < centre / (centre + tails), inner, outer
        )


class StudentT(_LocationScale):
    """Student's t, which all but ignores spikes of any size.

    Parameters
    ----------
    df : float, default=4.0
        The degrees of freedom, held fixed; fewer give heavier tails.
    reg_covar : float, default=1e-6
        The floor under the squared scale, as in :class:`Gaussian`.

    Attributes
    ----------
    locations_, scales_ : ndarray of shape (n_states, n_features)
    """

    def __init__(self, df: float = 4.0, *, reg_covar: float = 1e-6) -> None:
        self.df = df
        self.reg_covar = reg_covar

    def _log_standard(self, z: Floats) -> Floats:
        df = self.df
        return -(df + 1) / 2 * np.log1p(z * z / df) - betaln(df / 2, 0.5) - np.log(df) / 2

    def _weight(self, z: Floats) -> Floats:
        df = check_number(self.df, "df", 0.1, 1e6)
        return (df + 1) / (df + z * z)

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.standard_t(self.df, shape)
