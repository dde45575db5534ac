"""Puts rows in order of time, and refuses times that cannot be told apart."""

from collections.abc import Hashable

import numpy as np

from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._panel._calendar import DAY, HOUR, WALL, days_past_friday
from skrel._panel._clock import Times
from skrel._panel._panel import Panel


def sorting_order(codes: Ints, instants: Floats) -> Ints:
    """By unit and then time, with ties in row order. Most tables need no sorting by time."""
    if len(codes) == 1:
        return np.zeros(1, dtype=np.intp)
    codes = codes.astype(np.min_scalar_type(codes.max()))  # small types sort in linear time
    if (codes[1:] >= codes[:-1]).all():
        order, units, times = np.arange(len(codes)), codes, instants
    else:
        order = np.argsort(codes, kind="stable")
        units, times = codes[order], instants[order]
    if ((units[1:] == units[:-1]) & (times[1:] < times[:-1])).any():
        return np.lexsort((instants, codes))
    return order


def check_finite(times: Times, name: Hashable, codes: Ints, units: Array) -> None:
    finite = np.isfinite(times.stamps[:, 0])
    if not finite.all():
        unit = units[codes[finite.argmin()]]
        whose = "" if unit is None else f" of unit {unit!r}"
        raise ValueError(
            f"Time column {name!r} has a missing or infinite time at row {finite.argmin()}{whose}. "
            "Fill it in, or drop the row if it is blank or a total."
        )


def check_resolution(panel: Panel) -> None:
    """Past 2**53, as with nanoseconds since 1970, rounding moves times and may merge them."""
    times = panel.stamps[:, 0]
    if max(times.max(), -times.min()) < 2**53:
        return
    close = np.diff(times / 200) < np.spacing(abs(times[1:]))
    for row in np.flatnonzero(panel.follows[1:] & close):
        cells = [panel.table.cell(int(r), panel.time_position or 0) for r in panel.order[row:][:2]]
        if cells[0] != cells[1]:
            raise ValueError(
                f"The time of {panel.describe(int(row) + 1)} is too large to tell it from the "
                "one before. Subtract an origin, or convert the column with pd.to_datetime."
            )


def refuse_repeats(panel: Panel, kind: str) -> None:
    repeated = panel.follows
    repeated[1:] &= panel.stamps[1:, 0] == panel.stamps[:-1, 0]
    if repeated.any():
        raise ValueError(
            f"There is a repeated row for {panel.describe(int(repeated.argmax()))}. "
            + _for_repeats(panel, kind, repeated)
        )


def _for_repeats(panel: Panel, kind: str, repeated: Bools) -> str:
    table, stamps, is_one = panel.table, panel.stamps[repeated], panel.units[0] is None
    remedy = "Drop or merge the duplicates, so that each unit has one row per time."
    tag = _column_that_tells_apart(panel, repeated) if repeated.mean() > 0.3 else None
    if tag is not None:
        return (
            f"Rows at one time differ in column {tag!r}. If that names the sensor, the table is in "
            "a long tag/value layout: give each sensor a column, with X.pivot(index=[the id and "
            f"time columns], columns={tag!r}, values=...). If it names the unit, "
            + ("set unit_col to it." if is_one else "join it to the id.")
        )
    small_hours = (days_past_friday(stamps) == 2) & (np.abs(stamps[:, WALL] % DAY / HOUR - 2) <= 1)
    if kind == "datetime" and small_hours.all():
        name = table.name(panel.time_position or 0)
        return (
            "If the clocks went back that night, give each unit's times their zone, with "
            f"X[{name!r}].dt.tz_localize(zone, ambiguous='infer'). {remedy}"
        )
    if is_one:
        return f"{remedy} If the table holds several units, set unit_col."
    if kind == "number":
        return (
            f"{remedy} If the time is a counter that stands still when idle, or restarts after a "
            "repair, make the units with skrel.preprocessing.split_lives and its usage_col."
        )
    return remedy


def _column_that_tells_apart(panel: Panel, repeated: Bools) -> Hashable:
    """A column of text that differs among the rows of each unit at each time, or None."""
    table, moments = panel.table, np.cumsum(~repeated)
    for position in filter(table.holds_text, panel.features):
        codes, labels = table.categories(position)
        if len(np.unique(moments * (len(labels) + 1) + codes[panel.order])) > 0.9 * len(codes):
            return table.name(position)
    return None
