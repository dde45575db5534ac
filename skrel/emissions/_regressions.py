"""Emissions in which some readings depend on others, or on earlier ones."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, null_space

from skrel._core.checks import check_integer, check_number
from skrel._core.scaling import has_readings
from skrel._core.typing import ColumnKey, Floats, Ints
from skrel._panel import Features
from skrel.emissions._linear import LinearEmission
from skrel.emissions._splines import SplineBasis, roughness

#: ``sample`` draws covariates from at most this many of the training rows.
MAX_KEPT_ROWS = 500


class _OnCovariates(LinearEmission):
    response_cols: Sequence[ColumnKey] | None

    def bind(self, features: Features) -> None:
        super().bind(features)
        last = [len(features.all) - 1]
        self._responses = (
            last
            if self.response_cols is None
            else features.locate(self.response_cols, "response_cols")
        )
        self._covariates = [i for i in range(len(features.all)) if i not in self._responses]

    def predict(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        # The expected responses beside the covariates; a missing covariate counts as its mean.
        scores = np.nan_to_num(self._standardize(values))
        scores[:, self._responses] = self._expected(self._regressors(scores, offsets), proba)
        predicted = self._restore(scores)
        given = values[:, self._covariates]
        predicted[:, self._covariates] = np.where(
            np.isnan(given), predicted[:, self._covariates], given
        )
        return predicted

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        # The model says nothing of the covariates, so they are drawn from training rows.
        scores = np.zeros((len(states), self.n_features_in_))
        scores[:, self._covariates] = rng.choice(self._kept_covariates, len(states))
        regressors = self._regressors(scores, offsets)
        components, responses = self._draw_errors(states, rng)
        for component, coefs in enumerate(self._coefs):
            responses[components == component] += regressors[components == component] @ coefs
        scores[:, self._responses] = responses
        return self._restore(scores)

    def _set_up(self, scores: Floats) -> None:
        covariates = scores[:, self._covariates]
        complete = covariates[~np.isnan(covariates).any(axis=1)]
        self._kept_covariates = complete[:: 1 + len(complete) // MAX_KEPT_ROWS].copy()


class Regression(_OnCovariates):
    """Switching regression: in each state, a mixture of linear models of some columns on the rest.

    Parameters
    ----------
    response_cols : list of columns, default=None
        By default the last feature. The other features are the covariates.
    n_components : int, default=1
        Linear models in each state.
    covariance_type : {"full", "diag"}, default="full"
        Whether the errors of different responses may be correlated.
    reg_covar : float, default=1e-6
        The variance floor, as in :class:`Gaussian`.

    Attributes
    ----------
    weights_ : ndarray of shape (n_states, n_components)
    intercepts_ : ndarray of shape (n_states, n_components, n_responses)
    coefs_ : ndarray of shape (n_states, n_components, n_responses, n_covariates)
    covariances_ : ndarray of shape (n_states, n_components, n_responses, n_responses)
    """

    def __init__(
        self,
        response_cols: Sequence[ColumnKey] | None = None,
        *,
        n_components: int = 1,
        covariance_type: str = "full",
        reg_covar: float = 1e-6,
    ) -> None:
        self.response_cols = response_cols
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar

    @property
    def intercepts_(self) -> Floats:
        """The intercepts of each state's components, in the responses' own units."""
        return _in_own_units(self, self._covariates)[0]

    @property
    def coefs_(self) -> Floats:
        """The slopes of each state's components, in the columns' own units."""
        return _in_own_units(self, self._covariates)[1]

    def _regressors(self, scores: Floats, offsets: Ints) -> Floats:
        return np.column_stack([np.ones(len(scores)), scores[:, self._covariates]])


class AdditiveRegression(_OnCovariates):
    """In each state, the responses are a sum of one smooth curve for each covariate.

    The curves are centred cubic splines, with knots fixed at ``fit``, and level off outside the
    training range. EM raises the log-likelihood minus ``smoothing`` / 2 times the squared second
    differences of their coefficients, measured in residual standard deviations.

    Parameters
    ----------
    response_cols : list of columns, default=None
        By default the last feature. The other features are the covariates.
    n_splines : int, default=10
        Splines in each curve.
    smoothing : float, default=1.0
        The weight of the penalty; more gives straighter curves.
    covariance_type : {"full", "diag"}, default="full"
        Whether the errors of different responses may be correlated.
    reg_covar : float, default=1e-6
        The variance floor, as in :class:`Gaussian`.

    Attributes
    ----------
    covariances_ : ndarray of shape (n_states, 1, n_responses, n_responses)
    """

    n_components = 1

    def __init__(
        self,
        response_cols: Sequence[ColumnKey] | None = None,
        *,
        n_splines: int = 10,
        smoothing: float = 1.0,
        covariance_type: str = "full",
        reg_covar: float = 1e-6,
    ) -> None:
        self.response_cols = response_cols
        self.n_splines = n_splines
        self.smoothing = smoothing
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar

    def _set_up(self, scores: Floats) -> None:
        super()._set_up(scores)
        size = check_integer(self.n_splines, "n_splines", 4, 200)
        self._smoothing = check_number(self.smoothing, "smoothing", 0)
        columns = scores[:, self._covariates].T
        self._bases = [SplineBasis.covering(column, size) for column in columns]
        # Curves that sum to zero over the training rows leave the level to the intercept.
        self._centring = [
            null_space(_levelled(basis, np.nan_to_num(column)).mean(axis=0)[None])
            for basis, column in zip(self._bases, columns, strict=True)
        ]

    def _regressors(self, scores: Floats, offsets: Ints) -> Floats:
        parts = [np.ones((len(scores), 1))]
        for basis, centring, column in zip(
            self._bases, self._centring, scores[:, self._covariates].T, strict=True
        ):
            parts.append(_levelled(basis, np.nan_to_num(column)) @ centring)
            parts[-1][np.isnan(column)] = np.nan
        return np.hstack(parts)

    def _penalty_matrix(self, size: int) -> Floats:
        blocks = [centring.T @ roughness(len(centring)) @ centring for centring in self._centring]
        return self._smoothing * block_diag(0.0, *blocks)


class Autoregression(LinearEmission):
    """Switching autoregression: in each state, a mixture of linear models on the unit's last rows.

    A unit's first ``n_lags`` rows, and those that follow a missing cell, are conditioned on.

    Parameters
    ----------
    n_lags : int, default=1
        How many earlier rows each row depends on.
    n_components : int, default=1
        Linear models in each state.
    covariance_type : {"full", "diag"}, default="full"
        Whether the errors of different responses may be correlated.
    reg_covar : float, default=1e-6
        The variance floor, as in :class:`Gaussian`.

    Attributes
    ----------
    weights_ : ndarray of shape (n_states, n_components)
    intercepts_ : ndarray of shape (n_states, n_components, n_features)
    coefs_ : ndarray of shape (n_states, n_components, n_features, n_lags * n_features)
        The last axis has every feature at lag 1, then at lag 2, and so on.
    covariances_ : ndarray of shape (n_states, n_components, n_features, n_features)
    """

    def __init__(
        self,
        n_lags: int = 1,
        *,
        n_components: int = 1,
        covariance_type: str = "full",
        reg_covar: float = 1e-6,
    ) -> None:
        self.n_lags = n_lags
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar

    @property
    def intercepts_(self) -> Floats:
        """The intercepts of each state's components, in the responses' own units."""
        return _in_own_units(self, self._responses * self._n_lags)[0]

    @property
    def coefs_(self) -> Floats:
        """The slopes of each state's components, in the columns' own units."""
        return _in_own_units(self, self._responses * self._n_lags)[1]

    def n_context(self) -> int:
        return self._n_lags

    def start_features(self, values: Floats, offsets: Ints) -> Floats:
        # The level shows in the readings themselves, which the lags would explain away.
        return np.hstack([values, super().start_features(values, offsets)])

    def row_features(self, values: Floats, offsets: Ints) -> Floats:
        return np.hstack([values, super().row_features(values, offsets)])

    def predict(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        # Missing lags are replaced by their own predictions, and those before the unit's first
        # row by the training mean.
        scores = self._standardize(values)
        predicted, ages = np.empty_like(scores), _ages(offsets)
        pending = np.arange(len(scores))
        while pending.size:
            # Rows are ready once their lags are; after the first round, only those next in a gap.
            lags = self._lags(scores, pending, ages, 0.0)
            ready = ~np.isnan(lags).any(axis=1)
            rows = pending[ready]
            predicted[rows] = self._expected(lags[ready], proba[rows])
            filled = rows[np.isnan(scores[rows]).any(axis=1)]
            scores[rows] = np.where(np.isnan(scores[rows]), predicted[rows], scores[rows])
            pending = np.unique(filled[:, None] + np.arange(1, self._n_lags + 1))
            pending = pending[pending < len(scores)]
        return self._restore(predicted)

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        # Each unit sets out from the training mean.
        (components, scores), ages = self._draw_errors(states, rng), _ages(offsets)
        by_age = np.argsort(ages, kind="stable")
        for rows in np.split(by_age, np.cumsum(np.bincount(ages))[:-1]):
            lags = self._lags(scores, rows, ages, 0.0)
            scores[rows] += np.einsum("nr,nrp->np", lags, self._coefs[components[rows]])
        return self._restore(scores)

    def _set_up(self, scores: Floats) -> None:
        self._n_lags = check_integer(self.n_lags, "n_lags", 1, max(2000 // scores.shape[1], 1))
        self._responses = list(range(scores.shape[1]))
        self._never_seen = ~has_readings(scores.T)

    def _regressors(self, scores: Floats, offsets: Ints) -> Floats:
        usable = np.where(self._never_seen, 0.0, scores)
        return self._lags(usable, np.arange(len(scores)), _ages(offsets), np.nan)

    def _lags(self, scores: Floats, rows: Ints, ages: Ints, before_first: float) -> Floats:
        lags = [
            np.where((ages[rows] >= lag)[:, None], scores[np.maximum(rows - lag, 0)], before_first)
            for lag in range(1, self._n_lags + 1)
        ]
        return np.column_stack([np.ones(len(rows)), *lags])


def _in_own_units(emission: LinearEmission, sources: list[int]) -> tuple[Floats, Floats]:
    """Intercepts and slopes, where ``sources`` lists the feature behind each regressor."""
    scale, responses = emission._scale, emission._responses
    coefs = emission._by_state(emission._coefs) * scale.spread[responses]
    slopes = coefs[:, :, 1:].mT / scale.spread[sources]
    return coefs[:, :, 0] + scale.centre[responses] - slopes @ scale.centre[sources], slopes


def _levelled(basis: SplineBasis, column: Floats) -> Floats:
    return basis(np.clip(column, basis.low, basis.high))


def _ages(offsets: Ints) -> Ints:
    return np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
