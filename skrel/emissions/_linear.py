"""Mixtures of linear models with normal errors: what the regression emissions share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from skrel._core.checks import check_integer, check_number, check_option
from skrel._core.clustering import cluster, local_means
from skrel._core.scaling import ColumnScale, has_readings
from skrel._core.typing import Bools, Floats, Ints
from skrel.emissions._base import NO_WEIGHT, Emission, Sums, draw_rows, soft_labels
from skrel.emissions._gaussian_kernel import ROW_MULTIPLE, mix_components
from skrel.emissions._missing_kernel import condition
from skrel.emissions._mixture import by_pattern, whiten
from skrel.emissions._mixture_update import best_covariances, variance_floor

#: Most states times components times the squared number of regressors.
MAX_CELLS = 50_000_000


@dataclass
class Design:
    """The usable rows of a shard, sorted by which responses they lack."""

    n_rows: int
    rows: Ints
    patterns: Ints
    regressors: Floats
    responses: Floats


class LinearEmission(Emission):
    """Works on standardised columns. A row without all its regressors is conditioned on: its
    density is 1 in every state. Missing responses are integrated out."""

    n_components: int
    covariance_type: str
    reg_covar: float
    _responses: list[int]

    @abstractmethod
    def _set_up(self, scores: Floats) -> None:
        """Fixes ``_responses`` and anything else that the regressors depend on."""

    @abstractmethod
    def _regressors(self, scores: Floats, offsets: Ints) -> Floats:
        """A column of ones and then the others, with NaN where they are unknown."""

    def _penalty_matrix(self, size: int) -> Floats:
        return np.zeros((size, size))

    @property
    def weights_(self) -> Floats:
        """The weights of the components, of shape (n_states, n_components)."""
        return self._weights.copy()

    @property
    def covariances_(self) -> Floats:
        """The covariance of each component's errors, in the responses' own units."""
        spread = self._scale.spread[self._responses]
        return self._by_state(self._covariances * np.outer(spread, spread))

    @property
    def n_parameters_(self) -> int:
        n_components, _, p = self._coefs.shape
        per_covariance = p if self.covariance_type == "diag" else p * (p + 1) // 2
        return self._coefs.size + n_components * (per_covariance + 1) - self.n_states_

    def start_features(self, values: Floats, offsets: Ints) -> Floats:
        return local_means(self._departures(values, offsets), offsets, reach=4)

    def row_features(self, values: Floats, offsets: Ints) -> Floats:
        return self._departures(values, offsets)

    def _departures(self, values: Floats, offsets: Ints) -> Floats:
        """Evidence of how the level, slopes and noise depart from one regression for all."""
        self._learn_scale(values)
        design = self.prepare(values, offsets)
        residuals = _pooled_residuals(design)
        # The leading direction of the regressors and of the residuals keeps this narrow.
        slopes = (
            _leading(design.regressors[:, 1:], 4)[:, :, None] * _leading(residuals, 2)[:, None, :]
        )
        evidence = np.column_stack(
            [residuals, slopes.reshape(len(residuals), -1), np.abs(residuals).mean(axis=1)]
        )
        features = np.full((len(values), evidence.shape[1]), np.nan)
        features[design.rows] = evidence
        return features

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        self._size(n_states, values.shape[1])
        count = check_integer(self.n_components, "n_components", 1, 1000)
        check_option(self.covariance_type, "covariance_type", ("full", "diag"))
        self._learn_scale(values)
        floor = variance_floor(
            self._scale, check_number(self.reg_covar, "reg_covar", 0, strict=True)
        )
        self._floor = (floor / self._scale.spread**2)[self._responses]
        design = self.prepare(self._scale.clip(values), offsets)
        size, p = design.regressors.shape[1], len(self._responses)
        if n_states * count * size**2 > MAX_CELLS:
            raise ValueError(
                f"{size:,} regressors are too many; use fewer lags, splines or columns."
            )

        self._weights = np.full((n_states, count), 1 / count)
        self._coefs: Floats = np.zeros((n_states * count, size, p))
        self._covariances = np.tile(np.diag(np.maximum(self._floor, 1)), (n_states * count, 1, 1))
        own, residuals = labels[design.rows], _pooled_residuals(design)
        components = np.full(len(own), -1)
        for state in range(n_states):
            components[own == state] = state * count + cluster(residuals[own == state], count, rng)
        for _ in range(2):  # the second pass fills missing responses from the first
            self.maximize(self._weighted_sums(design, soft_labels(components, n_states * count).T))
        return self

    def prepare(self, values: Floats, offsets: Ints) -> Design:
        scores = self._standardize(values)
        regressors, responses = self._regressors(scores, offsets), scores[:, self._responses]
        usable = np.flatnonzero(_complete(regressors) & has_readings(responses))
        order, patterns = by_pattern(np.isnan(responses[usable]))
        rows = usable[order]
        return Design(
            len(values), rows, patterns, regressors[rows], np.ascontiguousarray(responses[rows])
        )

    def evaluate(self, rows: Design) -> tuple[Floats, Floats]:
        n = len(rows.rows)
        joint = np.zeros((len(self._coefs), -(-n // ROW_MULTIPLE) * ROW_MULTIPLE))
        with np.errstate(divide="ignore"):
            log_weights = np.log(self._weights).ravel()
        for component, whitener in enumerate(whiten(self._covariances)):
            filled, correction, _ = self._residuals(rows, component, whitener)
            white = filled @ whitener.T
            log_scale = (
                log_weights[component] + np.log(whitener.diagonal() / np.sqrt(2 * np.pi)).sum()
            )
            joint[component, :n] = log_scale + correction - np.einsum("ij,ij->i", white, white) / 2
        first = np.arange(self.n_states_ + 1) * self._weights.shape[1]
        in_own_units = ~np.isnan(rows.responses) @ np.log(self._scale.spread[self._responses])
        log_density = np.zeros((rows.n_rows, self.n_states_))
        log_density[rows.rows] = mix_components(joint, first, n) - in_own_units[:, None]
        return log_density, joint[:, :n]

    def statistics(self, rows: Design, posterior: Floats, cache: Floats) -> Sums:
        return self._weighted_sums(
            rows, cache * posterior[rows.rows].T.repeat(self._weights.shape[1], axis=0)
        )

    def maximize(self, statistics: Sums) -> None:
        weight, gram, cross, scatter = statistics
        by_state = weight.reshape(self._weights.shape)
        totals = by_state.sum(axis=1, keepdims=True)
        self._weights = np.divide(
            by_state, totals, out=self._weights.copy(), where=totals > NO_WEIGHT
        )

        penalty = self._penalty_matrix(gram.shape[1])
        gram, pull = gram + penalty, cross - penalty @ self._coefs
        # Damping the step, not the coefficients, copes with collinear regressors and still ascends.
        damping = 1e-10 * np.diagonal(gram, axis1=1, axis2=2) + 1e-10
        step = np.linalg.solve(gram + damping[:, :, None] * np.eye(len(penalty)), pull)
        step[weight <= NO_WEIGHT] = 0
        change = step.mT @ (gram @ step - 2 * pull)
        scatter = scatter + self._coefs.mT @ penalty @ self._coefs + (change + change.mT) / 2
        self._coefs = self._coefs + step

        identity, spare = np.eye(len(self._floor)), weight - len(penalty)
        if self.covariance_type == "diag":
            old, scatter = (np.diagonal(a, axis1=1, axis2=2) for a in (self._covariances, scatter))
            self._covariances = (
                best_covariances(old, weight, scatter, self._floor, spare)[:, :, None] * identity
            )
        else:
            self._covariances = best_covariances(
                self._covariances, weight, scatter, self._floor, spare
            )

    def penalty(self) -> float:
        white = self._coefs @ whiten(self._covariances).mT
        return float((white * (self._penalty_matrix(white.shape[1]) @ white)).sum() / 2)

    def reorder(self, order: Ints) -> None:
        self._coefs, self._covariances = (
            self._by_state(flat)[order].reshape(flat.shape)
            for flat in (self._coefs, self._covariances)
        )
        self._weights = self._weights[order]

    def state_order(self) -> Ints:
        # By the first response's intercept, at the mean of the regressors.
        return np.argsort(self._mean_coefs()[:, 0, 0])

    def _learn_scale(self, values: Floats) -> None:
        self._scale = ColumnScale.of(values)
        self._set_up(self._standardize(values))

    def _standardize(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip((values - self._scale.centre) / self._scale.spread, -1e50, 1e50)

    def _restore(self, scores: Floats) -> Floats:
        return scores * self._scale.spread + self._scale.centre

    def _by_state(self, flat: Floats) -> Floats:
        return flat.reshape(*self._weights.shape, *flat.shape[1:])

    def _mean_coefs(self) -> Floats:
        return np.einsum("jk,jkrp->jrp", self._weights, self._by_state(self._coefs))

    def _expected(self, regressors: Floats, proba: Floats) -> Floats:
        """The mean standardised response."""
        return np.sum(
            [
                w[:, None] * (regressors @ c)
                for w, c in zip(proba.T, self._mean_coefs(), strict=True)
            ],
            axis=0,
        )

    def _draw_errors(self, states: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        components = states * self._weights.shape[1] + draw_rows(self._weights, states, rng)
        errors = rng.standard_normal((len(states), len(self._responses)))
        for component, factor in enumerate(np.linalg.cholesky(self._covariances)):
            errors[components == component] @= factor.T
        return components, errors

    def _residuals(
        self, rows: Design, component: int, whitener: Floats, weights: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        residuals = rows.responses - rows.regressors @ self._coefs[component]
        return condition(
            residuals, rows.patterns, np.zeros(len(whitener)), whitener.T @ whitener, weights
        )

    def _weighted_sums(self, rows: Design, weights: Floats) -> Sums:
        """About the present coefficients, which keeps their digits."""
        parts = []
        for component, whitener in enumerate(whiten(self._covariances)):
            weight = np.ascontiguousarray(weights[component])
            filled, _, uncertainty = self._residuals(rows, component, whitener, weight)
            weighted = rows.regressors.T * weight
            scatter = (filled.T * weight) @ filled + uncertainty
            parts.append((weight.sum(), weighted @ rows.regressors, weighted @ filled, scatter))
        return Sums(map(np.array, zip(*parts, strict=True)))


def _complete(regressors: Floats) -> Bools:
    return ~np.isnan(regressors).any(axis=1)


def _pooled_residuals(design: Design) -> Floats:
    if not len(design.rows):
        raise ValueError(
            f"No row has both a response and all its regressors (n_samples = {design.n_rows}). "
            "Drop or impute columns that are mostly missing, or use fewer lags."
        )
    regressors, responses = (
        np.clip(np.nan_to_num(a), -10, 10) for a in (design.regressors, design.responses)
    )
    residuals = responses - regressors @ np.linalg.lstsq(regressors, responses)[0]
    return np.where(np.isnan(design.responses), 0, residuals)


def _leading(columns: Floats, count: int) -> Floats:
    """The first principal components."""
    centred = np.clip(columns, -10, 10)
    centred -= centred.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count]
