"""Gaussian mixture emissions."""

from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import (
    check_floats,
    check_integer,
    check_number,
    check_option,
    check_options,
    check_probabilities,
)
from skrel._core.scaling import ColumnScale, has_readings
from skrel._core.typing import Floats, Ints
from skrel.emissions._base import Emission, by_first_column
from skrel.emissions._mixture import GaussianRows, Mixture, Moments
from skrel.emissions._mixture_start import choose_count, count_parameters, start_mixture
from skrel.emissions._mixture_update import update, variance_floor

MAX_COMPONENTS = 1000
_PARTS = ("weights", "means", "covariances")


class Gaussian(Emission):
    """A mixture of multivariate normal distributions in each state.

    Missing cells are integrated out, in the density and in the update.

    Parameters
    ----------
    n_components : int, list of int or "auto", default=1
        Components per state. ``"auto"`` takes, for each state, the count from 1 to 10 with the
        lowest BIC on the rows that the start assigns to it. Starting values override it.
    covariance_type : {"full", "diag", "tied"}, default="full"
        ``"tied"`` is one full matrix shared by all components of all states.
    reg_covar : float, default=1e-6
        The variance floor, as a share of each sensor's variance in the training data. A
        quantised sensor's floor is at least its rounding error, step² / 12. A component with
        too few rows to determine a covariance keeps the one it has. 0 turns all three off.
    weights_init, means_init, covariances_init : list by state, default=None
        Starting values of shapes (K,), (K, p) and (K, p, p), where K may differ by state.
        Diagonal covariances may also have shape (K, p).
    fixed : tuple of {"weights", "means", "covariances"}, default=()
        The parts that keep their starting values.

    Attributes
    ----------
    weights_, means_, covariances_ : list of ndarray
        By state, of shapes (K,), (K, p) and (K, p, p) whatever the covariance type.
    n_components_ : ndarray of shape (n_states,)
    n_parameters_ : int
    """

    def __init__(
        self,
        n_components: int | Sequence[int] | str = 1,
        covariance_type: str = "full",
        *,
        reg_covar: float = 1e-6,
        weights_init: Sequence[ArrayLike] | None = None,
        means_init: Sequence[ArrayLike] | None = None,
        covariances_init: Sequence[ArrayLike] | None = None,
        fixed: Collection[str] = (),
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar
        self.weights_init = weights_init
        self.means_init = means_init
        self.covariances_init = covariances_init
        self.fixed = fixed

    @classmethod
    def from_params(
        cls,
        *,
        weights: Sequence[ArrayLike] | None = None,
        means: Sequence[ArrayLike],
        covariances: Sequence[ArrayLike],
        **params: Any,
    ) -> Self:
        """Build a known emission. A later fit starts from these values.

        Parameters
        ----------
        weights : list of array of shape (K,), default=None
            By state, the weights of its K components; equal by default.
        means : list of array of shape (K, n_features)
            By state, the means of its components.
        covariances : list of array of shape (K, n_features, n_features)
            By state, their covariances. Diagonal ones may have shape (K, n_features).
        **params : dict
            Passed to the constructor.

        Returns
        -------
        Gaussian
            The emission.
        """
        emission = cls(
            weights_init=weights, means_init=means, covariances_init=covariances, **params
        )
        shapes = [check_floats(part, f"means[{state}]").shape for state, part in enumerate(means)]
        if not shapes or any(len(shape) != 2 or 0 in shape for shape in shapes):
            raise ValueError("means must hold, for each state, an array of shape (K, n_features).")
        counts = [shape[0] for shape in shapes]
        emission._size(len(shapes), shapes[0][1])
        emission._origin = emission._floor = np.zeros(shapes[0][1])
        given = {"weights": 1 / np.repeat(counts, counts), **emission._given(counts)}
        emission._mixture = emission._assemble(counts, given)
        return emission

    @property
    def weights_(self) -> list[Floats]:
        """The weights of the components: by state, of shape (K,)."""
        return self._by_state(self._mixture.weights)

    @property
    def means_(self) -> list[Floats]:
        """The means of the components: by state, of shape (K, p)."""
        return self._by_state(self._mixture.means + self._origin)

    @property
    def covariances_(self) -> list[Floats]:
        """The covariances of the components: by state, of shape (K, p, p)."""
        return self._by_state(self._mixture.matrices)

    @property
    def n_components_(self) -> Ints:
        """The number of components in each state."""
        return np.diff(self._mixture.first)

    @property
    def n_parameters_(self) -> int:
        counts = count_parameters(self._mixture)
        return sum(counts[part] for part in _PARTS if part not in self._fixed())

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        kind = self._kind()
        self._fixed()
        self._size(n_states, values.shape[1])
        # Working about the centre keeps a constant sensor exactly constant, however large.
        self._origin = ColumnScale.of(values[:: 1 + len(values) // 1000]).centre
        values = values - self._origin
        scale = ColumnScale.of(values)
        self._floor = variance_floor(scale, check_number(self.reg_covar, "reg_covar", 0))

        labels = np.where(has_readings(values), labels, -1)
        groups = [values[labels == state] for state in range(n_states)]
        counts = self._counts() or [choose_count(g, kind, scale, self._floor, rng) for g in groups]
        start = start_mixture(groups, counts, kind, scale, self._floor, rng)
        parts = {part: getattr(start, part) for part in _PARTS}
        self._mixture = self._assemble(counts, parts | self._given(counts))
        return self

    def check_training(self, values: Floats) -> None:
        self._check_sizes(values, n_spikes=0)

    def prepare(self, values: Floats, offsets: Ints) -> GaussianRows:
        return GaussianRows(values - self._origin)

    def evaluate(self, rows: GaussianRows) -> tuple[Floats, list[Floats]]:
        return self._mixture.evaluate(rows)

    def statistics(self, rows: GaussianRows, posterior: Floats, cache: list[Floats]) -> Moments:
        return self._mixture.moments(rows, posterior, cache)

    def maximize(self, statistics: Moments) -> None:
        self._mixture = update(self._mixture, statistics, self._floor, self._fixed())

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        values = rng.standard_normal((len(states), self.n_features_in_))
        parts = zip(self.weights_, self.means_, self.covariances_, strict=True)
        for state, (weights, means, covariances) in enumerate(parts):
            rows = np.flatnonzero(states == state)
            components = rng.choice(len(weights), len(rows), p=weights)
            for k, factor in enumerate(np.linalg.cholesky(covariances)):
                chosen = rows[components == k]
                values[chosen] = means[k] + values[chosen] @ factor.T
        return values

    def state_means(self) -> Floats:
        return np.array([w @ m for w, m in zip(self.weights_, self.means_, strict=True)])

    def impute(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        # Given the state and the row's other cells.
        expected, rows = self.predict(values, offsets, proba), self.prepare(values, offsets)
        if not rows.is_complete and len(rows.partial):
            expected[rows.partial] = self._mixture.fill(rows, proba) + self._origin
        return np.where(np.isnan(values), expected, values)

    def state_order(self) -> Ints | None:
        # By the mean of the first sensor, then the second; None if parameters were given.
        given = any(getattr(self, f"{part}_init") is not None for part in _PARTS)
        if given or np.ndim(self.n_components) > 0:
            return None
        return by_first_column(self.state_means())

    def reorder(self, order: Ints) -> None:
        old = self._mixture
        take = np.concatenate([np.arange(old.first[j], old.first[j + 1]) for j in order])
        parts = {part: getattr(old, part)[take] for part in _PARTS}
        self._mixture = self._assemble(self.n_components_[order].tolist(), parts)

    def _kind(self) -> str:
        return check_option(self.covariance_type, "covariance_type", ("full", "diag", "tied"))

    def _fixed(self) -> frozenset[str]:
        return check_options(self.fixed, "the emission's fixed", _PARTS)

    def _by_state(self, flat: Floats) -> list[Floats]:
        return np.split(flat.copy(), self._mixture.first[1:-1])

    def _assemble(self, counts: Sequence[int], parts: dict[str, Floats]) -> Mixture:
        return Mixture(np.cumsum([0, *counts], dtype=np.intp), kind=self._kind(), **parts)

    def _counts(self) -> list[int] | None:
        """Components by state, or None if they are to be chosen."""
        wanted: Any = self.n_components
        for part in _PARTS:
            if (given := getattr(self, f"{part}_init")) is not None:
                wanted = [len(np.atleast_1d(entry)) for entry in self._listed(given, part)]
        if isinstance(wanted, str):
            check_option(wanted, "n_components, unless it is a number,", ["auto"])
            return None
        listed = [wanted] * self.n_states_ if np.ndim(wanted) == 0 else wanted
        listed = self._listed(listed, "n_components")
        return [check_integer(count, "n_components", 1, MAX_COMPONENTS) for count in listed]

    def _listed(self, by_state: Any, name: str) -> list[Any]:
        if not hasattr(by_state, "__len__") or len(by_state) != self.n_states_:
            raise ValueError(f"The emission's {name} must list each of {self.n_states_} states.")
        return list(by_state)

    def _given(self, counts: Sequence[int]) -> dict[str, Floats]:
        """The starting values that the user gave, checked and flattened."""
        p = self.n_features_in_
        checks = {
            "weights": lambda entry, name, k: check_probabilities(entry, name, (k,)),
            "means": lambda entry, name, k: check_floats(entry, name, (k, p)) - self._origin,
            "covariances": self._check_covariances,
        }
        given = {}
        for part, check in checks.items():
            if (by_state := getattr(self, f"{part}_init")) is not None:
                entries = enumerate(self._listed(by_state, part))
                given[part] = np.concatenate(
                    [check(e, f"{part}[{j}]", counts[j]) for j, e in entries]
                )
        shared = given.get("covariances")
        if self._kind() == "tied" and shared is not None and (shared != shared[0]).any():
            raise ValueError("With covariance_type='tied', all covariances must be equal.")
        return given

    def _check_covariances(self, entry: ArrayLike, name: str, count: int) -> Floats:
        p = self.n_features_in_
        matrices = check_floats(entry, name)
        if matrices.shape == (count, p):
            matrices = matrices[:, :, None] * np.eye(p)
        matrices = check_floats(matrices, name, (count, p, p))
        try:
            np.linalg.cholesky(matrices)
            valid = np.allclose(matrices, matrices.transpose(0, 2, 1), rtol=1e-8, atol=0)
        except np.linalg.LinAlgError:
            valid = False
        if not valid:
            raise ValueError(f"{name} must be symmetric and positive definite.")
        if self._kind() != "diag":
            return matrices
        if (matrices * (1 - np.eye(p))).any():
            raise ValueError(f"{name} is not diagonal; use covariance_type='full'.")
        return np.diagonal(matrices, axis1=1, axis2=2).copy()
