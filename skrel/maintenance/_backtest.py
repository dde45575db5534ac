"""backtest."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrel._core.checks import draw_seed, interval_levels, make_rng
from skrel._core.routing import final_step, unwrap
from skrel._core.typing import Bools, Floats, Ints, Seed, TableLike
from skrel._life_methods import read_horizons
from skrel._panel import (
    Clock,
    Panel,
    Schema,
    as_keys,
    follow_up,
    follow_up_of_lives,
    read_life,
    schema_of,
)
from skrel.maintenance._counts import FailureCounts
from skrel.maintenance._cutoffs import moments_at
from skrel.maintenance._fitting import fit_copy, life_estimator, read_ids, take_labels
from skrel.maintenance._fleet import Fleet
from skrel.maintenance._forecast import MODEL_DRAWS, warn_if_taken_as_exact
from skrel.maintenance._replay import ROUNDING
from skrel.metrics import brier_score, concordance_index

#: The waits from the units' latest rows to a cut-off are rounded to at most this many values.
MAX_WAITS = 16


def backtest(
    model: Any,
    X: TableLike,
    y: ArrayLike | None = None,
    *,
    cutoffs: Any,
    horizon: Any,
    dates: ArrayLike | None = None,
    coverage: float = 0.9,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Find out how a model, or a policy, would have done at past dates.

    At each cut-off the model is fitted on what was known then: later rows are hidden, and a life
    that had not yet ended counts as running. It forecasts for the units in service, and is scored
    against what followed.

    Parameters
    ----------
    model : estimator
        A skrel estimator of life or a :class:`ReplacementPolicy`, or a Pipeline or search that
        ends in one. It is cloned. Its ``time_col`` must be a time that all units share, such as
        the date, unless you give ``dates``.
        A frozen model is not refitted, so it must not have been trained on what followed.
    X : table of shape (n_rows, n_columns)
        The whole histories of past and present units.
    y : array of shape (n_rows,), default=None
        As in the model's ``fit``, with all that is known today.
    cutoffs : list of times
        Values like those of the time column, or of ``dates``. A date may be text: "2024-12-31".
    horizon : float or Timedelta
        How far past each cut-off to look, in the unit of life.
    dates : array of shape (n_rows,), default=None
        The date of each row, when the time column holds ages or running hours. Each unit is then
        cut at its own reading on the cut-off date, and ``horizon`` counts its hours from there.
    coverage : float, default=0.9
        Of the interval for the count of failures.
    random_state : int, RandomState or Generator, default=None
        As in :func:`forecast_failures`.

    Returns
    -------
    DataFrame of shape (n_cutoffs, 9 or 12)
        Indexed by cut-off. ``known_failures`` counts the lives that had ended in failure, and
        ``in_service`` the units that the rest is about. ``expected``, ``lower`` and ``upper``
        forecast their failures, and ``actual`` counts them. ``withdrawn`` counts those that left
        the record before the horizon without failing, and so may be missing from ``actual``.
        ``brier`` and ``concordance`` score each unit's risk, and are NaN where undefined.

        A policy decides at the cut-off and at every interval after it. ``replaced`` counts its
        orders, ``missed`` the failures that it let happen, and ``cost`` prices both.

    See Also
    --------
    forecast_failures : The forecast for today.
    ReplacementPolicy.summary : The long-run cost, which also counts the life thrown away.

    Examples
    --------
    >>> from skrel import HybridSemiMarkovHMM
    >>> from skrel.datasets import make_degradation
    >>> from skrel.maintenance import backtest
    >>> X = make_degradation(40, mean_life=50, n_sensors=3, random_state=0).X_train.reset_index()
    >>> X["day"] = X.pop("cycle") + 4 * X["unit"]  # a unit enters service every fourth day
    >>> model = HybridSemiMarkovHMM(topology="left_to_right", unit_col="unit", time_col="day")
    >>> backtest(model, X, cutoffs=[120, 150], horizon=20).shape
    (2, 9)
    """
    levels, seed = interval_levels(coverage), draw_seed(make_rng(random_state))
    estimator, cutoffs = life_estimator(model)[0], as_keys(cutoffs)
    if any(getattr(estimator, role, None) is None for role in ("unit_col", "time_col")):
        raise ValueError("backtest follows units through time: set unit_col and time_col.")
    if not cutoffs or np.ndim(horizon):
        raise ValueError("cutoffs must hold at least one time, and horizon must be one length.")
    warn_if_taken_as_exact(estimator)
    record = _KnownToday.read(model, X, y)
    ahead = record.horizon(horizon)
    if not ahead > 0:
        raise ValueError(f"horizon must be above 0; got {horizon!r}.")
    views = [_View.at(record, cutoff, ahead, dates) for cutoff in cutoffs]
    results = []
    for view in views:
        try:
            fitted = fit_copy(model, *view.training(y))
        except ValueError as error:
            raise ValueError(f"With the data up to cut-off {view.cutoff}: {error}") from error
        results.append(_score_forecast(fitted, view, levels, seed) | _score_policy(fitted, view))
    return pd.DataFrame(results, index=pd.Index(cutoffs, name="cutoff"))


@dataclass
class _KnownToday:
    """All that is known today."""

    panel: Panel
    #: Counts life.
    clock: Clock
    #: By sorted row, as ``follow_up`` gives them.
    left: Floats
    failed: Bools
    #: Whether ``y`` is the remaining life, and not the outcome of the period that a row opens.
    has_lives: bool

    @classmethod
    def read(cls, model: Any, X: TableLike, y: Any) -> "_KnownToday":
        estimator = life_estimator(model)[0]
        if has_lives := not hasattr(estimator, "__skrel_outcomes__"):
            panel = read_ids(estimator, X)
            clock, (left, failed) = panel.clock, follow_up_of_lives(estimator, panel, y)
        else:  # such a model must be fitted to read its labels
            estimator, seen = final_step(fit_copy(model, X, y), X, "predict_survival_function")
            panel, clock = read_ids(estimator, X), schema_of(estimator).life_clock
            left, failed = follow_up(estimator, seen, y)
        return cls(panel, clock, left[panel.order], failed[panel.order], has_lives)

    def horizon(self, horizon: Any) -> float:
        return float(Schema("backtest", clock=self.clock).horizons(horizon, "horizon")[0])


@dataclass
class _View:
    """The record as it stood at a cut-off."""

    record: _KnownToday
    cutoff: Any
    horizon: float
    #: By sorted row: its time, in the unit of life since the cut-off.
    time: Floats
    #: By unit: whether it was in service, and whether it was known to have failed.
    in_service: Bools
    had_failed: Bools
    #: The latest sorted row of each unit in service.
    latest: Ints

    @classmethod
    def at(cls, record: _KnownToday, cutoff: Any, horizon: float, dates: Any) -> "_View":
        panel, starts = record.panel, record.panel.offsets[:-1]
        moment = moments_at(panel, cutoff, dates)
        past = panel.stamps[:, :1] <= moment[:, :1]
        earlier, later = np.where(past, panel.stamps, moment), np.where(past, moment, panel.stamps)
        span = record.clock.steps_between(earlier, later) * record.clock.life_per_step
        time = np.where(past[:, 0], -span, span)
        n_rows = np.add.reduceat(past[:, 0], starts)
        latest = starts + (n_rows - 1).clip(0)
        ended = (time + record.left)[latest] <= ROUNDING * horizon
        in_service, had_failed = (n_rows > 0) & ~ended, ended & record.failed[latest]
        if not in_service.any():
            raise ValueError(f"No unit was in service at cut-off {cutoff}.")
        if (time + record.left).max() < horizon * (1 - ROUNDING):
            raise ValueError(
                f"The record ends less than one horizon after cut-off {cutoff}, so the outcome is "
                "not yet known. Use an earlier cut-off, or a shorter horizon."
            )
        return cls(record, cutoff, horizon, time, in_service, had_failed, latest[in_service])

    @property
    def outcomes(self) -> tuple[Floats, Bools]:
        """By unit in service: the time from the cut-off to its end, and whether it failed."""
        return (self.time + self.record.left)[self.latest], self.record.failed[self.latest]

    def training(self, y: Any) -> tuple[TableLike, Any]:
        record, known = self.record, self.time <= 0
        if not record.has_lives:
            known[self.latest] = False  # the periods that these rows open had not closed
        rows = np.sort(record.panel.order[known])
        if not record.has_lives:
            return record.panel.table.take(rows), take_labels(y, rows)
        life = np.where(np.repeat(self.had_failed, record.panel.lengths), record.left, np.nan)
        life = record.panel.restore(life)
        if y is not None:  # keeps a cap
            life = np.where(np.isnan(life), np.nan, read_life(record.panel, y))
        return record.panel.table.take(rows), life[rows]

    def rows_in_service(self, until: float) -> Ints:
        """The sorted rows of the units in service, up to a time."""
        in_service = np.repeat(self.in_service, self.record.panel.lengths)
        return np.flatnonzero(in_service & (self.time <= until))

    def table(self, rows: Ints) -> TableLike:
        return self.record.panel.table.take(self.record.panel.order[rows])


def _score_forecast(model: Any, view: _View, levels: Floats, seed: int) -> dict[str, float]:
    fleet = Fleet(model, view.table(view.rows_in_service(0)))
    if schema_of(fleet.estimator).life_clock != view.record.clock:
        raise ValueError(
            f"The rows up to cut-off {view.cutoff} suggest another time step than the whole of X. "
            "Set the model's time_step."
        )
    draws = _risks(fleet, -view.time[view.latest], view.horizon, seed)
    fitted = next(draws)
    counts = FailureCounts.of(fitted[:, None, None], (draw[:, None, None] for draw in draws))
    (lower, upper), (left, failed) = counts.quantiles(levels)[0], view.outcomes
    fails = failed & (left <= view.horizon * (1 + ROUNDING))
    withdrawn = ~failed & (left < view.horizon * (1 - ROUNDING))
    # Past the horizon nothing matters, and a unit seen running there has outlasted it.
    left = np.where(fails | withdrawn, left.clip(max=view.horizon), 2 * view.horizon)
    brier = concordance = np.nan
    if not withdrawn[left == left.max()].any():
        brier = brier_score(left, 1 - fitted, view.horizon, failed=fails)
    if fails.any() and left[fails].min() < left.max():
        concordance = concordance_index(left, -fitted, failed=fails)
    return {
        "known_failures": view.had_failed.sum(),
        "in_service": len(left),
        "expected": counts.expected[0],
        "lower": lower,
        "upper": upper,
        "actual": fails.sum(),
        "withdrawn": withdrawn.sum(),
        "brier": brier,
        "concordance": concordance,
    }


def _risks(fleet: Fleet, waits: Floats, horizon: float, seed: int) -> Iterator[Floats]:
    """Under the fit and then each draw, given that a unit lasted from its row to the cut-off."""
    distinct = np.unique(waits)
    if len(distinct) > MAX_WAITS:
        distinct = np.unique(np.quantile(waits, np.linspace(0, 1, MAX_WAITS), method="nearest"))
    place, unit = np.searchsorted((distinct[:-1] + distinct[1:]) / 2, waits), np.arange(len(waits))
    times = read_horizons(fleet.estimator, np.append(distinct, distinct + horizon), "horizon")
    for survival in chain([fleet.survival(times)], fleet.survival_draws(times, MODEL_DRAWS, seed)):
        before, after = survival[unit, place], survival[unit, place + len(distinct)]
        yield 1 - np.divide(after, before, out=np.zeros(len(unit)), where=before > 0).clip(0, 1)


def _score_policy(model: Any, view: _View) -> dict[str, float]:
    if not hasattr(unwrap(model, "plan")[-1], "plan"):
        return {}
    rows = view.rows_in_service(view.horizon)
    policy, X = final_step(model, view.table(rows), "plan")
    unit = np.searchsorted(view.record.panel.offsets[:-1][view.in_service], rows, side="right") - 1
    # Each decision goes by the unit's latest row.
    due = np.ceil(view.time[rows].clip(0) / policy._interval - ROUNDING) * policy._interval
    is_latest = (np.diff(unit, append=-1) != 0) | (np.diff(due, append=np.inf) > 0)
    (left, failed), slack = view.outcomes, ROUNDING * view.horizon
    in_time = due + policy._lead_time < left[unit] + np.where(failed[unit], -slack, slack)
    orders = policy.predict(X) & is_latest & in_time & (due < view.horizon - slack)
    replaced = np.bincount(unit[orders], minlength=len(left)) > 0
    missed = (failed & ~replaced & (left <= view.horizon + slack)).sum()
    cost = replaced.sum() * policy.replacement_cost + missed * policy.failure_cost
    return {"replaced": replaced.sum(), "missed": missed, "cost": cost}
