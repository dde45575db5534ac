"""The time series estimator."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skrel._core import criteria
from skrel._core.checks import (
    check_integer,
    check_number,
    check_option,
    check_quantiles,
    check_result_size,
    check_sample_weight,
    interval_levels,
    make_rng,
)
from skrel._core.persistence import Versioned
from skrel._core.typing import ColumnKey, Floats, Seed, TableLike
from skrel._core.warning import warn
from skrel._panel import Panel, Schema, make_table, over_partitions, warn_of_label_column
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._inference.fitting import check_discount, check_level_prior, fit_parameters
from skrel.ngss._inference.posterior import Posterior
from skrel.ngss._level.families import FAMILIES, ObservationFamily
from skrel.ngss._series import forecast, reading
from skrel.ngss._series.history import LevelRuns, SeriesHistory
from skrel.ngss._series.laws import PredictiveLaw
from skrel.ngss._series.negative_binomial import noise_read_as_drift, series_likelihood
from skrel.ngss._series.rows import SeriesRows
from skrel.ngss._series.states import HiddenQuantity

POINTS = ("auto", "mean", "median")


class NGSSRegressor(Versioned, RegressorMixin, BaseEstimator):
    """Forecasts of counts, times between failures or returns whose hidden level drifts.

    The level has a gamma law and takes the place of an intercept. Each unit has its own level,
    and all units share the parameters. Methods that take ``X`` and ``y`` start from the level
    just before the first row given; without them, they describe the rows that the model has seen.

    Parameters
    ----------
    family : str, default="poisson"
        "poisson" for counts, or "negative_binomial" for counts that vary more than Poisson's;
        "gamma", "weibull", "generalized_gamma", "sr_gamma" or "sr_weibull" for positive values;
        "normal", "laplace" or "ged" for a drifting variance.
    discount : float in (0, 1], default=None
        The share of what is known of the level that survives a time step. None estimates it.
    prior_shape : float, default=0.01
        The shape of the gamma prior of each unit's first level.
    prior_rate : float or "auto", default="auto"
        Its rate. "auto" centres the prior on the opening rows, so that the fit depends on
        neither the unit of y nor the origin of X.
    location : float or "estimate", default=0.0
        The centre of a symmetric family.
    location_cols : list of columns, default=None
        Columns on which the centre is regressed, with ``location`` as the intercept.
    gap_col : column, default=None
        The time since the row before, in place of the steps of ``time_col``.
    exposure_col : column, default=None
        What multiplies the mean of a count, such as hours in service.
    point : {"auto", "mean", "median"}, default="auto"
        What ``predict`` gives. "auto" is the median for positive families, else the mean.
    inference : {"mle", "quadrature", "mcmc"}, default="mle"
        With the last two, predictions and levels integrate over the posterior.
    priors : dict, default=None
        Beta shapes for "discount"; gamma (shape, rate) for "nu" and "chi"; normal (mean, variance
        or covariance matrix) for "coef" and for "mu" or "location_coef". The defaults are vague.
    params_init : dict, default=None
        Starting values, under the keys of ``priors``. The search starts there as well as from its
        own guesses, and keeps the highest maximum.
    n_nodes : int, default=None
        Quadrature nodes for each parameter. None adds nodes until the posterior is resolved.
    n_draws : int, default=4000
        Posterior draws to keep; MCMC shares them among four chains.
    unit_col, time_col : column, default=None
        None means one series, and row order.
    time_step : number, Timedelta or frequency, default=None
        None learns it from the times.
    random_state : int, RandomState or Generator, default=None
        Seeds the posterior draws, ``sample`` and the simulated forecasts. With None the forecasts
        still repeat.

    Attributes
    ----------
    discount_ : float
        At 1 the level is constant.
    coef_ : ndarray of shape (n_covariates,)
        The effect of each covariate on the log of the state.
    family_params_ : dict
        Those of "nu", "chi" and "mu" that are estimated. A negative binomial count with mean m
        has the variance m + m² / chi; a chi of 1e9 means that the counts are Poisson.
    location_coef_ : ndarray of shape (len(location_cols),)
        The effect of each of ``location_cols`` on the centre.
    posterior_ : Posterior or None
        If there is one, the attributes above are its means.
    prior_rate_ : float
        The rate of the first level's prior.
    log_likelihood_ : float
        Of the training data, with the levels integrated out.
    n_parameters_ : int
        How many parameters were estimated.
    n_iter_ : int
        Iterations of the search.
    converged_ : bool
        False if ``fit`` raised a ``ConvergenceWarning``.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they are all text.

    See Also
    --------
    PiecewiseExponentialHazard : The same drifting level as the hazard of lifetimes.
    skrel.model_selection.ForwardTimeSplit : Cross-validation that trains on the past only.

    References
    ----------
    T. R. Santos, G. C. Franco and D. Gamerman, "NGSSEML: Non-Gaussian State Space with Exact
    Marginal Likelihood", The R Journal, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from skrel import NGSSRegressor
    >>> counts = [4, 5, 4, 6, 3, 5, 4, 1, 0, 1, 1, 0, 2, 0, 1, 0]
    >>> model = NGSSRegressor(time_col=0).fit(np.arange(16)[:, None], counts)
    >>> model.predict_interval([[16]], coverage=0.9)
    array([[0., 2.]])
    """

    _schema: Schema
    _fit: ParameterEstimate
    _history: SeriesHistory | None
    #: The labels of the rows seen, if they had any.
    _index: Any
    _centre: float | None
    log_likelihood_: float
    n_parameters_: int
    posterior_: Posterior | None

    def __init__(
        self,
        family: str = "poisson",
        *,
        discount: float | None = None,
        prior_shape: float = 0.01,
        prior_rate: float | str = "auto",
        location: float | str = 0.0,
        location_cols: Sequence[ColumnKey] | None = None,
        gap_col: ColumnKey = None,
        exposure_col: ColumnKey = None,
        point: str = "auto",
        inference: str = "mle",
        priors: Mapping[str, Any] | None = None,
        params_init: Mapping[str, Any] | None = None,
        n_nodes: int | None = None,
        n_draws: int = 4000,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        time_step: Any = None,
        random_state: Seed = None,
    ) -> None:
        self.family = family
        self.discount = discount
        self.prior_shape = prior_shape
        self.prior_rate = prior_rate
        self.location = location
        self.location_cols = location_cols
        self.gap_col = gap_col
        self.exposure_col = exposure_col
        self.point = point
        self.inference = inference
        self.priors = priors
        self.params_init = params_init
        self.n_nodes = n_nodes
        self.n_draws = n_draws
        self.unit_col = unit_col
        self.time_col = time_col
        self.time_step = time_step
        self.random_state = random_state

    def fit(self, X: TableLike, y: ArrayLike) -> Self:
        """Estimate the parameters, and filter each unit's level up to its last row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The ids, the times and any covariates, which must be numbers and not missing.
        y : array-like of shape (n_rows,)
            The series. NaN is a missing observation.

        Returns
        -------
        self
            The fitted model.
        """
        family, centre, schema = self._configure()
        panel = schema.learn(X)
        rows = reading.read_rows(schema, panel, reading.read_response(y, panel, family), centre)
        reading.check_fittable(rows, family)
        warn_of_label_column(panel, panel.restore(rows.y))
        layout = reading.make_layout(family, centre, schema)
        prior = check_level_prior(self.prior_shape, self.prior_rate)
        fitted = fit_parameters(self, series_likelihood(layout, rows, prior))
        # Given priors may hold a fit off its peak, where any rival would beat it.
        theta, is_free = fitted.estimate.theta, self.discount is None and self.priors is None
        if family.name == "poisson" and is_free and noise_read_as_drift(layout, rows, prior, theta):
            warn(
                "The counts are overdispersed: they vary more than Poisson counts do. The model "
                f"takes that noise for drift (discount {theta[0]:.2g}), so its forecasts chase the "
                "last count and their medians sink towards 0. Use family='negative_binomial'."
            )
        history = SeriesHistory.of(fitted.estimate, panel, rows)

        fitted.publish(self)
        schema.publish(self)
        self._history, self._index = history, panel.table.index
        return self._name_parameters(centre)

    def update(self, X: TableLike, y: ArrayLike) -> Self:
        """Absorb later rows, or new units, into the levels. The parameters stay as they are.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Rows that come after the last that the model has seen of their unit.
        y : array-like of shape (n_rows,)
            Their values; NaN where missing.

        Returns
        -------
        self
            The updated model.
        """
        panel, rows = self._read(X, y, needs_y=True)
        if self._history is None:
            self._history = SeriesHistory.of(self._fit, panel, rows, fleet=self._fit.priors)
            self._schema.clock, self._index = panel.clock, panel.table.index
        else:
            index = panel.table.index_after(self._index, len(self._history.stamps))
            self._history = self._history.extended(self._fit, panel, rows, own_gaps=self._own_gaps)
            self._index = index
        return self

    @classmethod
    def from_params(
        cls,
        family: str = "poisson",
        *,
        discount: float,
        prior_shape: float,
        prior_rate: float,
        coef: ArrayLike = (),
        family_params: Mapping[str, float] | None = None,
        location_coef: ArrayLike = (),
        **params: Any,
    ) -> Self:
        """Build a known model that has seen no rows, so that every unit starts from the prior.

        Parameters
        ----------
        family : str, default="poisson"
            As in the constructor.
        discount : float in (0, 1]
            The share of what is known of the level that survives a time step.
        prior_shape, prior_rate : float
            The gamma law of each unit's first level.
        coef : array-like of shape (n_covariates,), default=()
            In the order of the covariates in ``X``.
        family_params : dict, default=None
            The family's "nu" and "chi", if it has them, and "mu" for a centre.
        location_coef : array-like of shape (len(location_cols),), default=()
            The effect of each of ``location_cols`` on the centre.
        **params : dict
            Other parameters of the constructor.

        Returns
        -------
        NGSSRegressor
            Ready to predict, sample and ``update``.
        """
        given = dict(family_params or {})
        if "mu" in given:
            params["location"] = "estimate"
        prior: dict[str, Any] = {"prior_shape": prior_shape, "prior_rate": prior_rate}
        model = cls(family, discount=discount, **(prior | params))
        chosen, centre, schema = model._configure()
        layout, rest = reading.read_known(chosen, centre, schema, given, location_coef, coef)
        theta = np.r_[check_discount(discount), rest]
        priors = np.log([[check_number(v, name, 0, strict=True) for name, v in prior.items()]])
        model._fit = ParameterEstimate(layout, theta, theta[None], priors, np.empty((0, 0)))
        model.discount_, model.coef_ = float(theta[0]), theta[layout.coef].copy()
        model._schema, model.prior_rate_ = schema, prior_rate
        model._history = model._index = model.posterior_ = None
        return model._name_parameters(centre)

    @property
    def time_step_(self) -> Any:
        """The step of the time column, a number or a pandas offset."""
        return self._schema.step

    @property
    def units_(self) -> list[Any]:
        """The ids of the units seen by ``fit`` and ``update``; None stands for a single series."""
        check_is_fitted(self)
        return [] if self._history is None else list(self._history.units)

    @property
    def fitted_values_(self) -> Floats:
        """The one-step prediction of each row seen, of shape (n_rows,)."""
        runs = self._observed(None, None)[0]
        law = PredictiveLaw.ahead(self._fit, runs)
        median = self._predicts_median()
        return runs.restore(law.quantile(0.5) if median else _warn_if_infinite(law.moments()[0]))

    @over_partitions
    def predict(self, X: TableLike) -> Floats:
        """Predict the mean or the median of y, as ``point`` says.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            A row inside the span already seen is predicted one step ahead, and later rows are
            forecast. Pass every step up to the horizon: skipped ones count as never observed.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of y.
        """
        runs = self._to_forecast(X)[0]
        if self._predicts_median():
            return runs.restore(forecast.path_quantiles(self._fit, runs, np.array([0.5]))[:, 0])
        return runs.restore(_warn_if_infinite(forecast.path_moments(self._fit, runs)[0]))

    @over_partitions
    def predict_quantiles(
        self, X: TableLike, quantiles: ArrayLike, *, method: str = "paths"
    ) -> Floats:
        """Predict quantiles of y.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            A row inside the span already seen is predicted one step ahead, and later rows are
            forecast. Pass every step up to the horizon: skipped ones count as never observed.
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.
        method : {"paths", "discount"}, default="paths"
            See ``forecast``.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            In the unit of y.
        """
        levels, runs = check_quantiles(quantiles), self._to_forecast(X, method)[0]
        check_result_size(len(runs.order), len(levels), "quantiles")
        return runs.restore(self._quantiles(runs, levels, method))

    @over_partitions
    def predict_interval(
        self, X: TableLike, coverage: float = 0.9, *, method: str = "paths"
    ) -> Floats:
        """Predict a central interval for y.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            A row inside the span already seen is predicted one step ahead, and later rows are
            forecast. Pass every step up to the horizon: skipped ones count as never observed.
        coverage : float, default=0.9
            The chance that the interval holds y.
        method : {"paths", "discount"}, default="paths"
            See ``forecast``.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        return self.predict_quantiles(X, interval_levels(coverage), method=method)

    def forecast(self, X: TableLike, coverage: float = 0.9, *, method: str = "paths") -> TableLike:
        """Tabulate the predictive law of y.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            A row inside the span already seen is predicted one step ahead, and later rows are
            forecast. Pass every step up to the horizon: skipped ones count as never observed.
        coverage : float, default=0.9
            The chance that the interval holds y.
        method : {"paths", "discount"}, default="paths"
            With "paths" the earlier rows of ``X`` will be observed: moments are exact, and
            quantiles past the first step come from 4,096 simulated paths. With "discount" they
            will be missing, and all is exact.

        Returns
        -------
        DataFrame of shape (n_rows, 5)
            ``mean``, ``std``, ``median``, ``lower`` and ``upper``. A moment that does not exist
            is infinite.
        """
        runs, panel = self._to_forecast(X, method)
        quantiles = self._quantiles(runs, np.r_[0.5, interval_levels(coverage)], method)
        if method == "paths":
            moments = forecast.path_moments(self._fit, runs)
        else:
            moments = PredictiveLaw.ahead(self._fit, runs).moments()
        return self._frame(runs, panel, _law_columns(*moments, *quantiles.T))

    def one_step(
        self, X: TableLike = None, y: ArrayLike | None = None, *, coverage: float = 0.9
    ) -> TableLike:
        """Tabulate the law of each y given those before it.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        coverage : float, default=0.9
            The chance that the interval holds y.

        Returns
        -------
        DataFrame of shape (n_rows, 6)
            The columns of ``forecast``, and the distribution function at y as ``cdf``.
        """
        runs, panel = self._observed(X, y)
        law = PredictiveLaw.ahead(self._fit, runs)
        quantiles = [law.quantile(level) for level in (0.5, *interval_levels(coverage))]
        columns = _law_columns(*law.moments(), *quantiles) | {"cdf": law.tail(runs.rows.y)}
        return self._frame(runs, panel, columns)

    def score_samples(self, X: TableLike = None, y: ArrayLike | None = None) -> Floats:
        """Give the log density of each y, given those before it.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
            With ``X`` alone, as from a Pipeline, there is a warning and every row is NaN.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN where y is missing.
        """
        if X is None or y is not None:
            return self.log_density(X, y)
        panel = self._read(X)[0]
        warn("score_samples has nothing to score without y, and gives NaN. Pass y as well.")
        return np.full(len(panel.order), np.nan)

    def log_density(self, X: TableLike = None, y: ArrayLike | None = None) -> Floats:
        """Give the same as ``score_samples``.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.

        Returns
        -------
        ndarray of shape (n_rows,)
            The one-step log density; NaN where y is missing.
        """
        runs, count = self._observed(X, y)[0], len(self._fit.components)
        density = logsumexp([runs.filter(self._fit, i)[4] for i in range(count)], axis=0)
        return runs.restore(np.where(np.isnan(runs.rows.y), np.nan, density - np.log(count)))

    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the mean of ``score_samples`` over the rows whose y is not missing.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The rows to score.
        y : array-like of shape (n_rows,)
            Their values.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the mean.

        Returns
        -------
        float
            Higher is better.
        """
        densities = self.log_density(X, y)
        weights = check_sample_weight(sample_weight, len(densities))
        weights = np.where(np.isnan(densities), 0.0, 1.0 if weights is None else weights)
        if not weights.any():
            raise ValueError("There is nothing to score: y is NaN on every row that has weight.")
        return float(np.average(densities[weights > 0], weights=weights[weights > 0]))

    def residuals(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        kind: str = "quantile",
        random_state: Seed = None,
    ) -> Floats:
        """Give the residual of each y from its one-step law.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        kind : {"quantile", "pearson", "deviance"}, default="quantile"
            Quantile residuals are standard normal if the model is right.
        random_state : int, RandomState or Generator, default=None
            Randomises the quantile residuals of counts. By default they repeat.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN where y is missing, and for Pearson's also where the variance does not exist.
        """
        check_option(kind, "kind", ("quantile", "pearson", "deviance"))
        runs = self._observed(X, y)[0]
        rng = make_rng(self._fit.seed if random_state is None else random_state)
        return runs.restore(PredictiveLaw.ahead(self._fit, runs).residuals(runs.rows.y, kind, rng))

    def filter(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        of: str = "level",
        coverage: float | None = 0.95,
        one_step: bool = False,
    ) -> TableLike:
        """Estimate the level at each row from the rows up to it.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        of : {"level", "state", "mean", "volatility"}, default="level"
            The state includes the covariates. The last two are the mean and standard deviation
            of y, given the state.
        coverage : float or None, default=0.95
            That of the band. None skips the quantiles.
        one_step : bool, default=False
            Whether to leave out the row's own y.

        Returns
        -------
        DataFrame of shape (n_rows, 5)
            ``estimate`` (the mean), ``std_error``, ``median``, ``lower`` and ``upper``.
        """
        runs, panel = self._observed(X, y)
        columns = HiddenQuantity(self._fit, runs, of).filtered(coverage, one_step)
        return self._frame(runs, panel, columns)

    def smooth(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        of: str = "level",
        coverage: float | None = 0.95,
    ) -> TableLike:
        """Estimate the level at each row from all rows, the later ones too.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        of : {"level", "state", "mean", "volatility"}, default="level"
            See ``filter``.
        coverage : float or None, default=0.95
            That of the band. None skips the quantiles.

        Returns
        -------
        DataFrame of shape (n_rows, 5)
            As from ``filter``. The level's mean and variance are exact. All else comes from the
            gamma law that has those two, or from draws across missing rows, where it is far off.
        """
        runs, panel = self._observed(X, y)
        return self._frame(runs, panel, HiddenQuantity(self._fit, runs, of).smoothed(coverage))

    def sample_states(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        n_samples: int = 1,
        of: str = "level",
        random_state: Seed = None,
    ) -> Floats:
        """Draw whole paths of the level, given all rows.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        n_samples : int, default=1
            How many paths to draw.
        of : {"level", "state", "mean", "volatility"}, default="level"
            See ``filter``.
        random_state : int, RandomState or Generator, default=None
            By default the model's own.

        Returns
        -------
        ndarray of shape (n_samples, n_rows)
            A path in each row.
        """
        runs, rng = self._observed(X, y)[0], self._rng(random_state)
        check_result_size(len(runs.order), check_integer(n_samples, "n_samples", 1), "n_samples")
        return runs.restore(HiddenQuantity(self._fit, runs, of).draws(n_samples, rng).T).T

    def sample(
        self,
        X: TableLike = None,
        n_samples: int = 1,
        *,
        n_units: int | None = None,
        n_steps: int | None = None,
        random_state: Seed = None,
    ) -> Floats:
        """Simulate y, for the rows of ``X`` or for new units.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            Each unit starts from its level just before its first row here.
        n_samples : int, default=1
            How many times to simulate the rows of ``X``.
        n_units, n_steps : int, default=None
            In place of ``X``, for a model without covariates: how many new units to simulate, by
            default 1, and for how many steps. Each starts as a unit not yet seen does.
        random_state : int, RandomState or Generator, default=None
            By default the model's own.

        Returns
        -------
        ndarray of shape (n_samples, n_rows) or (n_units, n_steps)
            A simulation in each row.
        """
        check_is_fitted(self)
        name, count = ("n_samples", n_samples) if n_units is None else ("n_units", n_units)
        if (X is None) == (n_steps is None) or (X is not None and n_units is not None):
            raise ValueError("sample takes either X and n_samples, or n_units and n_steps.")
        if X is None:
            length = check_integer(n_steps, "n_steps", 1)
            check_result_size(length, check_integer(count, name, 1), f"{name} times n_steps")
            level = self._fit.priors if self._history is None else self._history.fleet
            runs = LevelRuns.of_new_unit(self._fit, level, length, self._centre)
        else:
            runs = self._runs(X)[0]
            check_result_size(len(runs.order), check_integer(count, name, 1), name)
        return runs.restore(forecast.draw_paths(self._fit, runs, count, self._rng(random_state))).T

    def unit_series(
        self, X: TableLike = None, y: ArrayLike | None = None, *, unit: Hashable = None
    ) -> TableLike:
        """List one unit's observations in order of time, as a plot needs them.

        Parameters
        ----------
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        unit : id, default=None
            By default the first.

        Returns
        -------
        DataFrame
            ``unit``, ``time`` and ``y``, and as ``row`` the position of each in the results that
            other methods give for the same ``X``.
        """
        runs, panel = self._observed(X, y)
        if panel is None:
            assert self._history is not None
            unit, rows, time = self._history.rows_of(unit)
        else:
            unit, rows = panel.rows_of(unit)
            time = panel.time_axis(rows)[0]
        ids, values = [unit] * len(rows), runs.restore(runs.rows.y)[rows]
        return make_table({"unit": ids, "time": time, "y": values, "row": rows}, [])

    def summary(self, coverage: float = 0.95) -> TableLike:
        """Tabulate the parameters that were estimated.

        Parameters
        ----------
        coverage : float, default=0.95
            That of the intervals.

        Returns
        -------
        DataFrame
            A row for each parameter. Maximum likelihood gives ``estimate``, ``std_error``, ``z``,
            ``p_value``, ``lower`` and ``upper``; all but the first are NaN for a parameter at a
            limit, such as a discount of 1, or one that the data do not identify. Bayesian fits
            give the posterior mean as ``estimate``, its standard deviation as ``std_error``,
            ``median``, ``lower`` and ``upper``, and from MCMC ``ess``, ``r_hat`` and ``geweke_z``.
        """
        check_is_fitted(self)
        return self._fit.summary(self.posterior_, coverage)

    def aic(self, X: TableLike = None, y: Any = None) -> float:
        """Give Akaike's information criterion.

        Parameters
        ----------
        X, y : table and array-like, default=None
            By default the training data. Given rows start from the prior, as in ``fit``.

        Returns
        -------
        float
            Lower is better.
        """
        return criteria.aic(self._log_likelihood(X, y)[0], self.n_parameters_)

    def bic(self, X: TableLike = None, y: Any = None) -> float:
        """Give the Bayesian information criterion, counting the rows whose y is not missing.

        Parameters
        ----------
        X, y : table and array-like, default=None
            As in ``aic``.

        Returns
        -------
        float
            Lower is better.
        """
        log_likelihood, n_observed = self._log_likelihood(X, y)
        return criteria.bic(log_likelihood, self.n_parameters_, n_observed)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = FAMILIES.get(self.family) if isinstance(self.family, str) else None
        tags.target_tags.positive_only = family is None or family.kind != "symmetric"
        tags.regressor_tags.poor_score = True  # the score is a log density
        return tags

    def _configure(self) -> tuple[ObservationFamily, float | None, Schema]:
        family = FAMILIES[check_option(self.family, "family", FAMILIES)]
        check_option(self.point, "point", POINTS)
        reserved = {key: getattr(self, key) for key in ("location_cols", "gap_col", "exposure_col")}
        ids = self.unit_col, self.time_col
        schema = Schema(type(self).__name__, *ids, reserved, self.time_step, min_features=0)
        return family, reading.check_location(family, self.location, reserved), schema

    def _name_parameters(self, centre: float | None) -> Self:
        layout, theta = self._fit.layout, self._fit.theta
        stop = layout.shapes.stop + (centre is None)
        self.family_params_ = dict(zip(layout.names[1:stop], theta[1:stop].tolist(), strict=True))
        self.location_coef_, self._centre = theta[stop : layout.location.stop].copy(), centre
        return self

    @property
    def _own_gaps(self) -> bool:
        return self._schema.reserved["gap_col"] is not None

    def _rng(self, random_state: Seed) -> np.random.Generator:
        return make_rng(self.random_state if random_state is None else random_state)

    def _read(
        self, X: TableLike, y: Any = None, *, needs_y: bool = False
    ) -> tuple[Panel, SeriesRows]:
        check_is_fitted(self)
        panel = self._schema.read(X)
        check_result_size(len(panel.order), len(self._fit.components), "The posterior")
        target = reading.read_response(y, panel, self._fit.layout.family) if needs_y else None
        return panel, reading.read_rows(self._schema, panel, target, self._centre)

    def _runs(
        self, X: TableLike, y: Any = None, *, split: bool = False, needs_y: bool = False
    ) -> tuple[LevelRuns, Panel]:
        panel, rows = self._read(X, y, needs_y=needs_y)
        if self._history is None:
            return LevelRuns.from_prior(self._fit, panel, rows), panel
        runs = self._history.join(self._fit, panel, rows, own_gaps=self._own_gaps, split=split)
        return runs, panel

    def _observed(self, X: TableLike, y: Any) -> tuple[LevelRuns, Panel | None]:
        if X is not None or y is not None:
            return self._runs(X, y, needs_y=True)
        check_is_fitted(self)
        if self._history is None:
            raise ValueError("This model has seen no rows. Pass X and y, or call update first.")
        return self._history.runs, None

    def _to_forecast(self, X: TableLike, method: str = "paths") -> tuple[LevelRuns, Panel]:
        runs, panel = self._runs(X, split=True)
        if check_option(method, "method", ("paths", "discount")) == "paths":
            forecast.warn_of_skipped_steps(self._fit, runs, panel)
        return runs, panel

    def _quantiles(self, runs: LevelRuns, levels: Floats, method: str) -> Floats:
        if method == "paths":
            return forecast.path_quantiles(self._fit, runs, levels)
        law = PredictiveLaw.ahead(self._fit, runs)
        return np.column_stack([law.quantile(level) for level in levels])

    def _predicts_median(self) -> bool:
        point = check_option(self.point, "point", POINTS)
        return point == "median" or (point == "auto" and self._fit.layout.family.kind == "positive")

    def _frame(self, runs: LevelRuns, panel: Panel | None, columns: dict[str, Floats]) -> TableLike:
        restored = {name: runs.restore(cells) for name, cells in columns.items()}
        if panel is not None:
            return panel.table.result_frame(restored)
        table = make_table(restored, [])
        return table if self._index is None else table.set_axis(self._index)

    def _log_likelihood(self, X: TableLike, y: Any) -> tuple[float, float]:
        """With the number of rows observed."""
        check_is_fitted(self)
        fit = self._fit
        fit.require_data()
        if X is None and y is None:
            return self.log_likelihood_, fit.n_observed
        rows = self._read(X, y, needs_y=True)[1]
        if np.isnan(rows.y).all():
            raise ValueError("y is NaN on every row. Pass rows that were observed.")
        prior = float(np.exp(fit.priors[0, 0])), self.prior_rate_
        likelihood = series_likelihood(fit.layout, rows, prior)
        return likelihood.value(fit.theta), likelihood.n_observed


def _law_columns(mean: Floats, variance: Floats, *quantiles: Floats) -> dict[str, Floats]:
    names = "mean", "std", "median", "lower", "upper"
    return dict(zip(names, (mean, np.sqrt(variance), *quantiles), strict=True))


def _warn_if_infinite(mean: Floats) -> Floats:
    if np.isinf(mean).any():
        warn(
            f"The predictive mean is infinite at {np.isinf(mean).sum()} row(s), where too little "
            "is known of the level. Use point='median', and check X for extreme values."
        )
    return mean
