"""The survival estimator."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import (
    check_integer,
    check_quantiles,
    check_result_size,
    check_sample_weight,
    check_vector,
    interval_levels,
    make_rng,
)
from skrel._core.typing import Array, Floats, Seed, TableLike
from skrel._panel import Schema, make_table, over_partitions
from skrel.ngss._base import GammaLevelEstimator, require_complete
from skrel.ngss._curves import Baseline
from skrel.ngss._families import FAMILIES, Layout
from skrel.ngss._intervals import HazardLikelihood, choose_breaks, read_outcomes
from skrel.ngss._numerics import bounded_exp

#: Draws of the levels behind a band.
N_BAND_DRAWS = 4096


class PiecewiseExponentialHazard(GammaLevelEstimator):
    """Proportional hazards over a step baseline, whose steps are smoothed by a gamma level.

    ``X`` has a row per subject and may have no columns. ``y`` is an (n, 2) array of time and
    event, or scikit-survival's structured array.

    Parameters
    ----------
    n_intervals : int, default=None
        Intervals with about equally many distinct event times. None gives each its own.
    breaks : array, default=None
        The inner ends of the intervals, in place of ``n_intervals``.
    width_discount : bool, default=False
        Whether a wider interval lets the hazard move further.
    discount : float in (0, 1], default=None
        None estimates it; 1 is a constant hazard.
    prior_shape : float, default=0.01
    prior_rate : float or "auto", default="auto"
        The gamma prior of the first level. "auto" is vague in any unit of time.
    inference : {"mle", "quadrature", "mcmc"}, default="mle"
    priors : dict, default=None
        Beta shapes for "discount"; (mean, variance or covariance matrix) for "coef".
    n_nodes : int, default=None
    n_draws : int, default=4000
        As in ``NGSSRegressor``.
    random_state : int, RandomState or Generator, default=None

    Attributes
    ----------
    discount_ : float
    coef_ : ndarray of shape (n_features,)
        Log hazard ratios.
    breaks_ : ndarray of shape (n_intervals - 1,)
    events_, exposure_ : ndarray of shape (n_intervals,)
        The events in each interval, and the time at risk in it, weighted by the hazard ratios.
    posterior_ : Posterior or None
    prior_rate_, log_likelihood_ : float
    n_parameters_, n_iter_ : int
    converged_ : bool
    """

    _schema: Schema

    _predicts_row_by_row = True

    def __init__(
        self,
        *,
        n_intervals: int | None = None,
        breaks: ArrayLike | None = None,
        width_discount: bool = False,
        discount: float | None = None,
        prior_shape: float = 0.01,
        prior_rate: float | str = "auto",
        inference: str = "mle",
        priors: Mapping[str, Any] | None = None,
        n_nodes: int | None = None,
        n_draws: int = 4000,
        random_state: Seed = None,
    ) -> None:
        self.n_intervals = n_intervals
        self.breaks = breaks
        self.width_discount = width_discount
        self.discount = discount
        self.prior_shape = prior_shape
        self.prior_rate = prior_rate
        self.inference = inference
        self.priors = priors
        self.n_nodes = n_nodes
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X: TableLike, y: ArrayLike) -> Self:
        """Estimate the discount and the coefficients, and smooth the levels."""
        if not isinstance(self.width_discount, bool | np.bool_):
            raise ValueError(f"width_discount must be True or False; got {self.width_discount!r}.")
        schema = Schema(type(self).__name__, min_features=0)
        panel = schema.learn(X)
        values = require_complete(panel, panel.values, schema.feature_names)
        outcomes = read_outcomes(y, len(values))
        breaks = choose_breaks(*outcomes, self.n_intervals, self.breaks)
        layout, prior = Layout(FAMILIES["poisson"], [], schema.feature_names), self._level_prior()
        likelihood = HazardLikelihood(layout, values, outcomes, breaks, self.width_discount, prior)
        self._estimate(likelihood)
        schema.publish(self)
        self._baseline = Baseline.of(self._fit, likelihood, breaks)
        self._typical, self._last_time = values.mean(axis=0), float(outcomes[0].max())
        self.breaks_, self.events_ = breaks, likelihood.events
        self.exposure_ = bounded_exp(likelihood.terms_at(self._fit.theta)[2])
        return self

    @over_partitions
    def predict(self, X: TableLike) -> Floats:
        """The median life. Past the last break, the last level is taken to hold."""
        return self.predict_quantiles(X, [0.5])[:, 0]

    @over_partitions
    def predict_risk(self, X: TableLike) -> Floats:
        """The log hazard ratio, which is the risk score that concordance metrics take."""
        return self._read(X) @ self.coef_

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        """Quantiles of life, of shape (n_rows, len(quantiles))."""
        values, levels = self._read(X), check_quantiles(quantiles)
        check_result_size(len(values), len(levels), "quantiles")
        return np.column_stack([self._baseline.quantile(values, level) for level in levels])

    @over_partitions
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        """Central intervals of life, of shape (n_rows, 2)."""
        return self.predict_quantiles(X, interval_levels(coverage))

    @over_partitions
    def predict_survival_function(self, X: TableLike, times: ArrayLike | None = None) -> Array:
        """The chance of outlasting each time, of shape (n_rows, len(times)).

        Without ``times``, a function of time for each row, as scikit-survival's scorers expect.
        """
        values = self._read(X)
        if times is None:
            return np.array([partial(_survival_of, self._baseline, row) for row in values])
        at = check_vector(times, "times").clip(0)
        check_result_size(len(values), len(at), "times")
        return self._baseline.survival(values, at)

    def log_density(self, X: TableLike, y: ArrayLike) -> Floats:
        """The log predictive density of each event, or log survival of each censored subject."""
        values = self._read(X)
        time, event = read_outcomes(y, len(values))
        logs = np.empty(len(values))
        for rows, density in ((event, True), (~event, False)):
            logs[rows] = self._baseline.log_survival(values[rows], time[rows], density=density)
        return logs

    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The mean of ``log_density``."""
        logs = self.log_density(X, y)
        return float(np.average(logs, weights=check_sample_weight(sample_weight, len(logs))))

    def survival_curve(
        self, X: TableLike = None, times: ArrayLike | None = None, *, coverage: float = 0.95
    ) -> TableLike:
        """The survival of one subject, with a pointwise band.

        Parameters
        ----------
        X : table of one row, default=None
            By default the mean of the training rows.
        times : array, default=None
            By default 0, the breaks and the last time seen.
        coverage : float, default=0.95

        Returns
        -------
        DataFrame
            Indexed by time: the exact mean as ``estimate``, and ``std_error``, ``lower`` and
            ``upper`` from 4,096 exact draws of the levels.
        """
        at, x, draws = self._curve_inputs(X, times)
        mean = self._baseline.survival(x[None], at)[0]
        return _curve(at, mean, np.exp(-self._baseline.cumulate(draws, at)), coverage)

    def hazard_curve(
        self, X: TableLike = None, times: ArrayLike | None = None, *, coverage: float = 0.95
    ) -> TableLike:
        """As ``survival_curve``, for the smoothed hazard. A break is in the interval it ends."""
        at, x, draws = self._curve_inputs(X, times)
        steps = self._baseline.interval_of(at)
        mean, variance = self._baseline.hazard_moments(x)
        return _curve(at, mean[steps], draws[:, steps], coverage, np.sqrt(variance[steps]))

    def cumulative_hazard_curve(
        self, X: TableLike = None, times: ArrayLike | None = None, *, coverage: float = 0.95
    ) -> TableLike:
        """As ``survival_curve``, for the integral of the smoothed hazard."""
        at, x, draws = self._curve_inputs(X, times)
        mean = self._baseline.cumulate(self._baseline.hazard_moments(x)[0], at)
        return _curve(at, mean, self._baseline.cumulate(draws, at), coverage)

    def sample_states(self, n_samples: int = 1, *, random_state: Seed = None) -> Floats:
        """Exact draws of the hazard at x = 0, of shape (n_samples, n_intervals)."""
        self._fitted()
        count, rng = check_integer(n_samples, "n_samples", 1), self._rng(random_state)
        return np.exp(self._baseline.draw_log_levels(count, rng)[0])

    def sample(self, X: TableLike, n_samples: int = 1, *, random_state: Seed = None) -> Floats:
        """Uncensored lives, of shape (n_samples, n_rows). A sample's rows share one baseline."""
        values, rng, baseline = self._read(X), self._rng(random_state), self._baseline
        check_result_size(len(values), check_integer(n_samples, "n_samples", 1), "n_samples")
        lives = rng.standard_exponential((n_samples, len(values)))
        for life, logs, coef in zip(lives, *baseline.draw_log_levels(n_samples, rng), strict=True):
            hazards = bounded_exp(logs - logs.max())
            due = life * bounded_exp(-values @ coef - logs.max())
            passed = baseline.cumulate(hazards, baseline.starts)
            at = np.searchsorted(passed[1:], due)
            life[:] = baseline.starts[at] + (due - passed[at]) / hazards[at]
        return lives

    def _likelihood_of(self, X: TableLike, y: Any) -> HazardLikelihood:
        values, layout, prior = self._read(X), self._fit.layout, self._fitted_prior()
        outcomes = read_outcomes(y, len(values))
        return HazardLikelihood(layout, values, outcomes, self.breaks_, self.width_discount, prior)

    def _read(self, X: TableLike) -> Floats:
        self._fitted()
        panel = self._schema.read(X)
        return require_complete(panel, panel.values, self._schema.feature_names)

    def _curve_inputs(self, X: TableLike, times: ArrayLike | None) -> tuple[Floats, Floats, Floats]:
        rng = make_rng(self._fitted().seed)
        rows = self._typical[None] if X is None else self._read(X)
        if len(rows) != 1:
            raise ValueError(
                f"A curve is for one subject, but X has {len(rows)} rows. Pass one row, or use "
                "predict_survival_function."
            )
        at = np.unique(np.r_[self._baseline.starts, self._last_time])
        at = at if times is None else check_vector(times, "times")
        if (at < 0).any():
            raise ValueError(f"times must be 0 or more; got {at.min():g}.")
        check_result_size(N_BAND_DRAWS, len(at), "times")
        logs, coefs = self._baseline.draw_log_levels(N_BAND_DRAWS, rng)
        return at, rows[0], np.exp(logs + (coefs @ rows[0])[:, None])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _survival_of(baseline: Baseline, x: Floats, times: ArrayLike) -> Floats:
    return baseline.survival(x[None], check_vector(times, "times").clip(0)).reshape(np.shape(times))


def _curve(
    times: Floats, mean: Floats, draws: Floats, coverage: float, std: Floats | None = None
) -> TableLike:
    lower, upper = np.quantile(draws, interval_levels(coverage), axis=0)
    columns = {
        "time": times,
        "estimate": mean,
        "std_error": draws.std(axis=0) if std is None else std,
    }
    return make_table(columns | {"lower": lower, "upper": upper}, ["time"])
