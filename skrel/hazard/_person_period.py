"""Expands start-stop rows into the table that any classifier or metric can use."""

from datetime import date, datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skrel._core.checks import check_integer, check_option, check_result_size
from skrel._core.typing import ColumnKey, TableLike
from skrel._panel import Schema, Table, make_table
from skrel.hazard._input.labels import LabelCounts, learn_classes, read_labels
from skrel.hazard._input.spells import MAX_PERIODS, Spells, WatchEnd, read_as_of
from skrel.hazard._input.timeline import Timeline, earliest_stamp
from skrel.hazard._state.links import LINKS


def make_person_period(
    X: TableLike,
    y: ArrayLike,
    *,
    unit_col: ColumnKey,
    time_col: ColumnKey,
    stop_col: ColumnKey,
    period: Any = 1,
    n_periods: int | None = None,
    origin: Any = None,
    link: str = "logit",
    pos_label: Any = None,
    as_of: Any = None,
    partial_periods: str = "round",
) -> Bunch:
    """Turn start-stop rows into one row for each unit and period at risk.

    On this person-period table, ``y`` is the event that :class:`~skrel.DynamicHazardClassifier`
    predicts, so any of scikit-learn's classifiers, scorers and calibrators can use it.

    Parameters
    ----------
    X : table of shape (n_rows, n_columns)
        Start-stop rows. The other columns may be of any type.
    y : array of shape (n_rows,)
        Whether the row ends in the event.
    unit_col : column
        Whose row it is.
    time_col : column
        When a row opens.
    stop_col : column
        When a row closes; blank if the unit is still running.
    period : number, Timedelta or frequency, default=1
        The length of a period.
    n_periods : int, default=None
        Periods to cover; by default as many as the data do.
    origin : time, default=None
        When the first period opens; by default the earliest time in ``X``.
    link : {"logit", "cloglog", "exponential"}, default="logit"
        With ``"exponential"``, every row enters each period that it touches, so a unit may appear
        twice in one, and ``exposure`` is part of the data.
    pos_label : label, default=None
        The event, found as by the estimator if it is not given.
    as_of : time, default=None
        The time until which rows with a blank stop were running. It is never earlier than the
        latest time in ``X``, which is the default.
    partial_periods : {"round", "weight", "drop"}, default="round"
        What becomes of units that survive the part of a period for which they are watched.
        ``"round"`` keeps as many of them as their parts add up to, so the table needs no weights.
        ``"weight"`` keeps all, as the estimator does, and then ``sample_weight`` must be used.
        ``"drop"`` follows R's dynamichazard, and overstates the risk.

    Returns
    -------
    Bunch
        ``X``: a pandas frame, or an array for an array, in the order of the rows and then of the
        periods. Its time is when the period opens, and it has no stop column.
        ``y``: 1 for an event in the period, else 0.
        ``rows``: the position in the input that each row comes from.
        ``period``: counted from 0.
        ``exposure``: time at risk, which is one period except with the exponential link.
        ``sample_weight``: 1, except for partial periods under ``"weight"``.
        ``n_lost_events``: events within the periods that the table does not show.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrel.hazard import make_person_period
    >>> X = pd.DataFrame({"id": "a", "start": [0, 15], "stop": [15, 24], "load": [1.0, 3.0]})
    >>> ids = {"unit_col": "id", "time_col": "start", "stop_col": "stop"}
    >>> table = make_person_period(X, [0, 1], period=10, **ids)
    >>> table.X.assign(y=table.y)
      id  start  load  y
    0  a      0   1.0  0
    1  a     10   1.0  0
    2  a     20   3.0  1
    """
    check_option(partial_periods, "partial_periods", ("round", "weight", "drop"))
    table = Table(X)
    time, stop = table.locate(time_col, "time_col"), table.locate(stop_col, "stop_col")
    unit = None if unit_col is None else table.locate(unit_col, "unit_col")
    carried = [i for i in range(table.n_columns) if i not in (unit, time, stop)]
    reserved = {"stop_col": stop_col, "carried_cols": [table.name(i) for i in carried]}
    schema = Schema("make_person_period", unit_col, time_col, reserved, min_features=0)
    schema.allow_repeats = unit is None
    panel = schema.learn(X)
    labels = read_labels(y, panel)
    if pos_label is None and labels.dtype.kind in "biuf" and np.isin(labels, (0, 1)).all():
        failed = labels == 1  # a test set may lack one of the two
    else:
        classes, event = learn_classes([LabelCounts.of(labels, panel)], pos_label, has_times=True)
        failed = labels == classes[event]
    timeline = Timeline.learn(schema, earliest_stamp(panel.stamps), period, origin)
    spells = Spells(panel, failed, timeline, stop_col, check_option(link, "link", LINKS))
    watched = WatchEnd.of_all([spells.end()], read_as_of(as_of, timeline, schema))
    spells = spells.running_until(watched.latest)
    end = spells.count_periods() if n_periods is None else n_periods
    end = check_integer(end, "n_periods", 1, MAX_PERIODS)
    risk = spells.risk_sets(end, keeps_partial=partial_periods != "drop").unbiased()
    risk = risk.rounded() if partial_periods == "round" else risk
    check_result_size(len(risk.rows), table.n_columns, "period")

    order = risk.in_table_order(panel.order)
    rows, periods = panel.order[risk.rows[order]], risk.periods[order]
    if origin is None:
        origin = table.cell(int(panel.order[panel.stamps[:, 0].argmin()]), time)
    openings = make_table({0: [_opening(origin, timeline, t) for t in range(end)]}, [])
    levels = sorted(i for i in (unit, time) if i is not None and i >= table.n_columns)
    columns = {
        table.name(i): Table(openings).cells(periods, 0) if i == time else table.cells(rows, i)
        for i in [*levels, *range(table.n_columns)]
        if i != stop
    }
    return Bunch(
        X=make_table(columns, [table.name(i) for i in levels] if table.is_frame else None),
        y=risk.events[order].astype(np.intp),
        rows=rows,
        period=periods,
        exposure=np.full(len(rows), timeline.steps)
        if risk.exposure is None
        else risk.exposure[order],
        sample_weight=np.ones(len(rows)) if risk.weights is None else risk.weights[order],
        n_lost_events=risk.n_lost_events,
    )


def _opening(origin: Any, timeline: Timeline, period: int) -> Any:
    """When a period opens, as a time like ``origin``. Days follow the wall clock."""
    if type(origin) is date:
        origin = datetime(origin.year, origin.month, origin.day)
    zone = getattr(origin, "tz", None)
    if zone is None or timeline.clock.unit == "tick":
        return origin + timeline.step * period
    wall = origin.tz_localize(None) + timeline.step * period
    return wall.tz_localize(zone, ambiguous=False, nonexistent="shift_forward")
