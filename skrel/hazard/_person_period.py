"""Expands start-stop rows into the table that any classifier or metric can use."""

from datetime import date, datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skrel._core.checks import check_integer, check_option, check_result_size
from skrel._core.typing import ColumnKey, TableLike
from skrel._panel import Schema, Table, make_table
from skrel.hazard._labels import learn_classes, read_labels
from skrel.hazard._links import LINKS
from skrel.hazard._risk_sets import MAX_PERIODS, Spells
from skrel.hazard._timeline import Timeline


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
) -> Bunch:
    """One row per unit per period at risk, as :class:`DynamicHazardClassifier` sees the data.

    Parameters
    ----------
    X : table of shape (n_rows, n_columns)
        Start-stop rows. The other columns may be of any type.
    y : array of shape (n_rows,)
        Whether the row ends in the event.
    unit_col, time_col, stop_col, period, n_periods, origin, link, pos_label
        As for the estimator. With ``link="exponential"``, every row enters each period that it
        touches, so a unit may appear twice in one, and ``exposure`` is part of the data.

    Returns
    -------
    Bunch
        ``X``: a pandas frame, or an array for an array, in the order of the rows and then of the
        periods. Its time is when the period opens, and it has no stop column.
        ``y``: 1 for an event in the period, else 0.
        ``rows``: the position in the input that each row comes from.
        ``period``: counted from 0.
        ``exposure``: time at risk.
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
        classes, event = learn_classes(labels, panel, pos_label)
        failed = labels == classes[event]
    timeline = Timeline.learn(panel, period, origin, start_stop=True)
    spells = Spells(panel, failed, timeline, stop_col, check_option(link, "link", LINKS))
    end = spells.count_periods() if n_periods is None else n_periods
    risk = spells.risk_sets(check_integer(end, "n_periods", 1, MAX_PERIODS))
    check_result_size(len(risk.rows), table.n_columns, "period")

    order = np.argsort(panel.order[risk.rows], kind="stable")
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
