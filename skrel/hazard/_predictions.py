"""What a fitted dynamic hazard model says about rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri, roots_hermitenorm
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import (
    check_integer,
    check_quantiles,
    check_result_size,
    check_vector,
    interval_levels,
    make_rng,
)
from skrel._core.typing import Array, Floats, Ints, Seed, TableLike
from skrel._panel import Panel, Schema, make_table, over_partitions
from skrel.hazard._layout import Layout, check_features
from skrel.hazard._life import Life, rows_by_period
from skrel.hazard._links import event_probability, log_odds, period_hazard
from skrel.hazard._path import Path
from skrel.hazard._risk_sets import MAX_PERIODS, check_period_count, start_positions
from skrel.hazard._timeline import Timeline
from skrel.hazard._training import Settings

_HERMITE_NODES = 48
BAND_COLUMNS = ("estimate", "std_error", "lower", "upper")


class HazardPredictions:
    """None of these methods reads a row's stop, which gives its outcome away."""

    classes_: Array
    random_state: Seed
    _schema: Schema
    _timeline: Timeline
    _layout: Layout
    _settings: Settings
    _path: Path
    #: The position of the event in ``classes_``.
    _event: int

    _predicts_row_by_row = True

    @over_partitions
    def decision_function(self, X: TableLike) -> Floats:
        """The log-odds of ``classes_[1]`` in the period in which each row opens."""
        eta, _ = self._predictor(X, with_std=False)
        odds = log_odds(self._settings.link, eta, self._timeline.steps)
        return odds if self._event else -odds

    @over_partitions
    def predict_proba(self, X: TableLike, *, posterior_mean: bool = False) -> Floats:
        """The chance of each class in the one period in which each row opens.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Rows may lie past the fitted periods, where the coefficients are forecast.
        posterior_mean : bool, default=False
            Whether to average over the coefficients' uncertainty instead of plugging in their
            mean. For rare events that raises the probability.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            In the order of ``classes_``.
        """
        eta, std = self._predictor(X, with_std=posterior_mean)
        nodes, weights = roots_hermitenorm(_HERMITE_NODES if posterior_mean else 1)
        proba = np.zeros((len(eta), 2))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            odds = log_odds(self._settings.link, eta + node * std, self._timeline.steps)
            proba[:, self._event] += weight * expit(odds)
            proba[:, 1 - self._event] += weight * expit(-odds)
        return np.minimum(proba, 1)

    @over_partitions
    def predict(self, X: TableLike) -> Array:
        """The class whose probability is above one half."""
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(np.intp)]

    def predict_linear(self, X: TableLike) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation of each row's linear predictor."""
        return self._predictor(X, with_std=True)

    @over_partitions
    def predict_proba_interval(self, X: TableLike, coverage: float = 0.95) -> Floats:
        """A central interval for the probability of the event, of shape (n_rows, 2)."""
        scores = ndtri(interval_levels(coverage))
        eta, std = self._predictor(X, with_std=True)
        bounds = eta[:, None] + std[:, None] * scores
        return event_probability(self._settings.link, bounds, self._timeline.steps)

    @over_partitions
    def predict_rul(self, X: TableLike) -> Floats:
        """The mean remaining life from each row on, of shape (n_rows,)."""
        panel, life = self._life(X)
        return panel.restore(life.width * life.mean())

    @over_partitions
    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats:
        """P(remaining life > t) from each row on, of shape (n_rows, len(times)).

        The row's features stay as they are. Under the logit and cloglog links, life is a whole
        number of periods, the first being the one in which the row opens.
        """
        panel, life = self._life(X)
        horizons = check_vector(times, "times") / life.width
        check_result_size(len(life.start), len(horizons), "times")
        if horizons.max() > MAX_PERIODS and not life.is_level:
            raise ValueError(f"times must not reach past {MAX_PERIODS:,} periods from the row.")
        return panel.restore(life.survival(horizons))

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        """The smallest life r with P(life <= r) >= q, of shape (n_rows, len(quantiles)).

        It is infinite where the forecast hazard fades before that share of units has failed.
        """
        levels = check_quantiles(quantiles)
        panel, life = self._life(X)
        check_result_size(len(life.start), len(levels), "quantiles")
        return panel.restore(life.width * life.quantiles(levels))

    @over_partitions
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        """A central interval for remaining life, of shape (n_rows, 2)."""
        return self.predict_quantiles(X, interval_levels(coverage))

    def survival_curve(
        self,
        X: TableLike,
        n_periods: int,
        *,
        coverage: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = None,
    ) -> TableLike:
        """Each unit's survival from its first row in ``X`` on, with a band.

        Parameters
        ----------
        X : table
            A unit's first row is the present. Any later rows give its future features, each from
            the first period that opens at or after its time. Without ``unit_col``, every row is a
            unit, numbered by its position.
        n_periods : int
            How many periods to follow.
        coverage : float, default=0.95
            Of the pointwise band, which comes from joint draws of the coefficients' path.
        n_draws : int, default=1000
        random_state : int, RandomState or Generator, default=None
            The model's own by default.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by ``unit`` and
            ``horizon``: the time from the present to the end of each period.
        """
        levels = interval_levels(coverage)
        n_periods = check_integer(n_periods, "n_periods", 1, MAX_PERIODS)
        n_draws = check_integer(n_draws, "n_draws", 2)
        panel, life = self._life(X)
        units, firsts, stops = panel.units, panel.offsets[:-1], panel.offsets[1:]
        if units[0] is None:
            units, firsts = np.arange(len(panel.order)), np.argsort(panel.order)
            stops = firsts + 1
        now = life.start[firsts]
        low, end, d = int(now.min()), int(now.max()) + n_periods, life.design.shape[1]
        check_result_size(len(units), 6 * n_periods, "n_periods")
        check_result_size(end - low, n_draws * self._layout.n_states, "n_draws")
        rng = make_rng(self.random_state if random_state is None else random_state)
        draws = self._path.draw(low, end, n_draws, rng)[:, :, :d]
        coefs = np.concatenate([self._path.means(end)[low:, None, :d], draws], axis=1)

        opens = start_positions(panel, self._timeline)
        ahead, curves = np.arange(n_periods), np.empty((len(units), n_periods, 4))
        for unit, (first, stop) in enumerate(zip(firsts, stops, strict=True)):
            period = int(now[unit])
            rows = first + np.searchsorted(opens[first + 1 : stop], period + ahead, side="right")
            eta = coefs[period - low : period - low + n_periods] @ life.design[rows, :, None]
            exposure = life.width * np.minimum(period + ahead + 1 - now[unit], 1)
            hazards = period_hazard(life.link, eta[:, :, 0], exposure[:, None])
            survival = np.exp(-hazards.cumsum(axis=0))
            curves[unit, :, 0] = survival[:, 0]
            curves[unit, :, 1] = survival[:, 1:].std(axis=1)
            curves[unit, :, 2:] = np.quantile(survival[:, 1:], levels, axis=1).T
        columns: dict[str, Any] = {
            "unit": np.repeat(units, n_periods).tolist(),
            "horizon": life.width * (ahead + 1 - now[:, None] % 1).ravel(),
        }
        columns |= dict(zip(BAND_COLUMNS, curves.reshape(-1, 4).T, strict=True))
        return make_table(columns, ["unit", "horizon"])

    def sample(self, X: TableLike, n_samples: int = 1, *, random_state: Seed = None) -> Array:
        """Labels drawn with the chances of :meth:`predict_proba`, of shape (n_samples, n_rows)."""
        chance = self.predict_proba(X)[:, 1]
        check_result_size(len(chance), check_integer(n_samples, "n_samples", 1), "n_samples")
        rng = make_rng(self.random_state if random_state is None else random_state)
        return self.classes_[(rng.random((n_samples, len(chance))) < chance).astype(np.intp)]

    def _read(self, X: TableLike) -> Panel:
        """The table, with its features as the state sees them."""
        check_is_fitted(self)
        panel = self._schema.read(X)
        check_features(panel, self._schema.feature_names)
        self._layout.standardize(panel.values)
        return panel

    def _starts(self, panel: Panel) -> Floats:
        start = start_positions(panel, self._timeline)
        check_period_count(np.floor(start.max()) + 1, panel, int(start.argmax()))
        return start

    def _life(self, X: TableLike) -> tuple[Panel, Life]:
        panel = self._read(X)
        design = np.column_stack([np.ones(len(panel.values)), panel.values])
        link, width = self._settings.link, self._timeline.steps
        return panel, Life(self._path, link, width, design, self._starts(panel))

    def _predictor(self, X: TableLike, *, with_std: bool) -> tuple[Floats, Floats]:
        panel = self._read(X)
        periods = self._starts(panel).astype(np.intp)
        eta, variance = self._predictor_at(panel.values, None, periods, with_variance=with_std)
        return panel.restore(eta), panel.restore(np.sqrt(variance))

    def _predictor_at(
        self, features: Floats, rows: Ints | None, periods: Ints, *, with_variance: bool
    ) -> tuple[Floats, Floats]:
        """The mean and variance of the linear predictor of these rows, or of all, in turn."""
        groups, d = rows_by_period(periods), self._layout.n_coefs
        means = self._path.means(groups[-1][0] + 1)
        covs = self._path.covs(np.array([period for period, _ in groups] if with_variance else [0]))
        eta, variance = np.zeros((2, len(periods)))
        for slot, (period, entries) in enumerate(groups):
            x = features[entries if rows is None else rows[entries]]
            eta[entries] = means[period, 0] + x @ means[period, 1:d]
            if with_variance:
                cov = covs[slot, :d, :d]
                variance[entries] = cov[0, 0] + ((x @ cov[1:, 1:] + 2 * cov[0, 1:]) * x).sum(axis=1)
        return eta, np.maximum(variance, 0)
