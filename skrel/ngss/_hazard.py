"""The survival estimator."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skrel._core import criteria
from skrel._core.checks import (
    check_integer,
    check_number,
    check_option,
    check_quantiles,
    check_result_size,
    check_sample_weight,
    check_vector,
    interval_levels,
    make_rng,
)
from skrel._core.persistence import Versioned
from skrel._core.typing import Array, Bools, Floats, Seed, TableLike
from skrel._core.warning import warn
from skrel._panel import Schema, over_partitions, warn_of_label_column
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._inference.fitting import check_discount, check_level_prior, fit_parameters
from skrel.ngss._inference.posterior import Posterior
from skrel.ngss._level.covariates import require_complete
from skrel.ngss._level.families import FAMILIES, TRENDING_HAZARD, ParameterLayout
from skrel.ngss._level.numerics import bounded_exp
from skrel.ngss._survival.baseline import StepBaseline
from skrel.ngss._survival.curves import SubjectCurves
from skrel.ngss._survival.grid import AgeGrid, choose_grid
from skrel.ngss._survival.lifetimes import merge_equal_rows, read_ages, read_lifetimes
from skrel.ngss._survival.likelihood import HazardLikelihood
from skrel.ngss._survival.uncertainty import ParameterError

#: With more covariates than this, a quadrature grid has no room for the Weibull shape.
MAX_QUADRATURE_COVARIATES = 2


class PiecewiseExponentialHazard(Versioned, BaseEstimator):
    """Survival from one row per subject: proportional hazards over a smoothed step baseline.

    The hazard is constant within each interval of age. By default it is a Weibull trend times a
    level that drifts from one interval to the next, so it is a Weibull where the data ask for no
    more, and follows them where they do. ``X`` may have no columns.

    Parameters
    ----------
    n_intervals : int, default=None
        How many groups the failures are put in. With None, the "events" grid gives each
        distinct age at failure its own interval, and the "refined" grid chooses.
    breaks : array-like of shape (n_intervals - 1,), default=None
        The inner ends of the intervals, in place of ``n_intervals`` and ``grid``.
    grid : {"auto", "refined", "events"}, default="auto"
        "events" is the R package's grid, with equally many distinct ages at failure in each
        interval. "refined" also cuts up the tails and the stretches without failures, and reads
        tied failures as rounded up. "auto" is "refined", unless ``n_intervals`` or a numeric
        ``prior_rate`` is given, as they are to state the published model.
    trend : bool or "auto", default="auto"
        Whether the level multiplies a Weibull hazard, whose shape is estimated. "auto" has one
        on the refined grid, unless ``discount`` is 1 or quadrature has over two covariates.
    width_discount : bool, default=False
        Whether a wider interval lets the level move further.
    discount : float in (0, 1], default=None
        The share of what is known of the level that carries over to the next interval. None
        estimates it. Given as 1, it makes the hazard constant, unless ``trend`` is True.
    alpha : float, default=0.0
        The ridge penalty: ``alpha / 2`` times the sum of squared coefficients comes off the total
        log-likelihood. Scale the columns first. In a Bayesian fit it is the prior's precision.
    prior_shape : float, default=0.01
        The shape of the first level's gamma prior.
    prior_rate : float or "auto", default="auto"
        Its rate. "auto" is vague in any unit of time.
    inference : {"mle", "quadrature", "mcmc"}, default="mle"
        Maximum likelihood, or the posterior on a grid or by Markov chains.
    priors : dict, default=None
        Beta shapes for "discount"; (mean, variance or covariance matrix) for "coef".
    params_init : dict, default=None
        Starting values for any of "discount", "weibull_shape" and "coef". The search starts
        there as well as from its own guesses, and keeps the highest maximum.
    n_nodes : int, default=None
        Quadrature nodes for each parameter. None adds nodes until the posterior is resolved.
    n_draws : int, default=4000
        Posterior draws to keep; MCMC shares them among four chains.
    random_state : int, RandomState or Generator, default=None
        Seeds the posterior draws, the bands and the samples. With None the bands still repeat.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Log hazard ratios.
    discount_ : float
        At 1 the level is constant, and the hazard is its trend alone.
    weibull_shape_ : float
        The shape of the trend, or 1 without one. Above 1 it is wear-out. Where ``discount_`` is
        well below 1 the level carries part of the hazard's shape, so read ``hazard_curve``.
    breaks_ : ndarray of shape (n_intervals - 1,)
        The inner ends of the intervals.
    events_ : ndarray of shape (n_intervals,)
        The failures in each interval.
    exposure_ : ndarray of shape (n_intervals,)
        The time at risk in each interval, weighted by the hazard ratios.
    posterior_ : Posterior or None
        That of the discount and the coefficients. If there is one, the estimates are its means.
    prior_rate_ : float
        The rate of the first level's prior.
    log_likelihood_ : float
        Of the training data, with the levels integrated out and without any penalty.
    n_parameters_ : int
        How many parameters were estimated, the Weibull shape among them.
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
    DynamicHazardClassifier : For covariates, or effects of them, that change over time.
    NGSSRegressor : The same drifting level under a series of counts or measurements.

    References
    ----------
    T. R. Santos, G. C. Franco and D. Gamerman, "NGSSEML: Non-Gaussian State Space with Exact
    Marginal Likelihood", The R Journal, 2021.

    Examples
    --------
    Eight pumps failed and two are still running. The model has no covariates.

    >>> import numpy as np
    >>> from skrel import PiecewiseExponentialHazard
    >>> hours = [410, 620, 700, 790, 860, 940, 1010, 1150, 1200, 1200]
    >>> X, y = np.empty((10, 0)), np.column_stack([hours, [1] * 8 + [0] * 2])
    >>> model = PiecewiseExponentialHazard().fit(X, y)
    >>> model.predict_survival_function(X[:2], [200], age=[0, 800]).round(1)
    array([[1. ],
           [0.7]])
    """

    _schema: Schema
    _fit: ParameterEstimate
    _grid: AgeGrid
    posterior_: Posterior | None
    coef_: Floats
    prior_rate_: float
    log_likelihood_: float
    n_parameters_: int

    __skrel_row_by_row__ = True

    def __init__(
        self,
        *,
        n_intervals: int | None = None,
        breaks: ArrayLike | None = None,
        grid: str = "auto",
        trend: bool | str = "auto",
        width_discount: bool = False,
        discount: float | None = None,
        alpha: float = 0.0,
        prior_shape: float = 0.01,
        prior_rate: float | str = "auto",
        inference: str = "mle",
        priors: Mapping[str, Any] | None = None,
        params_init: Mapping[str, Any] | None = None,
        n_nodes: int | None = None,
        n_draws: int = 4000,
        random_state: Seed = None,
    ) -> None:
        self.n_intervals = n_intervals
        self.breaks = breaks
        self.grid = grid
        self.trend = trend
        self.width_discount = width_discount
        self.discount = discount
        self.alpha = alpha
        self.prior_shape = prior_shape
        self.prior_rate = prior_rate
        self.inference = inference
        self.priors = priors
        self.params_init = params_init
        self.n_nodes = n_nodes
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the coefficients, the trend and the discount, and smooth the levels.

        Parameters
        ----------
        X : table of shape (n_subjects, n_features)
            Numeric covariates without missing values. There may be none.
        y : array-like of shape (n_subjects, 2) or (n_subjects, 3), or structured array
            The age at the end, and 1 for a failure or 0 for a subject still running. With three
            columns, the first is the age from which the subject was watched (late entry).
            scikit-survival's structured array is taken too. Ages are in any one unit.
        sample_weight : array-like of shape (n_subjects,), default=None
            How many subjects each row stands for. Bands narrow as the weights grow.

        Returns
        -------
        self
            The fitted model.
        """
        schema = Schema(type(self).__name__, min_features=0)
        panel = schema.learn(X)
        values = require_complete(panel, panel.values, schema.feature_names)
        lives = read_lifetimes(y, len(values), sample_weight)
        warn_of_label_column(panel, lives.exit)
        values, lives = merge_equal_rows(values, lives)
        prior = check_level_prior(self.prior_shape, self.prior_rate)
        kind = check_option(self.grid, "grid", ("auto", "refined", "events"))
        published = self.n_intervals is not None or prior[1] is not None
        refined = kind == "refined" or (kind == "auto" and not published)
        grid = choose_grid(
            lives,
            self.n_intervals,
            self.breaks,
            refined=refined,
            width_discount=self.width_discount,
        )
        family = FAMILIES["poisson"]
        if self._has_trend(grid, values.shape[1]):
            family, grid = TRENDING_HAZARD, grid.extended(lives)
        layout = ParameterLayout(family, [], schema.feature_names)
        ridge = check_number(self.alpha, "alpha", 0, 1e100)
        likelihood = HazardLikelihood(layout, values, lives, grid, prior, ridge)
        fitted = fit_parameters(self, likelihood)
        baseline = StepBaseline.of(fitted.estimate, likelihood)
        error = None if fitted.posterior else ParameterError.of(fitted.estimate, likelihood)

        fitted.publish(self)
        schema.publish(self)
        self._grid, self._baseline, self._error = grid, baseline, error
        self._typical = lives.weight @ values / lives.weight.sum()
        self.weibull_shape_ = float(self._fit.theta[1]) if family.shapes else 1.0
        self.breaks_, self.events_ = (
            grid.starts[1 : grid.n_shown],
            likelihood.events[: grid.n_shown],
        )
        self.exposure_ = bounded_exp(likelihood.log_exposure(self.coef_)[: grid.n_shown])
        return self

    @over_partitions
    def predict(self, X: TableLike, *, age: ArrayLike | None = None) -> Floats:
        """Predict the median life that remains.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        age : float or array-like of shape (n_rows,), default=None
            The age that each subject has reached without failing. None is new.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of ``y``. Past the greatest age seen it is an extrapolation.
        """
        return self.predict_quantiles(X, [0.5], age=age)[:, 0]

    @over_partitions
    def predict_rul(self, X: TableLike, *, age: ArrayLike | None = None) -> Floats:
        """Predict the mean life that remains.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        age : float or array-like of shape (n_rows,), default=None
            The age that each subject has reached without failing. None is new.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of ``y``. Where the last hazard is so uncertain that the exact mean would
            be huge or infinite, life in the last interval counts as twice what the expected
            hazard there gives. Under heavy censoring, prefer the median or an early quantile.
        """
        values = self._read(X)
        return self._baseline.mean(values, read_ages(age, len(values)))

    @over_partitions
    def predict_risk(self, X: TableLike) -> Floats:
        """Predict the log hazard ratio, which is the risk score that concordance metrics take.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.

        Returns
        -------
        ndarray of shape (n_rows,)
            Higher for a subject that fails sooner.
        """
        return self._read(X) @ self.coef_

    @over_partitions
    def predict_quantiles(
        self, X: TableLike, quantiles: ArrayLike, *, age: ArrayLike | None = None
    ) -> Floats:
        """Predict quantiles of the life that remains. That at 0.1 is the B10 life.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.
        age : float or array-like of shape (n_rows,), default=None
            The age that each subject has reached without failing. None is new.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            In the unit of ``y``.
        """
        values, levels = self._read(X), check_quantiles(quantiles)
        check_result_size(len(values), len(levels), "quantiles")
        ages = read_ages(age, len(values))
        return np.column_stack([self._baseline.quantile(values, ages, level) for level in levels])

    @over_partitions
    def predict_interval(
        self, X: TableLike, coverage: float = 0.9, *, age: ArrayLike | None = None
    ) -> Floats:
        """Predict a central interval for the life that remains.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        coverage : float, default=0.9
            The chance that the interval holds the life.
        age : float or array-like of shape (n_rows,), default=None
            The age that each subject has reached without failing. None is new.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends, in the unit of ``y``.
        """
        return self.predict_quantiles(X, interval_levels(coverage), age=age)

    @over_partitions
    def predict_survival_function(
        self, X: TableLike, times: ArrayLike | None = None, *, age: ArrayLike | None = None
    ) -> Array:
        """Predict the chance of lasting more than each time.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        times : array-like of shape (n_times,), default=None
            Lengths of time from ``age`` on, in the unit of ``y``.
        age : float or array-like of shape (n_rows,), default=None
            The age that each subject has reached without failing. None is new.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            Without ``times``, a function of time for each row, as scikit-survival's scorers expect.
        """
        values = self._read(X)
        ages = read_ages(age, len(values))
        if times is None:
            rows = zip(values[:, None], ages[:, None], strict=True)
            return np.array([partial(_survival_of, self._baseline, *row) for row in rows])
        at = check_vector(times, "times").clip(0)
        check_result_size(len(values), len(at), "times")
        return self._baseline.survival(values, ages, at)

    def score_samples(self, X: TableLike, y: ArrayLike | None = None) -> Floats:
        """Give the log predictive density of each failure, or the log survival if censored.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        y : array-like, default=None
            As in ``fit``. A late entrant is scored given that it was alive at entry. Without
            ``y``, which a Pipeline does not pass on, there is a warning and every row is NaN.

        Returns
        -------
        ndarray of shape (n_rows,)
            Densities are per unit of ``y``.
        """
        if y is not None:
            return self.log_density(X, y)
        values = self._read(X)
        warn("score_samples has nothing to score without y, and gives NaN. Pass y as well.")
        return np.full(len(values), np.nan)

    def log_density(self, X: TableLike, y: ArrayLike) -> Floats:
        """Give the same as ``score_samples``.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        y : array-like
            As in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,)
            The log density of each failure, or the log survival if censored.
        """
        values = self._read(X)
        lives = read_lifetimes(y, len(values))
        logs = -self._baseline.log_survival(values, lives.entry)
        for rows, failed in ((lives.failed, True), (~lives.failed, False)):
            logs[rows] += self._baseline.log_survival(
                values[rows], lives.exit[rows], density=failed
            )
        return logs

    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the mean of ``score_samples``.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        y : array-like
            As in ``fit``.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the mean.

        Returns
        -------
        float
            Higher is better.
        """
        logs = self.log_density(X, y)
        return float(np.average(logs, weights=check_sample_weight(sample_weight, len(logs))))

    def survival_curve(
        self,
        X: TableLike = None,
        times: ArrayLike | None = None,
        *,
        coverage: float = 0.95,
        age: float | None = None,
    ) -> TableLike:
        """Give one subject's survival, with a pointwise band.

        Parameters
        ----------
        X : table of shape (1, n_features), default=None
            The subject; by default the mean of the training rows.
        times : array-like of shape (n_times,), default=None
            In the unit of ``y``; by default 0, the breaks and the last age seen.
        coverage : float, default=0.95
            That of the band.
        age : float, default=None
            The age that the subject has reached, from which ``times`` then count.

        Returns
        -------
        DataFrame
            Indexed by time. ``estimate`` is ``predict_survival_function``'s. ``std_error``,
            ``lower`` and ``upper`` come from 4,096 draws of the levels and the parameters.
        """
        return self._curves(X).survival(times, coverage, read_ages(age, 1))

    def hazard_curve(
        self, X: TableLike = None, times: ArrayLike | None = None, *, coverage: float = 0.95
    ) -> TableLike:
        """Give one subject's hazard, with a pointwise band. A break is in the interval it ends.

        Parameters
        ----------
        X : table of shape (1, n_features), default=None
            The subject; by default the mean of the training rows.
        times : array-like of shape (n_times,), default=None
            In the unit of ``y``; by default 0, the breaks and the last age seen.
        coverage : float, default=0.95
            That of the band.

        Returns
        -------
        DataFrame
            As from ``survival_curve``, in failures per unit of time.
        """
        return self._curves(X).hazard(times, coverage)

    def cumulative_hazard_curve(
        self, X: TableLike = None, times: ArrayLike | None = None, *, coverage: float = 0.95
    ) -> TableLike:
        """Give the integral of one subject's hazard, with a pointwise band.

        Parameters
        ----------
        X : table of shape (1, n_features), default=None
            The subject; by default the mean of the training rows.
        times : array-like of shape (n_times,), default=None
            In the unit of ``y``; by default 0, the breaks and the last age seen.
        coverage : float, default=0.95
            That of the band.

        Returns
        -------
        DataFrame
            As from ``survival_curve``.
        """
        return self._curves(X).cumulative_hazard(times, coverage)

    def sample_states(self, n_samples: int = 1, *, random_state: Seed = None) -> Floats:
        """Draw the hazard at x = 0, given the fitted parameters or from their posterior.

        Parameters
        ----------
        n_samples : int, default=1
            How many baselines to draw.
        random_state : int, RandomState or Generator, default=None
            By default the model's own.

        Returns
        -------
        ndarray of shape (n_samples, n_intervals)
            Failures per unit of time.
        """
        check_is_fitted(self)
        count, rng = check_integer(n_samples, "n_samples", 1), self._rng(random_state)
        return np.exp(self._baseline.draw_log_hazards(count, rng)[0][:, : self._grid.n_shown])

    def sample(
        self,
        X: TableLike,
        n_samples: int = 1,
        *,
        age: ArrayLike | None = None,
        random_state: Seed = None,
    ) -> Floats:
        """Draw the lives that remain, uncensored.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The subjects' covariates.
        n_samples : int, default=1
            How many lives to draw for each row. The rows of one sample share a baseline.
        age : float or array-like of shape (n_rows,), default=None
            The age that each subject has reached without failing. None is new.
        random_state : int, RandomState or Generator, default=None
            By default the model's own.

        Returns
        -------
        ndarray of shape (n_samples, n_rows)
            In the unit of ``y``.
        """
        values, rng = self._read(X), self._rng(random_state)
        check_result_size(len(values), check_integer(n_samples, "n_samples", 1), "n_samples")
        return self._baseline.draw_lives(values, read_ages(age, len(values)), n_samples, rng)

    def summary(self, coverage: float = 0.95) -> TableLike:
        """Tabulate the discount, if it was estimated, and the coefficients.

        Parameters
        ----------
        coverage : float, default=0.95
            That of the intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns of :meth:`NGSSRegressor.summary`.
        """
        check_is_fitted(self)
        return self._fit.summary(self.posterior_, coverage)

    def aic(self, X: TableLike = None, y: Any = None) -> float:
        """Give Akaike's information criterion.

        Parameters
        ----------
        X, y : table and array-like, default=None
            As in ``fit``; by default the training data. The levels start from their prior.

        Returns
        -------
        float
            Lower is better. Penalised coefficients count in full.
        """
        return criteria.aic(self._log_likelihood(X, y)[0], self.n_parameters_)

    def bic(self, X: TableLike = None, y: Any = None) -> float:
        """Give the Bayesian information criterion, counting subjects as observations.

        Parameters
        ----------
        X, y : table and array-like, default=None
            As in ``aic``.

        Returns
        -------
        float
            Lower is better.
        """
        log_likelihood, n_subjects = self._log_likelihood(X, y)
        return criteria.bic(log_likelihood, self.n_parameters_, n_subjects)

    def __skrel_survival_draws__(
        self,
        X: TableLike,
        times: Floats,
        n_draws: int,
        rng: np.random.Generator,
        *,
        age: ArrayLike | None = None,
    ) -> Iterator[Floats]:
        """Each row's survival from its age on, under the plausible models behind the bands."""
        values, at = self._read(X), check_vector(times, "times").clip(0)
        check_result_size(len(values), len(at), "times")
        draws = (self._error or self._baseline).draw_log_hazards(n_draws, rng)
        return self._baseline.survival_under(draws, values, read_ages(age, len(values)), at)

    def __skrel_outcomes__(self, X: TableLike, y: ArrayLike) -> tuple[Floats, Bools]:
        """The age at which each subject was last seen, and whether it failed then."""
        lives = read_lifetimes(y, len(self._read(X)))
        return lives.exit, lives.failed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _has_trend(self, grid: AgeGrid, n_covariates: int) -> bool:
        if isinstance(self.trend, bool | np.bool_):
            return bool(self.trend)
        if not (isinstance(self.trend, str) and self.trend == "auto"):
            raise ValueError(f"trend must be True, False or 'auto'; got {self.trend!r}.")
        full = str(self.inference) == "quadrature" and n_covariates > MAX_QUADRATURE_COVARIATES
        constant = self.discount is not None and check_discount(self.discount) == 1
        return grid.refined and not (full or constant)

    def _read(self, X: TableLike) -> Floats:
        check_is_fitted(self)
        panel = self._schema.read(X)
        return require_complete(panel, panel.values, self._schema.feature_names)

    def _rng(self, random_state: Seed) -> np.random.Generator:
        return make_rng(self.random_state if random_state is None else random_state)

    def _curves(self, X: TableLike) -> SubjectCurves:
        check_is_fitted(self)
        rows = self._typical[None] if X is None else self._read(X)
        if len(rows) != 1:
            raise ValueError(
                f"A curve is for one subject, but X has {len(rows)} rows. Pass one row, or use "
                "predict_survival_function."
            )
        return SubjectCurves(self._baseline, self._error, rows[0], self._grid, self._fit.seed)

    def _log_likelihood(self, X: TableLike, y: Any) -> tuple[float, float]:
        """With the number of subjects."""
        check_is_fitted(self)
        fit = self._fit
        if X is None and y is None:
            return self.log_likelihood_, fit.n_observed
        values, prior = self._read(X), (float(np.exp(fit.priors[0, 0])), self.prior_rate_)
        lives = read_lifetimes(y, len(values))
        likelihood = HazardLikelihood(fit.layout, values, lives, self._grid, prior)
        return likelihood.value(fit.theta), likelihood.n_observed


def _survival_of(baseline: StepBaseline, x: Floats, age: Floats, times: ArrayLike) -> Floats:
    return baseline.survival(x, age, check_vector(times, "times").clip(0)).reshape(np.shape(times))
