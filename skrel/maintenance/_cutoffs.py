"""Where a backtest's cut-off falls on each unit's own clock."""

from numbers import Real
from typing import Any

import numpy as np

from skrel._core.typing import Floats
from skrel._panel import Panel, Table, make_table, read_moment


def moments_at(panel: Panel, cutoff: Any, dates: Any) -> Floats:
    """A stamp for all of the panel's sorted rows, or one for each."""
    is_numeric = panel.clock.kind == "number"
    if dates is None:
        if is_numeric and not isinstance(cutoff, Real):
            raise ValueError(
                f"The cut-off {cutoff!r} is no number, but the time column holds numbers. If those "
                "are ages or running hours, pass the date of each row as dates."
            )
        return read_moment(cutoff, panel.clock.kind, panel.table.zone, "cutoffs")[None]
    if not is_numeric or np.shape(dates) != (len(panel.order),):
        raise ValueError(
            "dates must hold a date for each row of X, and is only for a time column of ages or "
            "running hours."
        )
    times = Table(make_table({"dates": dates}, [])).times(0)
    days, own = times.stamps[panel.order, 0], panel.stamps[:, 0]
    first, last = panel.offsets[:-1], panel.last_rows
    out_of_order = ~(np.diff(days, prepend=-np.inf) >= 0) & (panel.codes == np.roll(panel.codes, 1))
    out_of_order[0] = False
    if (wrong := out_of_order | np.isnan(days)).any():
        raise ValueError(
            f"dates is missing or goes back at {panel.describe(int(wrong.argmax()))}. It must be "
            "in the row order of X."
        )
    day = read_moment(cutoff, times.kind, times.zone, "cutoffs")[0]
    # Before its first row and after its last, a unit's clock runs at the fleet's mean pace.
    pace = (own[last] - own[first]).sum() / ((days[last] - days[first]).sum() or 1.0)
    latest = first + np.maximum(np.add.reduceat(days <= day, first) - 1, 0)
    coming = np.minimum(latest + 1, last)
    between = (days[latest] <= day) & (coming > latest)
    paces = np.full(len(first), pace)
    paces[between] = (own[coming] - own[latest])[between] / (days[coming] - days[latest])[between]
    return np.repeat(own[latest] + paces * (day - days[latest]), panel.lengths)[:, None].repeat(
        2, 1
    )
