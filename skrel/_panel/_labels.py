"""What ``y`` says: the life that remains at each row."""

from typing import Any

import numpy as np

from skrel._core.checks import check_number, check_option
from skrel._core.typing import Bools, Floats, TableLike
from skrel._panel._frames import read_target
from skrel._panel._interfaces import schema_of
from skrel._panel._panel import Panel
from skrel._panel._spans import require_calendar
from skrel._panel._suspects import warn_of_label_column

#: The bound for labels that are no countdown, far below where their squares overflow.
MAX_LIFE_STEPS = 1e15
#: Without ids, y must fall this often to be taken for a countdown and not for any regression.
MIN_FALLS_WITHOUT_IDS = 10


def read_life(panel: Panel, y: Any) -> Floats:
    """``y`` in the unit of life and the caller's row order, unchecked. It may hold timedeltas."""

    def to_steps(microseconds: Floats) -> Floats:
        require_calendar(panel.clock, "y")
        return panel.clock.steps_after(panel.restore(panel.stamps), microseconds)

    return read_target(y, panel.table.n_rows, to_steps)


def life_at_rows(panel: Panel, y: Any) -> Floats:
    """Remaining life in the caller's row order; None means failure at each unit's last row."""
    life = checked_life(panel, y)
    warn_of_label_column(panel, life)
    return life


def checked_life(panel: Panel, y: Any) -> Floats:
    """The same, without the warning that is meant for ``fit``."""
    if y is None:
        steps = np.cumsum(panel.gaps())
        left = np.repeat(steps[panel.last_rows], panel.lengths) - steps
        return panel.restore(left * panel.clock.life_per_step)
    life = read_life(panel, y)
    negative = np.flatnonzero(life[panel.order] < 0)
    if negative.size:
        raise ValueError(
            f"y is negative for {panel.describe(negative[0])}. It must be the life that remains: "
            "use NaN for units that are still running, and end each unit at its failure, as "
            "skrel.preprocessing.split_lives does."
        )
    endless = np.flatnonzero(life[panel.order] > MAX_LIFE_STEPS * panel.clock.life_per_step)
    if endless.size:
        raise ValueError(
            f"y is over {MAX_LIFE_STEPS:.0e} steps for {panel.describe(endless[0])}. Use NaN, not "
            "a large number, for units that are still running."
        )
    _refuse_life_after_failure(panel, life[panel.order])
    return life


def _refuse_life_after_failure(panel: Panel, life: Floats) -> None:
    """``life`` is sorted. Labels that are no countdown say nothing of when a unit failed."""
    follows, changes = panel.follows[1:], np.diff(life)
    n_falls, n_rises = (np.count_nonzero(follows & moves) for moves in (changes < 0, changes > 0))
    if n_falls <= 2 * n_rises or (panel.units[0] is None and n_falls < MIN_FALLS_WITHOUT_IDS):
        return
    gaps = panel.gaps() * panel.clock.life_per_step
    due = np.flatnonzero(follows & (life[:-1] <= gaps[1:]))
    if not due.size:
        return
    # Rounded labels move in strides, and may rest at 0, or stray from it, for about one.
    counting = follows & (life[:-1] > 0) & (life[:-1] < np.nanmax(life)) & (changes <= 0)
    stride = gaps[1:][counting].sum() / max(np.count_nonzero(changes[counting]), 1)
    slack = 2 * max(life[life > 0].min(), min(stride, np.nanmax(life)))
    times, units = np.cumsum(gaps), panel.codes[due]
    overdue = times[panel.last_rows[units]] - times[due] - life[due]
    goes_on = ((life[due] == 0) & (overdue > slack)) | (changes[due] > slack)
    goes_on |= np.isnan(life[due + 1]) & (overdue > 0.5 * gaps[due + 1])
    if goes_on.any():
        raise ValueError(
            f"y runs out for {panel.describe(due[goes_on.argmax()])}, but the history goes on. A "
            "unit is one life, not one asset, so the rows after a repair need a new id. "
            "skrel.preprocessing.split_lives makes the ids and y from readings and work orders."
        )


def scored_rows(model: Any, X: TableLike, y: Any, rows: str = "all") -> tuple[Bools, Floats]:
    """The rows that a score of a fitted model counts, and their life under its cap."""
    panel = schema_of(model).read_histories(X)
    life = checked_life(panel, y)
    if y is None and (event_col := getattr(model, "event_col", None)) is not None:
        events = panel.table.flags(panel.table.locate(event_col, "event_col"))
        life[panel.order[np.repeat(~events[panel.order[panel.last_rows]], panel.lengths)]] = np.nan
    counted = ~np.isnan(life)
    if check_option(rows, "rows", ("all", "last")) == "last":
        counted &= np.isin(np.arange(len(life)), panel.order[panel.last_rows])
    if not counted.any():
        raise ValueError("y is NaN on every row to be scored, so there is nothing to compare with.")
    return counted, np.minimum(life[counted], getattr(model, "max_rul_", np.inf))


def check_cap(max_rul: float | None) -> float:
    return np.inf if max_rul is None else check_number(max_rul, "max_rul", 0, strict=True)
