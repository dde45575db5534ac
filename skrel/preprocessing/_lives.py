"""split_lives."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints, TableLike
from skrel._panel import Panel, Schema, Table, make_table, read_moment
from skrel.preprocessing._usage import Usage
from skrel.preprocessing._work_orders import AssetEvents

#: A life counts as seen from new if its readings begin within this share of a typical life, in
#: which little wears, or within this many of the usual gaps between rows.
NEW_WITHIN_SHARE, NEW_WITHIN_GAPS = 0.1, 2


def split_lives(
    readings: TableLike,
    events: TableLike,
    *,
    asset_col: ColumnKey,
    time_col: ColumnKey,
    failed_col: ColumnKey,
    usage_col: ColumnKey = None,
    as_of: Any = None,
) -> Bunch:
    """Cut each asset's readings into lives at its work orders, and label them.

    skrel's estimators take a unit to be one life, from new until it fails or is replaced. Here
    every event renews its asset, so leave inspections and minor work out of ``events``.

    Parameters
    ----------
    readings : pandas or polars DataFrame of shape (n_readings, n_columns)
        One row per asset per time, in any order.
    events : pandas or polars DataFrame of shape (n_events, n_event_columns)
        One row per repair or replacement. It may be empty.
    asset_col : column
        The asset's id, in both tables.
    time_col : column
        The date or time, in both tables. A reading at the time of an event belongs to the life
        that the event ends.
    failed_col : column
        In ``events``: true for a failure, and false for a preventive replacement.
    usage_col : column, default=None
        In ``readings``: a running total of hours, cycles or distance, which then is the clock.
        Idle rows, at which it has not moved, are left out. If ``events`` has the column too, that
        gives the usage at each event, which is otherwise interpolated.
    as_of : time, default=None
        Later readings and events are ignored, which gives the data as they stood then.

    Returns
    -------
    Bunch
        X : DataFrame of shape (n_rows, n_features)
            The readings' rows, in their order and with their index. The columns ``life_id``, such
            as ``"P7#2"`` for the life after the first event of P7, and ``midlife``, true if the
            life was not seen from new, replace the asset. With ``usage_col`` the date is dropped.
        y : Series, or ndarray for polars, of shape (n_rows,)
            The life that remains, or NaN unless it ended in failure. It is in the unit of
            ``usage_col`` or of a numeric time, and for dates in steps of ``roles["time_step"]``.
        in_service : DataFrame
            The rows of ``X`` whose life is still running, which are those to plan for.
        lives : pandas DataFrame of shape (n_lives, 9)
            For each life that has rows: ``life_id``, the asset, the times of the events at its
            ``start`` and ``end`` (missing if there is none), its ``ending`` (``"failure"``,
            ``"preventive"`` or ``"running"``), ``failed``, ``midlife``, ``n_rows``, and its
            ``duration`` from its first row to its end or last row, in the unit of ``y``.
        roles : dict
            The estimator's parameters that say which column of ``X`` is which.

    See Also
    --------
    skrel.RULRegressor : Learns remaining life from the result.

    Notes
    -----
    An asset's first life is of unknown start. If the asset was new when its readings began, add
    an event that is no failure just before them.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrel.preprocessing import split_lives
    >>> days = pd.date_range("2024-03-01", periods=6)
    >>> readings = pd.DataFrame({"pump": "P7", "day": days, "heat": [64, 71, 80, 60, 61, 63]})
    >>> events = pd.DataFrame({"pump": ["P7"], "day": [days[2]], "failed": [True]})
    >>> data = split_lives(readings, events, asset_col="pump", time_col="day", failed_col="failed")
    >>> data.X.assign(y=data.y)
      life_id        day  heat  midlife    y
    0    P7#1 2024-03-01    64     True  2.0
    1    P7#1 2024-03-02    71     True  1.0
    2    P7#1 2024-03-03    80     True  0.0
    3    P7#2 2024-03-04    60    False  NaN
    4    P7#2 2024-03-05    61    False  NaN
    5    P7#2 2024-03-06    63    False  NaN

    ``RULRegressor(**data.roles).fit(data.X, data.y)`` learns from a fleet of these.
    """
    table, log = Table(readings, title="readings"), Table(events, title="events", allow_empty=True)
    if not table.is_frame or (log.n_rows and not log.is_frame):
        raise TypeError("readings and events must be data frames, with names for their columns.")
    keys = {"asset_col": asset_col, "time_col": time_col, "usage_col": usage_col}
    named = {name: key for name, key in keys.items() if key is not None or name != "usage_col"}
    at = {name: table.locate(key, name) for name, key in named.items()}
    schema = Schema("split_lives", asset_col, time_col, {"usage_col": usage_col}, ids_only=True)
    panel, moment = _read_until(schema, readings, as_of)
    columns = {"asset_col": asset_col, "time_col": time_col, "failed_col": failed_col}
    renewals = AssetEvents.read(log, panel, columns, moment)

    if usage_col is None:
        lives = _LifeSpans.of(panel, renewals, ~renewals.unplaced)
        ages = _by_calendar(panel, renewals, lives)
    else:
        usage = Usage.read(panel, at["usage_col"], renewals)
        lives = _LifeSpans.of(panel, renewals, usage.running & ~renewals.unplaced)
        logged = np.full(len(renewals.rows), np.nan)
        if isinstance(usage_col, str) and (position := log.find(usage_col)) is not None:
            logged = log.numbers([position])[renewals.rows, 0]
        ages = _by_usage(panel, renewals, lives, usage, logged)

    summary = _summarise(panel, log, time_col, renewals, lives, ages)
    y = np.where(np.repeat(summary["failed"], lives.lengths), ages.left, np.nan)
    X, y, roles = _assemble(panel, lives, ages, summary, y, at, failed_col)
    asset = _unused(table.name(at["asset_col"]), list(summary))
    owners = {"life_id": None, asset: panel.units[panel.codes[lives.firsts]]}
    is_running = np.repeat(np.asarray(summary["ending"]) == "running", lives.lengths)
    in_service = Table(X).take(np.flatnonzero(is_running[np.argsort(panel.order[lives.rows])]))
    return Bunch(
        X=X, y=y, in_service=in_service, lives=make_table(owners | summary, []), roles=roles
    )


@dataclass
class _LifeSpans:
    """The lives that have rows. Life i has ``rows[offsets[i]:offsets[i + 1]]`` of the panel."""

    rows: Ints
    offsets: Ints
    #: By life, the renewals that open and close it, or -1.
    opened_by: Ints
    closed_by: Ints
    #: By life, one more than its asset's earlier events, so that later data do not change it.
    numbers: Ints

    @classmethod
    def of(cls, panel: Panel, renewals: AssetEvents, kept: Bools) -> "_LifeSpans":
        rows = np.flatnonzero(kept)
        assets, coming = panel.codes[rows], np.searchsorted(renewals.cuts, rows, side="right")
        heads = np.flatnonzero(np.diff(assets + coming, prepend=-1))  # neither ever falls
        assets, coming, owners = assets[heads], coming[heads], np.append(renewals.assets, -1)
        return cls(
            rows,
            np.append(heads, len(rows)),
            np.where(owners[coming - 1] == assets, coming - 1, -1),
            np.where(owners[coming] == assets, coming, -1),
            coming - np.searchsorted(renewals.assets, assets) + 1,
        )

    @property
    def lengths(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def firsts(self) -> Ints:
        return self.rows[self.offsets[:-1]]

    @property
    def lasts(self) -> Ints:
        return self.rows[self.offsets[1:] - 1]


@dataclass
class _LifeTimes:
    """In the unit of life."""

    #: By row, until the event that closes its life, or else until the life's last row.
    left: Floats
    #: By life, how long it had run at its first row; infinite if unknown.
    unseen: Floats
    #: By row, the usage, if that is the clock.
    usage: Floats | None = None


def _read_until(schema: Schema, readings: TableLike, as_of: Any) -> tuple[Panel, Floats | None]:
    """The readings up to ``as_of``, and its stamp."""
    if as_of is None:
        return schema.learn(readings), None
    table = Table(readings)
    times = table.times(table.locate(schema.time_col, "time_col"))
    moment = read_moment(as_of, times.kind, times.zone, "as_of")
    later = times.stamps[:, 0] > moment[0]
    if later.all():
        raise ValueError(f"There are no readings up to as_of={as_of}. Choose a later time.")
    return schema.learn(table.take(np.flatnonzero(~later))), moment


def _by_calendar(panel: Panel, renewals: AssetEvents, lives: _LifeSpans) -> _LifeTimes:
    def between(earlier: Floats, later: Floats) -> Floats:
        steps = panel.clock.steps_between(earlier, later)
        return np.where(later[:, 0] > earlier[:, 0], steps * panel.clock.life_per_step, 0)

    ends, closed = panel.stamps[lives.lasts], lives.closed_by >= 0
    ends[closed] = renewals.stamps[lives.closed_by[closed]]
    # Once an asset has readings, a pause in them after an event is the repair, not age.
    unseen = np.where(lives.opened_by >= 0, 0, np.inf)
    early = np.isin(lives.firsts, panel.offsets) & (lives.opened_by >= 0)
    starts = renewals.stamps[lives.opened_by[early]]
    unseen[early] = between(starts, panel.stamps[lives.firsts[early]])
    left = between(panel.stamps[lives.rows], np.repeat(ends, lives.lengths, axis=0))
    return _LifeTimes(left, unseen)


def _by_usage(
    panel: Panel, renewals: AssetEvents, lives: _LifeSpans, usage: Usage, logged: Floats
) -> _LifeTimes:
    """``logged`` is the counter at each renewal, where the events give it."""
    clock = usage.clock(lives.rows, np.repeat(lives.firsts, lives.lengths))
    total, times = np.nancumsum(usage.added), panel.stamps[:, 0]

    # Each event's usage since the counter's last reading before it, if its asset has one.
    read = np.flatnonzero(~np.isnan(usage.added))
    before = read[np.searchsorted(read, renewals.cuts) - 1]
    counted = (before < renewals.cuts) & (panel.codes[before] == renewals.assets)
    beyond = logged - usage.shown[before]
    beyond = np.where(beyond >= 0, beyond, usage.until(panel, before, renewals.stamps[:, 0]))

    ends, closed = clock[lives.offsets[1:] - 1], lives.closed_by >= 0
    events = lives.closed_by[closed]
    ends[closed] += total[before[events]] - total[lives.lasts[closed]] + beyond[events]

    unseen, opened = np.full(len(ends), np.inf), lives.opened_by >= 0
    events, firsts = lives.opened_by[opened], lives.firsts[opened]
    heads = panel.offsets[:-1]
    spans = times[panel.last_rows] - times[heads]
    paces = np.add.reduceat(np.nan_to_num(usage.added), heads) / np.where(spans > 0, spans, np.inf)
    guess = paces[renewals.assets[events]] * (times[firsts] - renewals.stamps[events, 0])
    since = total[firsts] - total[before[events]] - beyond[events]
    unseen[opened] = np.where(counted[events], since, guess)
    return _LifeTimes(np.repeat(ends, lives.lengths) - clock, unseen, clock)


def _summarise(
    panel: Panel,
    log: Table,
    time_col: ColumnKey,
    renewals: AssetEvents,
    lives: _LifeSpans,
    ages: _LifeTimes,
) -> dict[str, Any]:
    """The columns of ``lives``, but for the asset."""
    names = [str(asset) for asset in panel.units]
    if len(set(names)) < len(names):
        names = [repr(asset) for asset in panel.units]
    owners = zip(panel.codes[lives.firsts], lives.numbers, strict=True)
    failed = np.append(renewals.failed, False)[lives.closed_by]
    durations = ages.left[lives.offsets[:-1]]
    gaps = np.delete(-np.diff(ages.left), lives.offsets[1:-1] - 1)
    usual_gap = np.median(gaps) if gaps.size else 0
    grace = max(NEW_WITHIN_SHARE * np.median(durations), NEW_WITHIN_GAPS * usual_gap)

    def time_of(events: Ints) -> Any:
        source = log if log.n_rows else panel.table
        rows = np.append(renewals.rows, -1)[events]
        return source.cells(rows, source.locate(time_col, "time_col"))

    return {
        "life_id": np.array([f"{names[asset]}#{number}" for asset, number in owners], dtype=object),
        "start": time_of(lives.opened_by),
        "end": time_of(lives.closed_by),
        "ending": np.select([failed, lives.closed_by >= 0], ["failure", "preventive"], "running"),
        "failed": failed,
        "midlife": ages.unseen > grace,
        "n_rows": lives.lengths,
        "duration": durations,
    }


def _assemble(
    panel: Panel,
    lives: _LifeSpans,
    ages: _LifeTimes,
    summary: dict[str, Any],
    y: Floats,
    at: dict[str, int],
    failed_col: ColumnKey,
) -> tuple[TableLike, Any, dict[str, Any]]:
    """``X``, ``y`` and ``roles``, in the readings' row order."""
    order = np.argsort(panel.order[lives.rows])
    table = Table(panel.table.take(panel.order[lives.rows][order]))
    life = np.repeat(np.arange(len(lives.lengths)), lives.lengths)[order]
    cells: dict[Hashable, int | Array] = {table.name(i): i for i in range(table.n_columns)}
    cells.pop(table.name(at["asset_col"]), None)
    if isinstance(failed_col, str):
        cells.pop(failed_col, None)  # as a sensor it would give the answer away
    time = table.name(at["time_col"])
    if ages.usage is not None:
        cells.pop(time, None)
        time = table.name(at["usage_col"])
        cells[time] = ages.usage[order]
    unit, midlife = (_unused(name, [*cells, time]) for name in ("life_id", "midlife"))
    cells = {unit: summary["life_id"][life], **cells, midlife: summary["midlife"][life]}
    roles = {"unit_col": unit, "time_col": time, "midlife_col": midlife}
    if ages.usage is None and panel.clock.kind != "number":
        roles["time_step"] = panel.clock.step  # so that every fit counts life in the unit of y
    return table.with_columns(list(cells.items())), table.result_column(y[order]), roles


def _unused(name: Hashable, taken: list[Hashable]) -> Hashable:
    while name in taken:
        name = f"{name}_"
    return name
