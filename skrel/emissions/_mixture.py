"""The E-step of Gaussian mixtures: densities and weighted moments, with missing cells."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy.linalg.lapack import dtrtri

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel.emissions import _gaussian_kernel as kernel
from skrel.emissions._base import LARGEST_READING
from skrel.emissions._missing_kernel import condition


class Block:
    """Complete rows, in both layouts that the kernels read."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        width = -(-len(values) // kernel.ROW_MULTIPLE) * kernel.ROW_MULTIPLE
        self.columns = np.zeros((values.shape[1], width))
        self.columns[:, : len(values)] = values.T


def by_pattern(missing: Bools) -> tuple[Ints, Ints]:
    """An order that groups rows by the cells they lack, and the offsets of the groups."""
    keys = np.packbits(missing, axis=1)
    order = np.lexsort(keys.T)
    changes = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1)) + 1
    return order, np.unique(np.concatenate([[0], changes, [len(order)]])).astype(np.intp)


class GaussianRows:
    """A shard's rows: complete, partly missing (grouped by pattern) and empty."""

    def __init__(self, values: Floats) -> None:
        self.n_rows = len(values)
        missing = np.isnan(values)
        self.is_complete = not missing.any()
        if self.is_complete:
            self.block = Block(values)
            return
        n_missing = missing.sum(axis=1)
        self.complete = np.flatnonzero(n_missing == 0)
        self.empty = np.flatnonzero(n_missing == values.shape[1])
        partial = np.flatnonzero((n_missing > 0) & (n_missing < values.shape[1]))
        order, self.patterns = by_pattern(missing[partial])
        self.partial = partial[order]
        self.partial_values = values[self.partial].clip(-LARGEST_READING, LARGEST_READING)
        self.block = Block(values[self.complete])


@dataclass
class Moments:
    """Weight, mean and scatter about that mean, by component. Diagonal scatter is 2-D."""

    weight: Floats
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, block: Block, weights: Floats, diagonal: bool) -> "Moments":
        weight = weights.sum(axis=1)
        mean = (weights @ block.columns.T) / np.where(weight > 0, weight, 1)[:, None]
        if diagonal:
            return cls(weight, mean, kernel.diagonal_scatter(block.columns, weights, mean))
        return cls(weight, mean, kernel.full_scatter(block.values, weights, mean))

    def __add__(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        share = other.weight / np.where(weight > 0, weight, 1)
        mean = self.mean * (1 - share)[:, None] + other.mean * share[:, None]
        between = self.squares(other.mean - self.mean, self.weight * share)
        return Moments(weight, mean, self.scatter + other.scatter + between)

    def squares(self, offset: Floats, weight: Floats) -> Floats:
        """The scatter of ``weight`` rows that lie ``offset`` from the mean."""
        scaled = offset * np.sqrt(weight)[:, None]
        return scaled**2 if self.scatter.ndim == 2 else scaled[:, :, None] * scaled[:, None, :]


@saved_as("emissions.mixture")
class Mixture:
    """The components of all states in flat arrays; state j has first[j] to first[j + 1]."""

    def __init__(
        self, first: Ints, weights: Floats, means: Floats, covariances: Floats, kind: str
    ) -> None:
        self.first, self.weights, self.means, self.kind = first, weights, means, kind
        #: (n_components, p) if diagonal, else (n_components, p, p).
        self.covariances = covariances
        if kind == "diag":
            self.whiteners = inverse_std = 1 / np.sqrt(covariances)
        else:
            distinct = whiten(covariances[:1] if kind == "tied" else covariances)
            self.whiteners = np.ascontiguousarray(np.broadcast_to(distinct, covariances.shape))
            inverse_std = np.diagonal(self.whiteners, axis1=1, axis2=2)
        with np.errstate(divide="ignore"):
            self.log_weights = np.log(weights)
        self.log_scale = self.log_weights + np.log(inverse_std / np.sqrt(2 * np.pi)).sum(axis=1)

    @property
    def matrices(self) -> Floats:
        if self.kind == "diag":
            return self.covariances[:, :, None] * np.eye(self.means.shape[1])
        return self.covariances

    @property
    def states(self) -> Ints:
        """The state of each component."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def evaluate(self, rows: GaussianRows) -> tuple[Floats, list[Floats]]:
        """Log densities by state, and responsibilities for the complete and the partial rows."""
        joint = self._joint(rows.block, slice(None))
        density = kernel.mix_components(joint, self.first, len(rows.block.values))
        if rows.is_complete:
            return density, [joint]
        log_density = np.zeros((rows.n_rows, density.shape[1]))
        log_density[rows.complete] = density
        if not len(rows.partial):
            return log_density, [joint]
        partial = np.vstack([self._partial_joint(rows, c) for c in range(len(self.weights))])
        log_density[rows.partial] = kernel.mix_components(partial, self.first, len(rows.partial))
        return log_density, [joint, partial]

    def moments(
        self, rows: GaussianRows, posterior: Floats, responsibilities: list[Floats]
    ) -> Moments:
        """Expected moments of the complete data. Overwrites the responsibilities."""
        diagonal = self.kind == "diag"
        weights = responsibilities[0]
        if rows.is_complete:
            kernel.weigh_components(weights, self.first, posterior)
            return Moments.of(rows.block, weights, diagonal)
        weight = posterior[rows.empty].sum(axis=0)[self.states] * self.weights
        total = Moments(weight, self.means, (self.covariances.T * weight).T)
        if len(rows.complete):
            kernel.weigh_components(weights, self.first, posterior[rows.complete])
            total += Moments.of(rows.block, weights, diagonal)
        if len(rows.partial):
            weights = responsibilities[1]
            kernel.weigh_components(weights, self.first, posterior[rows.partial])
            total += self._partial_moments(rows, weights)
        return total

    def fill(self, rows: GaussianRows, posterior: Floats) -> Floats:
        """The partial rows, with the mean of each missing cell given the row's other cells."""
        weights = self.evaluate(rows)[1][1]
        kernel.weigh_components(weights, self.first, posterior[rows.partial])
        shares = weights[:, : len(rows.partial), None]
        return reduce(add, (share * self._condition(rows, c)[0] for c, share in enumerate(shares)))

    def _joint(self, block: Block, part: slice) -> Floats:
        means, whiteners, log_scale = self.means[part], self.whiteners[part], self.log_scale[part]
        if self.kind == "diag":
            return kernel.diagonal_log_density(block.columns, means, whiteners, log_scale)
        white_means = np.einsum("cij,cj->ci", whiteners, means, order="C")
        if self.kind == "tied":
            with np.errstate(over="ignore", invalid="ignore"):  # the kernel caps the distance
                white = whiteners[0] @ block.columns
            return kernel.diagonal_log_density(white, white_means, np.ones_like(means), log_scale)
        return kernel.full_log_density(block.columns, white_means, whiteners, log_scale)

    def _condition(
        self, rows: GaussianRows, component: int, weights: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        whitener = self.whiteners[component]
        precision = np.diag(whitener**2) if self.kind == "diag" else whitener.T @ whitener
        mean = self.means[component]
        return condition(rows.partial_values, rows.patterns, mean, precision, weights)

    def _partial_joint(self, rows: GaussianRows, component: int) -> Floats:
        filled, correction, _ = self._condition(rows, component)
        joint = self._joint(Block(filled), slice(component, component + 1))
        joint[0, : len(filled)] += correction
        return joint

    def _partial_moments(self, rows: GaussianRows, weights: Floats) -> Moments:
        diagonal = self.kind == "diag"
        parts = []
        for component, row in enumerate(weights):
            filled, _, uncertainty = self._condition(rows, component, row)
            part = Moments.of(Block(filled), row[None], diagonal)
            part.scatter += np.diag(uncertainty) if diagonal else uncertainty
            parts.append((part.weight, part.mean, part.scatter))
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))


def whiten(covariances: Floats) -> Floats:
    """The inverse Cholesky factor of each matrix."""
    return np.array([dtrtri(factor, lower=1)[0] for factor in np.linalg.cholesky(covariances)])
