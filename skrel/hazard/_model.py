"""The dynamic hazard model's public face."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core import criteria
from skrel._core.checks import (
    check_integer,
    check_option,
    check_quantiles,
    check_result_size,
    interval_levels,
    make_rng,
)
from skrel._core.parallel import count_threads, threads
from skrel._core.persistence import Versioned
from skrel._core.typing import Array, Bools, ColumnKey, Floats, Seed, TableLike
from skrel._core.warning import warn
from skrel._panel import Panel, Schema, is_partitioned, over_partitions
from skrel.hazard._fitting.bootstrap import PathBootstrap, UnitResampler
from skrel.hazard._fitting.cluster import ClusterShards
from skrel.hazard._fitting.drift import DriftPattern
from skrel.hazard._fitting.drift_error import with_drift_error
from skrel.hazard._fitting.preparation import OneShard, Shards, prepare
from skrel.hazard._fitting.prior import starting_dynamics
from skrel.hazard._fitting.rows import LocalRows, in_filter_order
from skrel.hazard._fitting.settings import check_path_size
from skrel.hazard._fitting.training import PathFit, extend, train
from skrel.hazard._input import suspects
from skrel.hazard._input.covariates import coefficient_names
from skrel.hazard._input.reader import SpellReader, require_entries, row_weights
from skrel.hazard._input.risk_sets import PeriodTotals, RiskSets
from skrel.hazard._input.spells import MAX_PERIODS, Spells
from skrel.hazard._state import links
from skrel.hazard._state.life import PeriodLife
from skrel.hazard._state.path import symmetric
from skrel.hazard._state.predictor import linear_predictor, outcome_chances
from skrel.hazard._state.reports import PathReport, survival_curves


class DynamicHazardClassifier(ClassifierMixin, Versioned, BaseEstimator):
    """The chance that a unit fails in a period, from coefficients that drift over time.

    This is a hazard regression in discrete time whose coefficients follow a random walk. ``y``
    says whether a row ends in the event. Every column that is not an id or a time is a feature,
    of numbers or text. The defaults need no tuning or scaling.

    Parameters
    ----------
    method : {"gma", "ekf", "ukf", "sma"}, default="gma"
        The filter: global mode approximation, extended or unscented Kalman filter, or sequential
        mode approximation. A period in which one of the last three goes astray is redone by GMA.
    link : {"logit", "cloglog", "exponential"}, default="logit"
        How the linear predictor sets the chance of the event. ``"exponential"`` models a log rate
        per unit of time, and uses exact times at risk.
    order : {1, 2}, default=1
        The order of the random walk. Forecasts stay level (1) or follow a line (2).
    period : number, Timedelta or frequency, default=1
        The length of a period. For person-period rows with dates, a number counts time steps.
    n_periods : int, default=None
        Periods to fit; what comes later is ignored. By default, as many as the data cover.
    origin : time, default=None
        When the first period opens; by default the earliest time in ``X``.
    unit_col : column, default=None
        Whose row it is. Without it, rows are independent.
    time_col : column, default=None
        When a row opens. Without it, all rows are in one period.
    stop_col : column, default=None
        When a row closes; blank if the unit is still running. Without this column, each row is
        one unit at risk for one whole period (a person-period row).
    as_of : time, default=None
        The time until which rows with a blank stop were running. It is never earlier than the
        latest time in ``X``, which is the default.
    partial_periods : {"weight", "drop"}, default="weight"
        What becomes of a unit that survives the part of a period for which it is watched, under
        the logit and cloglog links. ``"weight"`` counts it for that part. ``"drop"`` leaves it
        out if its record ends there and else counts it in full, as R's dynamichazard does, which
        overstates the risk.
    static_cols : list of columns, default=None
        Features whose coefficients do not drift. List ``"intercept"`` to hold that still.
    pos_label : label, default=None
        The event. By default the greater label; for text labels with ``unit_col``, the one that
        is rarer on rows that the unit outlives.
    state_cov : number, vector or matrix, default=None
        The covariance per unit of time of the steps of the drifting coefficients, with the
        intercept first unless it is static. A value is held fixed.
    initial_mean : array, default=None
        The prior mean of the state before the first period: the intercept, the drifting
        coefficients, the static ones, and for order 2 the lags, which may be left out. A value is
        held fixed.
    initial_cov : number, vector or matrix, default=None
        The prior covariance of that state. A value is held fixed.
    state_cov_init : number, vector or matrix, default=None
        A starting value, in place of a fixed ``state_cov``.
    initial_mean_init : array, default=None
        A starting value, in place of a fixed ``initial_mean``.
    transition : array of shape (n_states, n_states), default=None
        A known matrix that takes the state from one period to the next, in place of the walk's.
    covariance_type : {"auto", "shared", "diag", "full"}, default="auto"
        How the coefficients of the standardised features drift: independently, with one variance
        for the intercept and one for all features (``"shared"``) or with one each (``"diag"``),
        or with any covariance (``"full"``). ``"auto"`` takes the simplest that the data support,
        and ``"full"`` under plain EM. ``"auto"`` and ``"shared"`` also shrink the coefficients
        toward 0 as far as the data suggest, unless an initial mean or covariance is given.
    solver : {"penalized", "em"}, default="penalized"
        ``"penalized"`` maximises the marginal likelihood with a penalty that keeps the drift's
        covariance positive definite. ``"em"`` is plain EM for that and the initial mean, which is
        slow and tends to a singular covariance.
    standardize : "auto" or bool, default="auto"
        Whether features are standardised inside; all results are in the user's units. ``"auto"``
        does so unless the initial mean and both covariances are given.
    n_scoring_steps : int, default=1
        Scoring steps of the EKF in each period.
    learning_rate : float, default=1.0
        Scales the corrections of the EKF, UKF and SMA.
    denom_term : float, default=0.0
        Added to each row's variance in the EKF and UKF.
    ukf_alpha : float, default=1.0
        The spread of the UKF's sigma points.
    ukf_beta : float, default=0.0
        Extra weight of the central sigma point in covariances.
    ukf_kappa : float, default=None
        The UKF's second spread parameter. By default the central point has weight 0.1.
    shuffle : bool, default=True
        Whether the SMA takes a period's rows at random, or by start and then as in ``X``.
    max_iter : int, default=100
        Most updates of the drift. 0 keeps the start.
    tol : float, default=0.01
        The fit stops when the total log-likelihood, with its penalty, gains less than this.
    n_jobs : int, default=None
        Threads within large periods, and workers of the bootstrap. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Governs the SMA's shuffle, and is the default of the methods that draw.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    intercept_path_ : ndarray of shape (n_periods_,)
        The intercept in each period. Paths are smoothed: each value draws on all periods.
    coef_path_ : ndarray of shape (n_periods_, n_coefs)
        The coefficients in each period, in the order of ``coef_names_``.
    intercept_path_var_ : ndarray of shape (n_periods_,)
        The variance of the intercept.
    coef_path_cov_ : ndarray of shape (n_periods_, n_coefs, n_coefs)
        The covariance of the coefficients.
    path_cov_ : ndarray of shape (n_periods_, 1 + n_coefs, 1 + n_coefs)
        That of the intercept and the coefficients together. With the default solver, all three
        include the error of an estimated ``state_cov_``.
    state_cov_, initial_mean_, initial_cov_ : ndarray
        Laid out as the parameters.
    classes_ : ndarray of shape (2,)
        The labels, sorted.
    pos_label_ : label
        The label of the event.
    n_at_risk_, n_events_ : ndarray of shape (n_periods_,)
        Unweighted counts, rounded. A unit that is watched for part of a period counts in part.
    n_lost_events_ : int
        Events of units that were not under observation when the period opened, or that had
        already had one in it. The exponential link loses none.
    n_fallbacks_ : int
        Periods redone by GMA.
    log_likelihood_ : float
        Laplace's approximation of the log marginal likelihood.
    history_ : ndarray of shape (n_iter_,)
        The log-likelihood after each iteration.
    n_periods_, n_parameters_, n_iter_ : int
        Periods fitted, numbers estimated in the state equation, and updates of the drift.
    converged_ : bool
        Whether ``tol`` was met.

    See Also
    --------
    skrel.hazard.make_person_period : The rows that scikit-learn's scorers and calibrators need.
    PiecewiseExponentialHazard : One row per subject, with effects that stay the same.
    RULRegressor : Remaining life from sensors that drift toward failure.

    References
    ----------
    .. [1] L. Fahrmeir, "Posterior mode estimation by extended Kalman filtering for multivariate
       dynamic generalized linear models", Journal of the American Statistical Association
       87(418), 501-509, 1992.
    .. [2] L. Fahrmeir, "Dynamic modelling and penalized likelihood estimation for discrete time
       survival data", Biometrika 81(2), 317-330, 1994.
    .. [3] B. Christoffersen, "dynamichazard: Dynamic Hazard Models using State Space Models",
       slides of 28 July 2017, and the R package dynamichazard 1.0.2.

    Examples
    --------
    >>> from skrel import DynamicHazardClassifier
    >>> from skrel.datasets import make_drifting_hazard
    >>> data = make_drifting_hazard(500, n_periods=12, random_state=0)
    >>> model = DynamicHazardClassifier(unit_col="unit", time_col="start").fit(data.X, data.y)
    >>> model.coef_path_.shape
    (12, 3)
    >>> next_period = data.X.tail(2).assign(unit=["a", "b"], start=12)
    >>> model.predict_proba(next_period).shape
    (2, 2)
    """

    _schema: Schema
    __skrel_row_by_row__ = True

    def __init__(
        self,
        *,
        method: str = "gma",
        link: str = "logit",
        order: int = 1,
        period: Any = 1,
        n_periods: int | None = None,
        origin: Any = None,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        stop_col: ColumnKey = None,
        as_of: Any = None,
        partial_periods: str = "weight",
        static_cols: Sequence[ColumnKey] | None = None,
        pos_label: Any = None,
        state_cov: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | None = None,
        state_cov_init: ArrayLike | None = None,
        initial_mean_init: ArrayLike | None = None,
        transition: ArrayLike | None = None,
        covariance_type: str = "auto",
        solver: str = "penalized",
        standardize: str | bool = "auto",
        n_scoring_steps: int = 1,
        learning_rate: float = 1.0,
        denom_term: float = 0.0,
        ukf_alpha: float = 1.0,
        ukf_beta: float = 0.0,
        ukf_kappa: float | None = None,
        shuffle: bool = True,
        max_iter: int = 100,
        tol: float = 0.01,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.link = link
        self.order = order
        self.period = period
        self.n_periods = n_periods
        self.origin = origin
        self.unit_col = unit_col
        self.time_col = time_col
        self.stop_col = stop_col
        self.as_of = as_of
        self.partial_periods = partial_periods
        self.static_cols = static_cols
        self.pos_label = pos_label
        self.state_cov = state_cov
        self.initial_mean = initial_mean
        self.initial_cov = initial_cov
        self.state_cov_init = state_cov_init
        self.initial_mean_init = initial_mean_init
        self.transition = transition
        self.covariance_type = covariance_type
        self.solver = solver
        self.standardize = standardize
        self.n_scoring_steps = n_scoring_steps
        self.learning_rate = learning_rate
        self.denom_term = denom_term
        self.ukf_alpha = ukf_alpha
        self.ukf_beta = ukf_beta
        self.ukf_kappa = ukf_kappa
        self.shuffle = shuffle
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the coefficients' paths and how fast they drift.

        Parameters
        ----------
        X : table or Dask DataFrame of shape (n_rows, n_columns)
            Person-period rows, or start-stop rows if ``stop_col`` is set. The rows of a Dask
            DataFrame stay on its workers; each unit must lie in one partition.
        y : array or Dask Series of shape (n_rows,)
            Whether the row ends in the event. A unit may have several.
        sample_weight : array or Dask Series of shape (n_rows,), default=None
            A weight counts as that many copies of the row, in each period in which it is at risk.

        Returns
        -------
        self
            The fitted model.
        """
        schema = Schema(
            type(self).__name__,
            self.unit_col,
            self.time_col,
            {"stop_col": self.stop_col},
            min_features=int(self.time_col is None),
            allow_repeats=self.unit_col is None,
        )
        with threads(self.n_jobs) as mapper:
            shards: Shards = (
                ClusterShards(schema, self, X, y, sample_weight)
                if is_partitioned(X)
                else OneShard(schema, self.static_cols, X, y, sample_weight)
            )
            data = prepare(self, shards)
            suspects.warn_of_lost_events(data.totals)
            if self.n_periods is None:
                suspects.warn_of_empty_periods(data.totals, data.timeline.step)
            rows = shards.rows(data, mapper if count_threads(self.n_jobs) > 1 else None)
            start, n_parameters = starting_dynamics(data, rows)
            fit, settings = train(rows, start, data.settings, self.verbose)
        if not fit.converged and settings.max_iter > 0:
            warn(
                f"The fit did not reach tol={settings.tol:g} in {len(fit.history)} iterations. The "
                "model is usable; raise max_iter or tol to let it converge.",
                ConvergenceWarning,
            )

        data.timeline.set_life_clock(shards.schema)
        shards.schema.publish(self)
        self._timeline, self._layout, self._settings = data.timeline, data.layout, settings
        self.classes_, self._event, self._present = data.classes, data.event, data.present
        self.pos_label_ = data.classes.tolist()[data.event]
        self.history_, self.n_iter_, self.converged_ = fit.history, len(fit.history), fit.converged
        n_drift = DriftPattern(settings, data.layout.n_drifting).n_parameters
        self.n_parameters_ = int(n_parameters + settings.learns_cov * n_drift)
        self.n_at_risk_, self.n_events_ = np.zeros((2, 0), dtype=np.intp)
        self.log_likelihood_ = self._total_weight = 0.0
        self.n_lost_events_ = self.n_fallbacks_ = 0
        self._n_fitted_periods = fit.path.n_periods
        self._adopt(fit, data.totals)
        return self

    def update(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        n_periods: int | None = None,
    ) -> Self:
        """Absorb later periods without refitting: filter on, and smooth the whole path again.

        The scaling and ``state_cov_`` stay as they are.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Every row must reach past the last fitted period; a start-stop row that began earlier
            counts from there.
        y : array of shape (n_rows,)
            Whether the row ends in the event.
        sample_weight : array of shape (n_rows,), default=None
            As in :meth:`fit`.
        n_periods : int, default=None
            Periods to add, through which any row with a blank stop was running. By default, as
            many as the rows cover.

        Returns
        -------
        self
            The updated model.
        """
        reader, known, end = self._reader, self.n_periods_, 0
        if n_periods is not None:
            end = known + check_integer(n_periods, "n_periods", 1, MAX_PERIODS - known)
        spells = reader.spells(X, y, at_least_until=end)
        suspects.refuse_fitted_rows(spells, known)
        if n_periods is None:
            end = spells.count_periods()
            if end <= known:
                raise ValueError(
                    "The new rows do not complete a period. Wait until they do, or pass n_periods."
                )
            suspects.refuse_long_skip(spells, known)
        check_path_size(end, self._layout.n_states)
        risk = reader.risk_sets(spells, sample_weight, end, known)
        with threads(self.n_jobs) as mapper:
            rows = self._rows(spells, risk, self.random_state)
            rows.run = mapper if count_threads(self.n_jobs) > 1 else None
            fit = extend(self._path, rows, self._settings)
        suspects.warn_of_lost_events(risk.totals())
        self._present = max(self._present, float(spells.stop.max()))
        self._adopt(fit, risk.totals())
        return self

    @over_partitions
    def decision_function(self, X: TableLike) -> Floats:
        """Give the log-odds of ``classes_[1]`` in the period in which each row opens.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            Log-odds, under every link.
        """
        eta, _ = self._predictor(X, with_std=False)
        odds = links.log_odds(self._settings.link, eta, self._timeline.steps)
        return odds if self._event else -odds

    @over_partitions
    def predict_proba(self, X: TableLike, *, posterior_mean: bool = False) -> Floats:
        """Give the chance of each class in the one period in which each row opens.

        A row's stop plays no part, so on start-stop rows this is not the chance of ``y``.
        scikit-learn's calibration and threshold tuning are refused on such rows, and its scorers
        warn: use :func:`skrel.hazard.make_person_period` first.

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
        chances = outcome_chances(self._settings.link, eta, std, self._timeline.steps)
        return chances if self._event else chances[:, ::-1].copy()

    @over_partitions
    def predict(self, X: TableLike) -> Array:
        """Give the more likely class in the period in which each row opens.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            Labels from ``classes_``. For remaining life, see :meth:`predict_rul`.
        """
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(np.intp)]

    def predict_linear(self, X: TableLike) -> tuple[Floats, Floats]:
        """Give each row's linear predictor, with its uncertainty.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_proba`.

        Returns
        -------
        mean : ndarray of shape (n_rows,)
            The posterior mean, on the scale of the link.
        std : ndarray of shape (n_rows,)
            The posterior standard deviation.
        """
        return self._predictor(X, with_std=True)

    @over_partitions
    def predict_proba_interval(self, X: TableLike, coverage: float = 0.95) -> Floats:
        """Give a central interval for the chance of the event in the period of each row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_proba`.
        coverage : float, default=0.95
            The posterior probability of the interval.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper chance.
        """
        scores = ndtri(interval_levels(coverage))
        eta, std = self._predictor(X, with_std=True)
        bounds = eta[:, None] + std[:, None] * scores
        return links.event_probability(self._settings.link, bounds, self._timeline.steps)

    @over_partitions
    def predict_rul(self, X: TableLike) -> Floats:
        """Give the mean remaining life from each row's opening, if its features stay as they are.

        Under the logit and cloglog links, life is a whole number of periods, the first being the
        one in which the row opens. Past the fitted periods it rests on the forecast hazard, which
        for order 1 is that of the last period.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            For units in service, set the time to the present. A row's stop plays no part.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time, and else in time steps. It is infinite where the
            forecast hazard fades, as it may with ``order=2``, so that some units never fail.
        """
        panel, _, life = self._life(X)
        return panel.restore(life.width * life.mean())

    @over_partitions
    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats:
        """Give the chance of lasting more than each time, from each row's opening.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_rul`.
        times : array of shape (n_times,)
            Horizons in the unit of :meth:`predict_rul`, or Timedeltas on a dated model. Under the
            logit and cloglog links, only the whole periods in a horizon count.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            Probabilities, at the posterior mean of the coefficients.
        """
        panel, _, life = self._life(X)
        horizons = self._reader.horizons(times, is_bounded=not life.is_level)
        check_result_size(len(life.start), len(horizons), "times")
        return panel.restore(life.survival(horizons / life.width))

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        """Give, for each level q, the smallest remaining life r with P(life <= r) >= q.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_rul`.
        quantiles : array of shape (n_quantiles,)
            Levels strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            In the unit of :meth:`predict_rul`. It is infinite where the forecast hazard fades
            before that share of units has failed.
        """
        levels = check_quantiles(quantiles)
        panel, _, life = self._life(X)
        check_result_size(len(life.start), len(levels), "quantiles")
        return panel.restore(life.width * life.quantiles(levels))

    @over_partitions
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        """Give a central interval for remaining life.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_rul`.
        coverage : float, default=0.9
            The chance that the life falls inside.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper life, in the unit of :meth:`predict_rul`.
        """
        return self.predict_quantiles(X, interval_levels(coverage))

    def survival_curve(
        self,
        X: TableLike,
        n_periods: int | None = None,
        *,
        times: ArrayLike | None = None,
        coverage: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = None,
    ) -> TableLike:
        """Give each unit's survival from its first row in ``X`` on, with a band.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            A unit's first row is the present. Any later rows give its future features, each from
            the first period that opens at or after its time. Without ``unit_col``, every row is a
            unit, numbered by its position.
        n_periods : int, default=None
            In place of ``times``: the ends of this many periods. By default as many as were fitted.
        times : array of shape (n_times,), default=None
            Horizons, as in :meth:`predict_survival_function`.
        coverage : float, default=0.95
            Of the pointwise band, which comes from joint draws of the coefficients' path.
        n_draws : int, default=1000
            How many paths to draw.
        random_state : int, RandomState or Generator, default=None
            The model's own by default.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by ``unit`` and
            ``horizon``, which is the time from the present in the unit of :meth:`predict_rul`.
        """
        check_is_fitted(self)
        if n_periods is not None and times is not None:
            raise ValueError("Give either times, which are horizons, or n_periods, but not both.")
        n_periods = self.n_periods_ if n_periods is None else n_periods
        levels, n_draws = interval_levels(coverage), check_integer(n_draws, "n_draws", 2)
        horizons = (
            check_integer(n_periods, "n_periods", 1, MAX_PERIODS)
            if times is None
            else self._reader.horizons(times, is_bounded=True)
        )
        return survival_curves(*self._life(X), horizons, levels, n_draws, self._rng(random_state))

    def sample(self, X: TableLike, n_samples: int = 1, *, random_state: Seed = None) -> Array:
        """Draw a label for each row, with the chances of :meth:`predict_proba`.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As in :meth:`predict_proba`.
        n_samples : int, default=1
            Draws for each row.
        random_state : int, RandomState or Generator, default=None
            The model's own by default.

        Returns
        -------
        ndarray of shape (n_samples, n_rows)
            Labels from ``classes_``.
        """
        chance = self.predict_proba(X)[:, 1]
        check_result_size(len(chance), check_integer(n_samples, "n_samples", 1), "n_samples")
        draws = self._rng(random_state).random((n_samples, len(chance)))
        return self.classes_[(draws < chance).astype(np.intp)]

    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the mean log-likelihood per row at risk per period, on risk sets as in ``fit``.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Rows of the kind that was fitted. If ``n_periods`` is set, start-stop rows count up to
            the last fitted period only.
        y : array of shape (n_rows,)
            Whether the row ends in the event.
        sample_weight : array of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        float
            Higher is better. For the logit and cloglog links it is minus the log-loss.
        """
        panel, risk = self._reader.entries(X, y, sample_weight)
        eta, _, exposure = self._at_entries(panel, risk, with_variance=False)
        values = links.log_likelihood(self._settings.link, eta, risk.events, exposure)
        return float(np.average(values, weights=risk.weights))

    def residuals(self, X: TableLike, y: ArrayLike, *, kind: str = "pearson") -> Floats:
        """Give the outcome minus its fitted mean, for each unit and period at risk.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Rows of the kind that was fitted.
        y : array of shape (n_rows,)
            Whether the row ends in the event.
        kind : {"pearson", "raw"}, default="pearson"
            Whether to divide by the outcome's standard deviation.

        Returns
        -------
        ndarray of shape (n_person_periods,)
            One for each row of ``X``, or if that has stops, for each row that
            :func:`skrel.hazard.make_person_period` makes of it. Give that function
            ``partial_periods="drop"`` if the model has it.
        """
        check_option(kind, "kind", ("raw", "pearson"))
        panel, risk = self._reader.entries(X, y)
        risk = require_entries(risk.rounded())
        eta, _, exposure = self._at_entries(panel, risk, with_variance=False)
        mean, variance, _ = links.moments(self._settings.link, eta, exposure)
        residuals = risk.events - mean
        if kind == "pearson":
            residuals /= np.sqrt(np.maximum(variance, np.finfo(np.float64).tiny))
        return residuals[risk.in_table_order(panel.order)]

    def hat_values(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Give how far the linear predictor of each unit and period follows its own outcome.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The training rows.
        y : array of shape (n_rows,)
            Their labels.
        sample_weight : array of shape (n_rows,), default=None
            Their weights.

        Returns
        -------
        ndarray of shape (n_person_periods,)
            Leverages, in the order of :meth:`residuals`.
        """
        panel, risk = self._reader.entries(X, y)
        risk = require_entries(risk.rounded())
        eta, variance, exposure = self._at_entries(panel, risk, with_variance=True)
        values = variance * links.moments(self._settings.link, eta, exposure)[2]
        if (weights := row_weights(sample_weight, panel)) is not None:
            values *= weights[risk.rows]
        return values[risk.in_table_order(panel.order)]

    def state_residuals(self, *, standardize: bool = True) -> TableLike:
        """Give the step that each drifting coefficient takes into each period.

        Parameters
        ----------
        standardize : bool, default=True
            Whether to give posterior z-scores, whitened in column order, with the intercept taken
            at the mean features. They are not standard normal under the model: most are smaller.
            Otherwise steps are in the units of the coefficients.

        Returns
        -------
        DataFrame of shape (n_periods_, n_drifting)
            Indexed by ``time``, at which the period opens.
        """
        return self._report.steps(standardize=standardize)

    def summary(self, coverage: float = 0.95) -> TableLike:
        """Give each coefficient in each period, with its pointwise band.

        Parameters
        ----------
        coverage : float, default=0.95
            The posterior probability of the band in each period.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by ``coefficient`` and
            ``time``, at which the period opens.
        """
        return self._report.bands(interval_levels(coverage))

    def aic(self, X: TableLike = None, y: Any = None) -> float:
        """Give Akaike's criterion, from the marginal likelihood.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            By default the training rows.
        y : array of shape (n_rows,), default=None
            Whether the row ends in the event.

        Returns
        -------
        float
            Lower is better.
        """
        log_likelihood, _ = self._marginal(X, y)
        return criteria.aic(log_likelihood, self.n_parameters_)

    def bic(self, X: TableLike = None, y: Any = None) -> float:
        """Give the Bayesian criterion, with each unit and period at risk as one observation.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            By default the training rows.
        y : array of shape (n_rows,), default=None
            Whether the row ends in the event.

        Returns
        -------
        float
            Lower is better.
        """
        log_likelihood, n_entries = self._marginal(X, y)
        return criteria.bic(log_likelihood, self.n_parameters_, n_entries)

    def bootstrap(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        n_resamples: int = 200,
        coverage: float = 0.95,
        stratify: bool = False,
        scheme: str = "counts",
        random_state: Seed = None,
    ) -> Bunch:
        """Refit on resampled units, to show the sampling noise of the coefficient paths.

        Replicates keep the model's prior and ``covariance_type_``. They run through
        ``joblib.Parallel`` with the model's ``n_jobs``, on whichever backend is active.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The training rows.
        y : array of shape (n_rows,)
            Their labels.
        sample_weight : array of shape (n_rows,), default=None
            Their weights.
        n_resamples : int, default=200
            How many replicates to fit.
        coverage : float, default=0.95
            The share of the replicates between the band's percentiles.
        stratify : bool, default=False
            Whether units with and without an event are resampled apart.
        scheme : {"counts", "dirichlet"}, default="counts"
            Units are drawn with replacement, or get positive random weights of mean 1.
        random_state : int, RandomState or Generator, default=None
            The model's own by default.

        Returns
        -------
        Bunch
            ``intercept_paths`` (n, n_periods_) and ``coef_paths`` (n, n_periods_, n_coefs) of the
            replicates; ``summary``, as :meth:`summary` but with their standard deviation and
            percentiles; and ``n_failed``, those left out for having no event or no finite fit.
        """
        levels = interval_levels(coverage)
        n_resamples = check_integer(n_resamples, "n_resamples", 2)
        check_option(scheme, "scheme", ("counts", "dirichlet"))
        count_threads(self.n_jobs)
        spells, rng = self._reader.spells(X, y), self._rng(random_state)
        check_result_size(self._path.mean.size, n_resamples, "n_resamples")
        risk = require_entries(self._reader.risk_sets(spells, sample_weight, self.n_periods_))
        resampler = UnitResampler.of(spells, scheme, stratify=bool(stratify))
        rows, dynamics = self._rows(spells, risk, rng), self._path.dynamics
        states = PathBootstrap(rows, dynamics, self._settings, resampler).states(
            rng.integers(2**63 - 1, size=n_resamples), self.n_jobs, self.verbose
        )
        paths = states @ self._layout.to_coefs().T
        return Bunch(
            intercept_paths=paths[:, :, 0],
            coef_paths=paths[:, :, 1:],
            summary=self._report.resampled_bands(paths, levels),
            n_failed=n_resamples - len(paths),
        )

    @property
    def coef_names_(self) -> list[str]:
        """The columns of ``coef_path_``: features, and "make=B" for text labels but the first."""
        return coefficient_names(self._schema)

    @property
    def covariance_type_(self) -> str | None:
        """The pattern of the estimated drift; None if it was given or nothing drifts."""
        return self._settings.covariance_type if self._settings.learns_cov else None

    @property
    def time_step_(self) -> Any:
        """One period, as a number, Timedelta or DateOffset."""
        return self._timeline.step

    def __skrel_survival_draws__(
        self, X: TableLike, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        panel = self._reader.panel(X)
        latest = np.argsort(panel.order) if panel.units[0] is None else panel.last_rows
        life = self._remaining_life(panel.values[latest], self._reader.starts(panel)[latest])
        horizons = self._reader.horizons(times, is_bounded=True) / life.width
        check_result_size(len(latest), len(horizons), "times")
        return life.survival_draws(horizons, n_draws, rng)

    def __skrel_outcomes__(self, X: TableLike, y: ArrayLike) -> tuple[Floats, Bools]:
        spells = self._reader.spells(X, y)
        periods, failed = spells.follow_up()
        return spells.panel.restore(periods * spells.width), spells.panel.restore(failed)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @property
    def _reader(self) -> SpellReader:
        check_is_fitted(self)
        return SpellReader(
            self._schema,
            self._timeline,
            self._layout,
            self._settings.link,
            self._settings.keeps_partial,
            self.classes_,
            self._event,
            self._present,
            None if self.n_periods is None else self.n_periods_,
        )

    @property
    def _report(self) -> PathReport:
        check_is_fitted(self)
        times = self._timeline.openings(np.arange(self.n_periods_))
        return PathReport(self._path, self._layout, self.coef_names_, times)

    def _rng(self, random_state: Seed) -> np.random.Generator:
        return make_rng(self.random_state if random_state is None else random_state)

    def _predictor(self, X: TableLike, *, with_std: bool) -> tuple[Floats, Floats]:
        panel = self._reader.panel_to_classify(X)
        periods = self._reader.starts(panel).astype(np.intp)
        eta, var = linear_predictor(self._path, panel.values, None, periods, with_variance=with_std)
        return panel.restore(eta), panel.restore(np.sqrt(var))

    def _at_entries(
        self, panel: Panel, risk: RiskSets, *, with_variance: bool
    ) -> tuple[Floats, Floats, float | Floats]:
        eta, variance = linear_predictor(
            self._path, panel.values, risk.rows, risk.periods, with_variance=with_variance
        )
        return eta, variance, 1.0 if risk.exposure is None else risk.exposure

    def _life(self, X: TableLike) -> tuple[Panel, Floats, PeriodLife]:
        panel = self._reader.panel(X)
        starts = self._reader.starts(panel)
        return panel, starts, self._remaining_life(panel.values, starts)

    def _remaining_life(self, features: Floats, starts: Floats) -> PeriodLife:
        design = np.column_stack([np.ones(len(features)), features])
        return PeriodLife(self._path, self._settings.link, self._timeline.steps, design, starts)

    def _rows(self, spells: Spells, risk: RiskSets, seed: Seed) -> LocalRows:
        risk = in_filter_order(risk, spells, self._settings.method, self.shuffle, seed)
        return LocalRows(spells.panel.values, risk)

    def _marginal(self, X: TableLike, y: Any) -> tuple[float, float]:
        """The log marginal likelihood, and the weight of the entries that it is of."""
        reader, n_states = self._reader, self._layout.n_states
        if X is None and y is None:
            return self.log_likelihood_, self._total_weight
        spells = reader.spells(X, y)
        end = reader.last_period or spells.count_periods()
        check_path_size(end, n_states)
        risk = require_entries(reader.risk_sets(spells, None, end))
        row_filter = self._rows(spells, risk, self.random_state).filter(n_states, self._settings)
        return row_filter.run(*self._path.dynamics.matrices())[2], risk.totals().weight.sum()

    def _adopt(self, fit: PathFit, totals: PeriodTotals) -> None:
        """Publishes a path, and adds the counts of its newest periods."""
        path, layout, dynamics = fit.path, self._layout, fit.path.dynamics
        if self._settings.is_penalized and self.n_iter_:
            pattern = DriftPattern(self._settings, layout.n_drifting)
            path = with_drift_error(path, pattern, self._n_fitted_periods)
        self._path, self.n_periods_ = path, path.n_periods
        coefs, whole = layout.to_coefs(), layout.to_user()
        mean, cov = path.mean[1:] @ coefs.T, symmetric(coefs @ path.total_cov[1:] @ coefs.T)
        self.intercept_path_, self.coef_path_, self.path_cov_ = mean[:, 0], mean[:, 1:], cov
        self.intercept_path_var_, self.coef_path_cov_ = cov[:, 0, 0], cov[:, 1:, 1:]
        self.initial_mean_ = whole @ dynamics.initial_mean
        self.initial_cov_ = symmetric(whole @ dynamics.initial_cov @ whole.T)
        steps = layout.steps_to_user(dynamics.loading)
        self.state_cov_ = symmetric(steps @ dynamics.step_cov @ steps.T) / self._timeline.steps
        self.n_at_risk_ = np.r_[self.n_at_risk_, (totals.n_at_risk + 0.5).astype(np.intp)]
        self.n_events_ = np.r_[self.n_events_, totals.n_events]
        self.n_lost_events_ += totals.n_lost_events
        self.n_fallbacks_ += fit.n_redone
        self.log_likelihood_ += fit.log_likelihood
        self._total_weight += float(totals.weight.sum())
