"""ReplacementPolicy."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import check_integer, check_number, check_sample_weight, interval_levels
from skrel._core.persistence import Versioned
from skrel._core.routing import final_step
from skrel._core.typing import Bools, Floats, TableLike
from skrel._core.warning import warn
from skrel._life_methods import RiskRule, predict_survival_function, read_horizons
from skrel._panel import is_partitioned, over_partitions, schema_of
from skrel.maintenance._costs import POLICY, CostRate, Costs, Cycles, compare
from skrel.maintenance._fitting import (
    fit_copy,
    life_estimator,
    predict_held_out,
    require_histories,
    unit_folds,
)
from skrel.maintenance._fleet import Fleet, map_fleet
from skrel.maintenance._replay import Histories
from skrel.maintenance._threshold import learn_threshold

_NOTHING_TO_PRICE = "None of these units was followed until it failed, so costs cannot be compared."


class ReplacementPolicy(MetaEstimatorMixin, Versioned, BaseEstimator):
    """Decides which units to replace now, so that the cost per unit of time is least.

    Replacing early throws life away, and replacing late risks a failure. The policy replaces a
    unit once its risk of failing before the next decision passes a threshold. It learns that
    threshold by replaying the histories of units that the model had not seen.

    Parameters
    ----------
    estimator : estimator
        A skrel estimator of life that follows units through time, or a Pipeline or search that
        ends in one. A :class:`~sklearn.frozen.FrozenEstimator` is used as it is. Unless it is a
        ``RULRegressor``, give ``fit`` other units than those that it was trained on.
    failure_cost : float
        All that a failure costs, the new part included. If that is no more than
        ``replacement_cost``, nothing is ever replaced early.
    replacement_cost : float, default=1
        The cost of a planned replacement.
    interval : float or Timedelta, default=1
        The time from one decision to the next, in the unit of life.
    lead_time : float or Timedelta, default=0
        The time from a decision to the replacement, during which the unit runs on.
    cv : int or splitter, default=None
        The folds of whole units that are held out. By default ``RULRegressor`` answers from the
        folds of its own fit, and any other estimator is fitted five more times.

    Attributes
    ----------
    estimator_ : estimator
        Fitted on all units.
    threshold_ : float
        A unit is replaced when its risk is above this.
    horizon_ : float
        How far ahead that risk looks, in the unit of life: ``lead_time`` plus ``interval``, or
        plus the usual wait for a new row where that is longer.
    cost_rate_ : float
        The policy's long-run cost per unit of life for one unit in service, on the held-out
        units. It is NaN if no unit has failed.
    fixed_age_ : float
        The age of replacement that would have been cheapest for the units of ``fit``. It is
        infinite if none beats running to failure.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are text.

    See Also
    --------
    forecast_failures : How many units will fail, and how many spares to hold.
    backtest : How the policy would have done at past dates.
    skrel.FleetMonitor : Applies the policy to rows as they arrive.

    References
    ----------
    Policies are judged by their excess over perfect foresight as in Kamariotis, Tatsis, Chatzi,
    Goebel and Straub (2024). The one-step rule, which bounds the threshold, is after Koutas and
    Straub (2025).

    Examples
    --------
    >>> from skrel import HybridSemiMarkovHMM
    >>> from skrel.datasets import make_degradation
    >>> from skrel.maintenance import ReplacementPolicy
    >>> fleet = make_degradation(30, mean_life=50, n_sensors=3, random_state=0)
    >>> model = HybridSemiMarkovHMM(topology="left_to_right", unit_col="unit", time_col="cycle")
    >>> policy = ReplacementPolicy(model, failure_cost=10, interval=5, cv=2).fit(fleet.X_train)
    >>> list(policy.plan(fleet.X_test))
    ['action', 'risk', 'rul', 'lower', 'upper', 'status', 'sensor']
    """

    def __init__(
        self,
        estimator: Any,
        *,
        failure_cost: float,
        replacement_cost: float = 1,
        interval: Any = 1,
        lead_time: Any = 0,
        cv: Any = None,
    ) -> None:
        self.estimator = estimator
        self.failure_cost = failure_cost
        self.replacement_cost = replacement_cost
        self.interval = interval
        self.lead_time = lead_time
        self.cv = cv

    def fit(self, X: TableLike, y: ArrayLike | None = None) -> Self:
        """Fit the estimator, and learn when to replace.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The whole histories of past and present units.
        y : array of shape (n_rows,), default=None
            As for the estimator. For ``RULRegressor`` and the hidden model it is the remaining
            life, with NaN for a unit that has not failed; None means that every unit failed at
            its last row, unless ``event_col`` says otherwise.

        Returns
        -------
        self
            The fitted policy.
        """
        costs = Costs(
            check_number(self.failure_cost, "failure_cost", 0, strict=True),
            check_number(self.replacement_cost, "replacement_cost", 0, strict=True),
        )
        self._check_before_fitting(X)
        fitted = fit_copy(self.estimator, X, y)
        estimator, seen = final_step(fitted, X, "predict_survival_function")
        histories = Histories.read(estimator, seen, y, *self._times(estimator))
        if not histories.decisions.size:
            raise ValueError(
                f"No unit was seen to last until its first replacement could take place, after "
                f"interval={self.interval!r} and lead_time={self.lead_time!r}: the longest was "
                f"followed for {histories.end.max():g} in the unit of life. Shorten them."
            )
        horizon = histories.lead_time + histories.usual_wait
        read_horizons(estimator, horizon, "interval plus lead_time")

        def ask(model: Any, rows: TableLike) -> Floats:
            risk = 1 - model.predict_survival_function(rows, [horizon])
            return np.hstack([risk, model.predict_quantiles(rows, [0.5])])

        folds = unit_folds(self.cv, X, y, histories.panel, histories.failed)
        risk, life = predict_held_out(
            self.estimator, fitted, X, y, folds, ask, use_own_folds=self.cv is None
        ).T
        rule = RiskRule(horizon, learn_threshold(histories, risk, life, costs))
        fixed_age = histories.best_age(costs)
        ways = histories.ways(rule.replaces(risk), fixed_age, costs)
        if not histories.failed_in_view.any():
            warn(
                "No unit was followed until it failed, so the policy has to take the model's risks "
                "on trust. Fit it again when some have."
            )

        self.estimator_, self.horizon_, self.threshold_ = fitted, horizon, rule.threshold
        self.fixed_age_ = fixed_age
        self.cost_rate_ = CostRate(ways[POLICY], costs).estimate().rate if ways else np.nan
        self._costs, self._held_out = costs, ways
        self._interval, self._lead_time = histories.interval, histories.lead_time
        return self

    @over_partitions
    def predict(self, X: TableLike) -> Bools:
        """Say at each row whether to replace the unit, if a decision is taken there.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far.

        Returns
        -------
        ndarray of bool of shape (n_rows,)
            True to replace, or with a lead time to order the replacement.
        """
        return self.__skrel_rule__().replaces(self._risk(X))

    @over_partitions
    def decision_function(self, X: TableLike) -> Floats:
        """Compute at each row how far the risk is above the threshold.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far.

        Returns
        -------
        ndarray of shape (n_rows,)
            The chance of failing within ``horizon_``, less ``threshold_``. Above 0 means replace.
        """
        return self._risk(X) - self.threshold_

    def plan(self, X: TableLike, coverage: float = 0.9) -> pd.DataFrame:
        """List the units in service, most urgent first, each with what to do now.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The whole history of each unit in service, and of no other. A Dask DataFrame must be
            partitioned by unit.
        coverage : float, default=0.9
            Of the central interval for the life.

        Returns
        -------
        DataFrame of shape (n_units, 7)
            Indexed by unit, as of each one's latest row. ``action`` is "replace" or "keep", and
            ``risk`` is the chance of failing within ``horizon_``. ``rul`` is the mean life, and
            ``lower`` and ``upper`` bound it. ``status`` and ``sensor`` are those of the model's
            ``diagnose``; a model without one gives the status "unchecked".
        """
        work = partial(_plan, rule=self.__skrel_rule__(), levels=interval_levels(coverage))
        plan = pd.concat(map_fleet(work, self.estimator_, X))
        return plan.iloc[np.lexsort((plan["rul"], -plan["risk"]))]

    def summary(
        self, X: TableLike = None, y: ArrayLike | None = None, *, coverage: float = 0.9
    ) -> pd.DataFrame:
        """Set the policy's cost beside that of simpler ways, and of perfect foresight.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            Histories to replay. By default they are those of ``fit``, each unit held out.
        y : array of shape (n_rows,), default=None
            As in ``fit``.
        coverage : float, default=0.9
            Of the intervals, which come from resampling units.

        Returns
        -------
        DataFrame of shape (4, 12)
            The rows are "policy", "run to failure", "best fixed age" (which is
            ``fixed_age_``) and "perfect foresight". ``cost_rate`` is the cost per unit of life for
            one unit in service. ``excess`` is the share by which it is above perfect foresight,
            and ``saving`` the share by which it is below the best fixed age. Each of the three
            has bounds, in ``_lower`` and ``_upper``. ``failed`` is the share of units that fail,
            and ``service`` their mean time in service. ``unfinished`` is the share that would
            outlast every history; their time is extrapolated, so distrust a row where it is high.
        """
        check_is_fitted(self)
        levels = interval_levels(coverage)
        ways = self._held_out if X is None else self._replay(X, y)[0]
        if not ways or not ways[POLICY].ended.any():
            raise ValueError(_NOTHING_TO_PRICE)
        return compare(ways, self._costs, levels)

    def score(
        self, X: TableLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Compute minus the policy's cost rate on these units, so that a search chooses by money.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Histories to replay.
        y : array of shape (n_rows,), default=None
            As in ``fit``.
        sample_weight : array of shape (n_rows,), default=None
            A unit has the mean weight of its rows.

        Returns
        -------
        float
            In cost per unit of life. Higher is better. It is NaN, with a warning, if no unit
            was followed until it failed.
        """
        ways, histories = self._replay(X, y)
        panel = histories.panel
        weights = check_sample_weight(sample_weight, len(panel.order))
        weights = np.ones(len(panel.order)) if weights is None else weights[panel.order]
        weights = (np.add.reduceat(weights, panel.offsets[:-1]) / panel.lengths)[histories.counted]
        if not ways or not weights @ ways[POLICY].ended:
            warn(f"{_NOTHING_TO_PRICE} The score is NaN.", UndefinedMetricWarning)
            return np.nan
        rate = CostRate(ways[POLICY][weights > 0], self._costs)
        return -rate.estimate(weights[weights > 0]).rate

    @property
    def n_features_in_(self) -> int:
        """The number of columns seen in ``fit``."""
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """The names of the columns seen in ``fit``."""
        return self.estimator_.feature_names_in_

    def _risk(self, X: TableLike) -> Floats:
        check_is_fitted(self)
        return 1 - predict_survival_function(self.estimator_, X, [self.horizon_])[:, 0]

    def __skrel_wrapped__(self) -> Any:
        check_is_fitted(self)
        return self.estimator_

    def __skrel_rule__(self) -> RiskRule:
        check_is_fitted(self)
        return RiskRule(self.horizon_, self.threshold_)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.target_tags.required = inner.target_tags.required
        tags.target_tags.positive_only = True
        return tags

    def _check_before_fitting(self, X: TableLike) -> None:
        """What can be refused without the wait for a fit."""
        require_histories(life_estimator(self.estimator)[0], type(self).__name__)
        if self.cv is not None and not hasattr(self.cv, "split"):
            check_integer(self.cv, "cv, unless it is a splitter or None,", 2)
        for name, value in (("interval", self.interval), ("lead_time", self.lead_time)):
            if np.ndim(value) or isinstance(value, int | float | None):
                check_number(value, name, 0, strict=name == "interval")
        if is_partitioned(X):
            raise TypeError(
                "ReplacementPolicy learns from a local table. Fit the estimator on the Dask frame, "
                "wrap it in FrozenEstimator, and fit the policy on some thousands of other units."
            )

    def _times(self, estimator: Any) -> tuple[float, float]:
        horizons = schema_of(estimator).horizons
        interval, lead_time = (
            horizons(self.interval, "interval"),
            horizons(self.lead_time, "lead_time"),
        )
        return (
            check_number(float(interval[0]), "interval", 0, strict=True),
            check_number(float(lead_time[0]), "lead_time", 0),
        )

    def _replay(self, X: TableLike, y: Any) -> tuple[dict[str, Cycles], Histories]:
        replaces = self.predict(X)
        estimator, seen = final_step(self.estimator_, X, "predict_survival_function")
        histories = Histories.read(estimator, seen, y, self._interval, self._lead_time)
        return histories.ways(replaces, self.fixed_age_, self._costs), histories


def _plan(model: Any, X: TableLike, rule: RiskRule, levels: Floats) -> pd.DataFrame:
    fleet = Fleet(model, X)
    fleet.warn_of_stale_units(rule.horizon)
    risk, (lower, upper) = (
        1 - fleet.survival(np.array([rule.horizon]))[:, 0],
        fleet.quantiles(levels).T,
    )
    columns = {"action": rule.actions(risk), "risk": risk, "rul": fleet.mean()}
    index = pd.Index(fleet.units.tolist(), name=fleet.estimator.unit_col, tupleize_cols=False)
    return pd.DataFrame(columns | {"lower": lower, "upper": upper} | fleet.status(), index=index)
