"""Warnings of input that can be read, but is probably not what its owner meant."""

import re
from dataclasses import dataclass

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats
from skrel._core.warning import warn
from skrel._panel._calendar import DAY, days_past_friday
from skrel._panel._panel import Panel

#: What pandas, polars and R call a saved index.
_COUNTER_NAMES = re.compile(r"Unnamed: \d+(\.\d+)?|index|level_0|row_nr|rownames|")
#: Fewer rows than this can fall into a pattern by chance.
MIN_ROWS_FOR_PATTERN = 20
#: A cap with fewer labels under it would make any column look like the label.
MIN_DISTINCT_LABELS = 5
#: Columns are screened on this many rows before all are read.
SCREENING_ROWS = 64
#: A model remembers the ids of at most this many units that ran to the end of its training table.
MAX_OPEN_UNITS = 100


def warn_of_row_counters(panel: Panel) -> None:
    """A counter rises through every life, so a model takes it for its best sensor."""
    if not panel.table.is_frame:
        return
    head, n_rows = panel.values[:SCREENING_ROWS], len(panel.values)
    for column in np.flatnonzero((head == np.round(head)).all(axis=0)):
        name, values = panel.table.name(panel.features[int(column)]), panel.values[:, column]
        if isinstance(name, str) and _COUNTER_NAMES.fullmatch(name):
            # Joined files each bring their own counter, which still never repeats within a unit.
            counts = (np.diff(values)[panel.follows[1:]] != 0).all() and np.ptp(values) > 0
        else:
            is_dense = n_rows >= MIN_ROWS_FOR_PATTERN and n_rows <= np.ptp(values) + 1 < 2 * n_rows
            counts = is_dense and 1 < len(panel.units) < n_rows and len(np.unique(values)) == n_rows
        if counts:
            warn(
                f"Column {name!r} looks like a row counter, but is read as a measurement, so "
                "results will depend on the order of the file. Drop it, or read the file with "
                "index_col=0."
            )


def warn_of_label_column(panel: Panel, y: Floats) -> None:
    """Warns of a named feature that equals ``y``, which is in the caller's row order.

    It may differ by a constant, and either may be capped.
    """
    y = np.asarray(y, dtype=np.float64)[panel.order]
    rows = np.flatnonzero(~np.isnan(y))
    if not panel.table.is_frame or len(rows) < MIN_ROWS_FOR_PATTERN or np.ptp(y[rows]) == 0:
        return
    # The lowest labels lie under any cap, and rule out nearly every column.
    lowest = rows[np.argpartition(y[rows], MIN_DISTINCT_LABELS)[:MIN_DISTINCT_LABELS]]
    shifts, y = panel.values[lowest] - y[lowest, None], y[rows]
    tolerance = 1e-6 * np.ptp(y)
    for column in np.flatnonzero(np.ptp(shifts, axis=0) <= tolerance).tolist():
        values = panel.values[rows, column] - shifts[0, column]
        cap = min(values.max(), y.max())
        if len(np.unique(y[y < cap])) < MIN_DISTINCT_LABELS:
            cap = np.inf
        if (np.abs(values.clip(max=cap) - y.clip(max=cap)) <= tolerance).all():
            warn(
                f"Column {panel.table.name(panel.features[column])!r} equals the label, so the "
                "model can read the answer from it, as it cannot in service. Drop it from X."
            )


def warn_of_dates_as_numbers(panel: Panel) -> None:
    """Read as a number, the night from 20240131 to 20240201 lasts 70 days."""
    times = panel.stamps[:, 0]
    if panel.clock.kind != "number" or not 1970e4 < times.min() <= times.max() < 2100e4:
        return
    month, day = times // 100 % 100, times % 100
    is_date = (times % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    if is_date.all() and np.ptp(times // 100) > 0:
        name = panel.table.name(panel.time_position or 0)
        warn(
            f"Time column {name!r} looks like dates, such as {times[0]:.0f}, but is read as "
            f"numbers. Convert it with pd.to_datetime(X[{name!r}], format='%Y%m%d')."
        )


def warn_of_weekend_work(panel: Panel) -> None:
    """Some overtime is expected. Over a fifth of the rows means that the plant runs all week."""
    clock = panel.clock
    if clock.unit != "business day" or clock.given or not clock.follows_plant:
        return
    stamps = panel.stamps
    if len(stamps) < MIN_ROWS_FOR_PATTERN or np.ptp(stamps[:, 0]) < 4 * 7 * DAY:
        return
    if np.mean(days_past_friday(stamps) > 0) > 0.2:
        warn(
            "The model counts business days, as it was fitted on weekdays, but these rows run "
            "through the weekends, so their lives will be shorter than it says. Fit it with "
            "time_step='D', or on running hours."
        )


@saved_as("panel.training_end")
@dataclass
class TrainingEnd:
    """When a training table ended, and some units that had rows until then.

    A later table that picks them up from there has lost their earlier rows, as each test set of a
    split by time has.
    """

    instant: float
    open_units: list[str]

    @classmethod
    def of(cls, panel: Panel) -> "TrainingEnd":
        firsts, lasts = panel.stamps[panel.offsets[:-1], 0], panel.stamps[panel.last_rows, 0]
        mean_gap = (lasts - firsts).sum() / max(len(panel.order) - len(lasts), 1)
        units = panel.units[lasts >= lasts.max() - 1.5 * mean_gap][:MAX_OPEN_UNITS]
        return cls(float(lasts.max()), [str(unit) for unit in units])

    def warn_of_cut_histories(self, panel: Panel, midlife: Bools, owner: str) -> None:
        """One unit alone may well be an asset's next life under its old id."""
        if panel.stamps[:, 0].min() <= self.instant:
            return
        cut = sorted(set(map(str, panel.units[~midlife])).intersection(self.open_units))
        if len(cut) > 1:
            warn(
                f"Units such as {cut[0]!r} go on from where the training table ended, without "
                f"their earlier rows, so {owner} takes them for new and the result means little. "
                "Pass whole histories, and give a renewed unit a new id. To validate, use "
                "UnitKFold in place of ForwardTimeSplit, or fit on split_lives(..., as_of=date)."
            )
