"""The dynamic hazard model: its parameters and how it is fitted."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from skrel._core.checks import check_integer, check_option
from skrel._core.parallel import count_threads, threads
from skrel._core.persistence import Versioned
from skrel._core.typing import ColumnKey, Seed, TableLike
from skrel._panel import Schema
from skrel.hazard._diagnostics import HazardDiagnostics, row_weights
from skrel.hazard._drift_error import with_drift_error
from skrel.hazard._labels import learn_classes, read_labels
from skrel.hazard._layout import check_features
from skrel.hazard._links import LINKS
from skrel.hazard._parameters import Given, check_path_size, make_layout, make_settings
from skrel.hazard._path import Path, symmetric
from skrel.hazard._risk_sets import MAX_PERIODS, RiskSets, Spells
from skrel.hazard._timeline import Timeline
from skrel.hazard._training import make_filter, static_fit, train

#: A fit warns when binning loses more than this share of the events.
LOST_EVENTS_WARNING = 0.25
#: And if over this share of its periods are empty.
EMPTY_PERIODS_WARNING = 0.4
#: An update may skip as many periods as the model has seen, or this many.
MIN_LEAP = 30


class DynamicHazardClassifier(HazardDiagnostics, ClassifierMixin, Versioned, BaseEstimator):
    """Hazard regression in discrete time, with coefficients that drift as a random walk.

    ``y`` says whether a row ends in the event. The defaults need no tuning or scaling.

    Parameters
    ----------
    method : {"gma", "ekf", "ukf", "sma"}, default="gma"
        The filter: global mode approximation, extended or unscented Kalman filter, or sequential
        mode approximation. A period in which one of the last three goes astray is redone by GMA.
    link : {"logit", "cloglog", "exponential"}, default="logit"
        ``"exponential"`` models a log rate per unit of time, and uses exact times at risk.
    order : {1, 2}, default=1
        Of the random walk. Forecasts stay level (1) or follow a line (2).
    period : number, Timedelta or frequency, default=1
        The length of a period. For person-period rows with dates, a number counts time steps.
    n_periods : int, default=None
        Periods to fit; what comes later is ignored. By default, as many as the data cover.
    origin : time, default=None
        When the first period opens; by default the earliest time in ``X``.
    unit_col, time_col : column, default=None
        Whose row it is, and when it opens. Without them, rows are independent and in one period.
    stop_col : column, default=None
        When a row closes. Without it, each row is one unit at risk for one whole period.
    static_cols : list of columns, default=None
        Features whose coefficients do not drift.
    pos_label : label, default=None
        The event. By default the greater label; for text labels with ``unit_col``, the one that
        is rarer on rows that the unit outlives.
    state_cov : number, vector or matrix, default=None
        The covariance per unit of time of the drift, intercept first. A value is held fixed.
    initial_mean, initial_cov : array, default=None
        The prior of the state before the first period: the intercept, the drifting coefficients,
        the static ones, and for order 2 the lags. A value is held fixed. ``initial_cov`` may be
        one variance or a list of them, and ``initial_mean`` may leave out the lags.
    state_cov_init, initial_mean_init : array, default=None
        Starting values, for parts that are not held fixed.
    transition : array of shape (n_states, n_states), default=None
        A known matrix that takes the state from one period to the next, in place of the walk's.
    covariance_type : {"full", "diag"}, default="full"
        ``"diag"`` lets the coefficients of the standardised features drift independently.
    solver : {"penalized", "em"}, default="penalized"
        ``"penalized"`` keeps the initial mean at a static fit and the drift's covariance positive
        definite. ``"em"`` is plain EM for both, which is slow and tends to a singular covariance.
    standardize : "auto" or bool, default="auto"
        Whether features are standardised inside; all results are in the user's units. ``"auto"``
        does so unless the initial mean and both covariances are given.
    n_scoring_steps : int, default=1
        Scoring steps of the EKF in each period.
    learning_rate : float, default=1.0
        Scales the corrections of the EKF, UKF and SMA.
    denom_term : float, default=0.0
        Added to each row's variance in the EKF and UKF.
    ukf_alpha, ukf_beta, ukf_kappa : float, default=1.0, 0.0, None
        The sigma points. By default the centre has weight 0.1.
    shuffle : bool, default=True
        Whether the SMA takes a period's rows at random, or by start and then as in ``X``.
    max_iter : int, default=100
        Most updates of the drift. 0 keeps the start.
    tol : float, default=0.01
        The fit stops when the total log-likelihood, with its penalty, gains less than this.
    n_jobs : int, default=None
        Threads within large periods, and workers of the bootstrap. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    intercept_path_ : ndarray of shape (n_periods_,)
    coef_path_ : ndarray of shape (n_periods_, n_features)
        Smoothed: each period's values draw on all periods.
    intercept_path_var_ : ndarray of shape (n_periods_,)
    coef_path_cov_ : ndarray of shape (n_periods_, n_features, n_features)
    path_cov_ : ndarray of shape (n_periods_, 1 + n_features, 1 + n_features)
        Of the intercept and the coefficients together. With the default solver, all three include
        the error of an estimated ``state_cov_``.
    state_cov_, initial_mean_, initial_cov_ : ndarray
        Laid out as the parameters.
    classes_ : ndarray of shape (2,)
    pos_label_ : label
    n_at_risk_, n_events_ : ndarray of shape (n_periods_,)
        Unweighted counts.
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
    time_step_ : number, Timedelta or DateOffset
        One period.
    converged_ : bool

    Examples
    --------
    >>> from skrel import DynamicHazardClassifier
    >>> from skrel.datasets import make_drifting_hazard
    >>> data = make_drifting_hazard(500, n_periods=12, random_state=0)
    >>> model = DynamicHazardClassifier(unit_col="unit", time_col="start").fit(data.X, data.y)
    >>> model.coef_path_.shape
    (12, 3)
    """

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
        static_cols: Sequence[ColumnKey] | None = None,
        pos_label: Any = None,
        state_cov: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | None = None,
        state_cov_init: ArrayLike | None = None,
        initial_mean_init: ArrayLike | None = None,
        transition: ArrayLike | None = None,
        covariance_type: str = "full",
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
        X : table of shape (n_rows, n_columns)
            Person-period rows, or start-stop rows if ``stop_col`` is set.
        y : array of shape (n_rows,)
            Whether the row ends in the event. A unit may have several.
        sample_weight : array of shape (n_rows,), default=None
            A weight counts as that many copies of the row, in each period in which it is at risk.
        """
        link = check_option(self.link, "link", LINKS)
        schema = Schema(
            type(self).__name__,
            self.unit_col,
            self.time_col,
            {"stop_col": self.stop_col},
            min_features=int(self.time_col is None),
            allow_repeats=self.unit_col is None,
        )
        panel = schema.learn(X)
        check_features(panel, schema.feature_names)
        labels = read_labels(y, panel)
        classes, event = learn_classes(labels, panel, self.pos_label)
        start_stop = self.stop_col is not None
        timeline = Timeline.learn(panel, self.period, self.origin, start_stop=start_stop)
        spells = Spells(panel, labels == classes[event], timeline, self.stop_col, link)
        n_periods = spells.count_periods() if self.n_periods is None else self.n_periods
        n_periods = check_integer(n_periods, "n_periods", 1, MAX_PERIODS)
        layout = make_layout(self, schema, panel.table)
        check_path_size(n_periods, layout.n_states)
        settings, given = make_settings(self, layout, n_periods), Given(self, layout)
        risk = spells.risk_sets(n_periods).weighted(row_weights(sample_weight, panel))
        _check_events(risk, link)
        if self.n_periods is None:
            _warn_of_empty_periods(risk, timeline)
        features, risk = self._in_filter_order(risk, spells, settings.method).packed(panel.values)
        del panel, spells, labels

        with threads(self.n_jobs) as mapper:
            run = mapper if count_threads(self.n_jobs) > 1 else None
            if self._standardizes(given):
                at_risk = np.bincount(risk.rows, risk.weights, len(features)).astype(np.float64)
                layout.learn_scale(features, at_risk, keep_constants=not given.is_empty)
            layout.standardize(features)
            start = given.dynamics(layout, settings, n_periods, timeline.steps)
            if given.mean is None:
                start.initial_mean = layout.with_lags(static_fit(features, risk, settings, run))
            fit = train(features, risk, start, settings, run, self.verbose)
        if not fit.converged and settings.max_iter > 0:
            warnings.warn(
                f"The fit did not reach tol={settings.tol:g} in {len(fit.history)} iterations. The "
                "model is usable; raise max_iter or tol to let it converge.",
                ConvergenceWarning,
                stacklevel=2,
            )

        schema.publish(self)
        self._timeline, self._layout, self._settings = timeline, layout, settings
        self.classes_, self.pos_label_, self._event = classes, classes.tolist()[event], event
        self.history_, self.n_iter_, self.converged_ = fit.history, len(fit.history), fit.converged
        p = layout.n_drifting
        self.n_parameters_ = layout.n_coefs * (self.initial_mean is None)
        self.n_parameters_ += settings.learns_cov * (p if settings.diagonal else p * (p + 1) // 2)
        self.n_at_risk_, self.n_events_ = np.zeros((2, 0), dtype=np.intp)
        self.log_likelihood_ = self._total_weight = 0.0
        self.n_lost_events_ = self.n_fallbacks_ = 0
        self._n_fitted_periods = n_periods
        self._absorb(fit.path, risk, fit.log_likelihood, fit.n_redone)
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
        X, y, sample_weight
            As in :meth:`fit`. Every row must reach past the last fitted period; a start-stop row
            that began earlier counts from there.
        n_periods : int, default=None
            Periods to add; by default as many as the rows cover.
        """
        spells, known = self._spells(X, y), self._path.n_periods
        if spells.stop.min() <= known:
            raise ValueError(
                f"The row of {spells.panel.describe(int(spells.stop.argmin()))} lies within the "
                f"{known} periods already fitted. Pass later rows only, or fit again on all."
            )
        if n_periods is None:
            end = spells.count_periods()
            if end == known:
                raise ValueError("The new rows do not complete a period. Wait until they do.")
            _refuse_leap(spells, known)
        else:
            end = known + check_integer(n_periods, "n_periods", 1, MAX_PERIODS - known)
        path, settings, q = self._path, self._settings, self._layout.n_states
        check_path_size(end, q)
        risk = spells.risk_sets(end, known).weighted(row_weights(sample_weight, spells.panel))
        risk = self._in_filter_order(risk, spells, settings.method)
        last = replace(path.dynamics, initial_mean=path.mean[-1], initial_cov=path.filtered_cov[-1])
        with threads(self.n_jobs) as mapper:
            run = mapper if count_threads(self.n_jobs) > 1 else None
            row_filter = make_filter(spells.panel.values, risk, q, settings, run)
            means, covs, log_likelihood = row_filter.run(*last.matrices())
            means = np.concatenate([path.filtered_mean, means[1:]])
            path = Path.smooth(path.dynamics, means, np.concatenate([path.filtered_cov, covs[1:]]))
        _warn_of_lost_events(risk)
        self._absorb(path, risk, log_likelihood, row_filter.n_redone)
        return self

    @property
    def time_step_(self) -> Any:
        return self._timeline.step

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _standardizes(self, given: Given) -> bool:
        if isinstance(self.standardize, bool | np.bool_):
            return bool(self.standardize)
        if not isinstance(self.standardize, str) or self.standardize != "auto":
            raise ValueError(f"standardize must be 'auto' or a bool; got {self.standardize!r}.")
        return not given.is_complete

    def _absorb(self, path: Path, risk: RiskSets, log_likelihood: float, n_redone: int) -> None:
        """Adopts a path, and adds the counts of its newest periods."""
        settings = self._settings
        if settings.is_penalized and self.n_iter_:
            scale, diagonal = settings.drift_scale, settings.diagonal
            path = with_drift_error(path, scale, self._n_fitted_periods, diagonal=diagonal)
        self._path, self.n_periods_ = path, path.n_periods
        coefs, whole, p = self._coef_map(), self._layout.to_user(), self._layout.n_drifting
        mean, cov = path.mean[1:] @ coefs.T, symmetric(coefs @ path.total_cov[1:] @ coefs.T)
        self.intercept_path_, self.coef_path_, self.path_cov_ = mean[:, 0], mean[:, 1:], cov
        self.intercept_path_var_, self.coef_path_cov_ = cov[:, 0, 0], cov[:, 1:, 1:]
        self.initial_mean_ = whole @ path.dynamics.initial_mean
        self.initial_cov_ = symmetric(whole @ path.dynamics.initial_cov @ whole.T)
        step_cov = whole[:p, :p] @ path.dynamics.step_cov @ whole[:p, :p].T
        self.state_cov_ = symmetric(step_cov) / self._timeline.steps
        events = np.diff(np.searchsorted(np.flatnonzero(risk.events), risk.offsets))
        self.n_at_risk_ = np.r_[self.n_at_risk_, np.diff(risk.offsets)]
        self.n_events_ = np.r_[self.n_events_, events]
        self.n_lost_events_ += risk.n_lost_events
        self.n_fallbacks_ += n_redone
        self.log_likelihood_ += log_likelihood
        self._total_weight += risk.total_weight


def _check_events(risk: RiskSets, link: str) -> None:
    if not risk.events.any() or (risk.events.all() and link != "exponential"):
        found = "only events" if risk.events.any() else "no events"
        raise ValueError(
            f"The risk sets hold {found}, so there is one class at most ({risk.n_lost_events} "
            "events were lost to binning). Check period, n_periods and sample_weight, or use "
            "link='exponential', which needs no whole periods."
        )
    _warn_of_lost_events(risk, stacklevel=4)


def _warn_of_empty_periods(risk: RiskSets, timeline: Timeline) -> None:
    empty = np.diff(risk.offsets) == 0
    if empty.mean() > EMPTY_PERIODS_WARNING:
        warnings.warn(
            f"No row is at risk in {empty.sum():,} of {len(empty):,} periods of {timeline.step}. A "
            "row without a stop stands for one period, so set period to the spacing of the rows; "
            "or look for a mistyped time.",
            UserWarning,
            stacklevel=3,
        )


def _refuse_leap(spells: Spells, known: int) -> None:
    """A mistyped time would close every period before it to later updates."""
    order = np.argsort(spells.start, kind="stable")
    reached = np.maximum.accumulate(np.append(known, spells.stop[order[:-1]]))
    skipped = spells.start[order] - reached
    if skipped.max() > max(known, MIN_LEAP):
        raise ValueError(
            f"The row of {spells.panel.describe(int(order[skipped.argmax()]))} follows "
            f"{skipped.max():,.0f} periods without rows. Correct its time, or pass n_periods if "
            "the gap is real."
        )


def _warn_of_lost_events(risk: RiskSets, stacklevel: int = 3) -> None:
    total = risk.n_lost_events + int(risk.events.sum())
    if risk.n_lost_events > LOST_EVENTS_WARNING * total:
        warnings.warn(
            f"Binning loses {risk.n_lost_events} of {total} events: their units were not under "
            "observation when the period opened, or had another event in it. Use a shorter period, "
            "or link='exponential', which loses none.",
            UserWarning,
            stacklevel=stacklevel,
        )
